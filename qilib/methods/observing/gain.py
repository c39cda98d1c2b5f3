"""The 3D-Var gain B Hᵀ (H B Hᵀ + R)⁻¹, which needs products with B and never its inverse."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator

from qilib import checks
from qilib.checks import Array
from qilib.linear.norms import checked_weights
from qilib.linear.solving import diagonal_operator, evening_scales, solve_positive
from qilib.methods.observing import operators
from qilib.methods.observing.observations import Batch

# The residual may exceed the tolerance by these factors: in one kind of observation, and in one.
TOGETHER, ALONE = 5, 30


def checked_covariance(name: str, covariance: Any) -> Any:
    """Return one variance, several, a matrix or an operator, if it can be a covariance."""
    if isinstance(covariance, LinearOperator) or sparse.issparse(covariance):
        return checked_weights(name, covariance)
    array = checks.finite_array(name, covariance)
    return checked_weights(name, np.atleast_1d(array)).reshape(array.shape)


def require_size(name: str, covariance: Any, size: int) -> None:
    """Refuse a `checked_covariance` that does not suit states of ``size``."""
    if covariance.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"{name} must have shape ({size},) or ({size}, {size}), not {covariance.shape}"
        )


def innovation_weights(batch: Batch, covariance: Any, tolerance: float) -> Callable[[Array], Array]:
    """Return the map (H B Hᵀ + R)⁻¹ on innovations (p,); NaN stands for none, and gives 0."""
    operator, scale = batch.operator, np.sqrt(batch.weights)

    def spread(weights: Array) -> Array:
        return covariance_times(covariance, operator.T @ (scale * weights))

    # In units of the observation error the system is I + H B Hᵀ, with no eigenvalue below 1. So
    # the residual bounds the error of the analysis, in those units.
    def iterated(innovation: Array) -> Array:
        present = ~np.isnan(innovation)

        def system(weights: Array) -> Array:
            return weights + present * scale * (operator @ spread(present * weights))

        matrix = LinearOperator((scale.size, scale.size), system, dtype=float)
        rhs = scale * np.nan_to_num(innovation)
        weights = solve_positive(matrix, rhs, "H B Hᵀ + R", rtol=tolerance)
        # Accurate observations can make up the whole right-hand side, and hide all the others.
        unit = np.minimum(_among_equals(rhs, scale, present), 1) * tolerance
        left = rhs - system(weights)
        worst = np.maximum(_among_equals(left, scale, present) / TOGETHER, np.abs(left) / ALONE)
        if (worst > unit).any():
            rtol = max(unit[present].min() / np.linalg.norm(left), 1e-14)
            evening = diagonal_operator(evening_scales(matrix) ** 2)
            weights = weights + solve_positive(matrix, left, "H B Hᵀ + R", evening, rtol)
        return scale * weights

    return iterated


def covariance_times(covariance: Any, x: Array) -> Array:
    """Return the product of a `checked_covariance` and one vector."""
    return covariance @ x if covariance.ndim == 2 else covariance * x


def three_dvar_gain(
    batch: Batch, covariance: Any, name: str, tolerance: float | None
) -> Callable[[Array], Array]:
    """Return the map from innovations (p,), with NaN where there is none, to the increment.

    With a ``tolerance`` it iterates to that relative residual. Without one it forms B Hᵀ.
    """
    operator, scale = operators.transposable(batch.operator), np.sqrt(batch.weights)
    require_size(name, covariance, operator.shape[1])
    if tolerance is not None:
        weights = innovation_weights(batch, covariance, tolerance)
        return lambda innovation: covariance_times(covariance, operator.T @ weights(innovation))
    if scale.size > operator.shape[1]:
        return _tall_gain(
            scale[:, None] * batch.see(np.eye(operator.shape[1])).T, covariance, scale
        )
    rows = np.array([covariance_times(covariance, operator.T @ row) for row in np.diag(scale)])
    whole = np.eye(scale.size) + scale * batch.see(rows)
    gain = linalg.inv(whole) @ rows

    def direct(innovation: Array) -> Array:
        if (present := ~np.isnan(innovation)).all():
            return (scale * innovation) @ gain
        part = whole[np.ix_(present, present)]
        return np.linalg.solve(part, (scale * innovation)[present]) @ rows[present]

    return direct


def dense(covariance: Any, size: int) -> Array:
    """Return a `checked_covariance` as a matrix."""
    return covariance @ np.eye(size) if covariance.ndim == 2 else covariance * np.eye(size)


def _tall_gain(rows: Array, covariance: Any, scale: Array) -> Callable[[Array], Array]:
    """Return the gain for more observations than variables, which QR reduces to one for each."""
    matrix = dense(covariance, rows.shape[1])

    def gain_of(seen: Array) -> Array:
        basis, few = linalg.qr(seen, mode="economic")
        return basis @ np.linalg.solve(np.eye(len(few)) + few @ matrix @ few.T, few @ matrix)

    gain = gain_of(rows)

    def direct(innovation: Array) -> Array:
        present = ~np.isnan(innovation)
        return (scale * innovation)[present] @ (gain if present.all() else gain_of(rows[present]))

    return direct


def _among_equals(values: Array, scale: Array, present: np.ndarray) -> Array:
    """Return the RMS of ``values`` over the observations of about the same error as each."""
    kinds = np.frexp(scale)[1]
    kinds -= kinds.min()
    counts = np.maximum(np.bincount(kinds, present), 1)
    return np.sqrt(np.bincount(kinds, values**2) / counts)[kinds]
