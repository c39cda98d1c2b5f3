"""Inner products on states."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from qilib import checks
from qilib.checks import Array
from qilib.linear import probes
from qilib.linear.flat import flat
from qilib.linear.portable import Portable
from qilib.linear.solving import FLAT, diagonal_operator, evening_scales, reciprocal, solve_scaled


class Norm(Portable):
    """The inner product ⟨a, b⟩ = aᵀ W b.

    Parameters
    ----------
    weights : array_like, sparse matrix or LinearOperator
        W: its diagonal, of shape (size,), or all of it, of shape (size, size). It must be
        symmetric and not negative. A W that ignores some directions, such as the energy of one
        region, can measure a perturbation but cannot define an adjoint. A large sparse matrix or
        operator is tested with a few dozen products, which can miss a slightly negative direction.

    Attributes
    ----------
    size : int
        The length of the vectors that it measures.
    """

    def __init__(self, weights: ArrayLike | LinearOperator) -> None:
        self._weights = checked_weights("weights", weights)
        if sparse.issparse(weights):
            diagonal = sparse.csr_array(weights).diagonal()
            if sparse.csr_array(weights).count_nonzero() == np.count_nonzero(diagonal):
                self._weights = np.maximum(diagonal, 0.0)
        self.size: int = self._weights.shape[0]

    def apply(self, x: ArrayLike) -> Array:
        """Return W x, for ``x`` of shape (..., size)."""
        x = checks.states("x", x, self.size)
        if self._weights.ndim == 1:
            return self._weights * x
        return (self._weights @ x.reshape(-1, self.size).T).T.reshape(x.shape)

    def solve(self, x: ArrayLike) -> Array:
        """Return W⁻¹ x, for ``x`` of shape (..., size)."""
        x = checks.states("x", x, self.size)
        rows = x.reshape(-1, self.size)
        if isinstance(self._weights, LinearOperator):
            if self._scales is None:
                raise _ignores_directions()
            solved = [solve_scaled(self._weights, self._scales, r, "the norm's W") for r in rows]
            return np.reshape(solved, x.shape)
        return (self.inverse_root @ (self.inverse_root.T @ rows.T)).T.reshape(x.shape)

    def inner(self, a: ArrayLike, b: ArrayLike) -> Array:
        """Return ⟨a, b⟩, of shape (...), for arguments of shape (..., size)."""
        a, b = checks.states("a", a, self.size), checks.states("b", b, self.size)
        return np.sum(a * self.apply(b), axis=-1)

    def squared(self, x: ArrayLike) -> Array:
        """Return ⟨x, x⟩, of shape (...), for ``x`` of shape (..., size)."""
        x = checks.states("x", x, self.size)
        return self.inner(x, x)

    @cached_property
    def inverse_root(self) -> LinearOperator:
        """U with U Uᵀ = W⁻¹, so that x = U z has ⟨x, x⟩ = zᵀz. Needs weights given as an array."""
        if isinstance(self._weights, LinearOperator):
            raise ValueError("weights must be an array, not an operator, to take their square root")
        if not is_definite(self._weights):
            raise _ignores_directions()
        if self._weights.ndim == 1:
            return diagonal_operator(self._weights**-0.5)
        return aslinearoperator(linalg.inv(linalg.cholesky(self._weights)))

    @cached_property
    def _scales(self) -> Array | None:
        """Those of an operator, or None if it plainly ignores some direction."""
        if getattr(self._weights, "semi_definite", False):
            return None
        scales = evening_scales(self._weights)
        return scales if scales.all() else None


def whitening(norm: Norm) -> LinearOperator:
    """Return `Norm.inverse_root` if it can be had, for uses where the identity will also serve."""
    if isinstance(norm._weights, LinearOperator):
        return aslinearoperator(sparse.eye_array(norm.size))
    return norm.inverse_root


def seen_part(norm: Norm, x: Array) -> Array:
    """Return rows (..., size) without what the norm ignores, such as all outside a region."""
    weights = norm._weights
    if weights.ndim == 1:
        return x * (weights > 0)
    if isinstance(weights, np.ndarray):
        if is_definite(weights):
            return x
        scales = reciprocal(np.sqrt(np.maximum(weights.diagonal(), 0)))
        seen = linalg.orth(scales[:, None] * weights * scales, rcond=FLAT)
        return (x * reciprocal(scales)) @ seen @ seen.T * scales
    if hasattr(weights, "part"):
        return weights.part(x)
    try:
        norm.solve(np.random.default_rng(0).standard_normal(norm.size))
    except ValueError as error:
        raise ValueError(
            "norm ignores some directions, and as an operator does not say which. Give its weights "
            "as an array, or mask the error yourself and apply propagator.quasi_inverse() to it"
        ) from error
    return x


def diagonal_of(norm: Norm) -> Array | None:
    """Return the weights, if the norm has one for each variable and no others."""
    return norm._weights if norm._weights.ndim == 1 else None


def checked_weights(name: str, weights: Any) -> Any:
    """Return a private copy of a diagonal or matrix, or the operator, if it can be a norm's W."""
    if isinstance(weights, LinearOperator):
        weights = flat(weights)
    elif not sparse.issparse(weights):
        weights = checks.finite_array(name, weights)
    shape = weights.shape
    if len(shape) not in (1, 2) or shape[0] != shape[-1] or shape[0] == 0:
        raise ValueError(f"{name} must have shape (size,) or (size, size), not {shape}")
    probes.check_weights(name, weights)
    if isinstance(weights, LinearOperator):
        return weights
    symmetric = (weights + weights.T) / 2
    return aslinearoperator(symmetric) if sparse.issparse(weights) else symmetric


def precision_norm(name: str, covariance: ArrayLike, size: int) -> Norm:
    """Return the norm with W = C⁻¹, given one variance, ``size`` variances or the matrix C."""
    matrix = checks.finite_array(name, covariance)
    if matrix.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"{name} must be a number or have shape ({size},) or ({size}, {size}), "
            f"not {matrix.shape}"
        )
    if matrix.ndim == 2:
        matrix = checked_weights(name, matrix)
    if not is_definite(matrix):
        raise ValueError(f"{name} must be positive definite: add a little to its diagonal")
    if matrix.ndim < 2:
        return Norm(np.ones(size) / matrix)
    inverse = linalg.inv(matrix)
    return Norm((inverse + inverse.T) / 2)


def checked_norm(name: str, norm: Norm, size: int) -> Norm:
    """Return ``norm`` if it is a `Norm` of vectors of the given size."""
    checks.instance(name, norm, Norm)
    if norm.size != size:
        raise ValueError(f"{name} must measure vectors of size {size}, not {norm.size}")
    return norm


def is_definite(weights: Array) -> bool:
    """Say whether a diagonal, or a matrix in any units, weighs every direction beyond rounding."""
    diagonal = weights if weights.ndim < 2 else weights.diagonal()
    if diagonal.min() <= 0 or weights.ndim < 2:
        return bool(diagonal.min() > 0)
    values = linalg.eigvalsh(weights / np.sqrt(diagonal) / np.sqrt(diagonal)[:, None])
    return bool(values[0] > FLAT * values[-1])


def _ignores_directions() -> ValueError:
    return ValueError(
        "could not invert the norm: its weights must be positive definite here, but ignore some "
        "direction. That of a region, or of some fields, can only measure, as final_norm does"
    )
