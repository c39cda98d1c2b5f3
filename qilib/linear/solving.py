"""Positive definite systems that can only be multiplied by."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg

from qilib.checks import Array

FLAT = 1e-14  # of the largest curvature: less than this is rounding


def solve_positive(
    matrix: LinearOperator,
    rhs: Array,
    name: str,
    preconditioner: LinearOperator | None = None,
    rtol: float = 1e-13,
    iterations: int | None = None,
) -> Array:
    """Solve by conjugate gradients."""
    with np.errstate(all="ignore"):
        solution, failed = cg(
            matrix, rhs, rtol=rtol, maxiter=iterations or 100 * rhs.size, M=preconditioner
        )
    if failed:
        raise _singular(name)
    return solution


def solve_scaled(
    matrix: LinearOperator,
    scales: Array,
    rhs: Array,
    name: str,
    rtol: float = 1e-13,
    rough_inverse: LinearOperator | None = None,
) -> Array:
    """Solve in the units that `evening_scales` gives, and stop at the first sign of singularity.

    Variables with a scale of zero are left out.
    """
    largest = 0.0

    def scaled(direction: Array) -> Array:
        nonlocal largest
        image = scales * (matrix @ (scales * direction))
        curvature = direction @ image / (direction @ direction)
        largest = max(largest, curvature)
        if not curvature > FLAT * largest:
            raise _singular(name)
        return image

    system = LinearOperator(matrix.shape, scaled, dtype=float)
    most = min(100 * rhs.size, 20_000)
    units = diagonal_operator(reciprocal(scales))
    preconditioner = None if rough_inverse is None else units @ rough_inverse @ units
    return scales * solve_positive(system, scales * rhs, name, preconditioner, rtol, most)


def evening_scales(matrix: LinearOperator) -> Array:
    """Return roughly one over the root of the diagonal, which takes the units out; 0 for a zero."""
    random, scales = np.random.default_rng(0), np.ones(matrix.shape[0])
    for _ in range(8):  # even out the lengths of the rows
        draws = [matrix @ (scales * random.standard_normal(scales.size)) for _ in range(8)]
        scales = scales * reciprocal(np.sqrt(scales * np.sqrt(np.mean(np.square(draws), axis=0))))
    return scales


def reciprocal(values: Array) -> Array:
    """Return one over each positive value, and 0 for the others."""
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)


def diagonal_operator(values: Array) -> LinearOperator:
    """Return the operator with this diagonal."""
    return aslinearoperator(sparse.diags_array(values))


def _singular(name: str) -> ValueError:
    return ValueError(
        f"could not invert {name}: it is singular, or too nearly so. Add a little to its diagonal"
    )
