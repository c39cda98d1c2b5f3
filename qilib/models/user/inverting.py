"""A backward linear step for a model that has none: solving with its tangent."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from qilib.checks import Array
from qilib.linear.stepping import BACKWARD, FORWARD, Levels, Signs, Stepper

TOLERANCE, RESTARTS = 1e-9, 5


def solving(steppers: Callable[[Signs], Stepper], signs: Signs) -> Stepper:
    """Return the forward one of ``steppers``, or its inverse for a backward run."""
    if signs == FORWARD:
        return steppers(signs)
    if signs not in (BACKWARD["flip"], BACKWARD["exact"]):
        raise ValueError("backward='solve' inverts the whole step: use dissipation='exact'")
    return _Inverted(steppers(FORWARD))


class _Inverted:
    backward_offset = 0  # the forward step started from the earlier state

    def __init__(self, forward: Stepper) -> None:
        self._forward, self.base_shape = forward, forward.base_shape

    def step(self, levels: Levels, base: Array | None = None) -> Levels:
        raise NotImplementedError("only perturbations are solved for")

    def prepare(self, x: Array, base: Array) -> None:
        self._forward.prepare(x, base)

    def tangent(self, base: Array, levels: Levels) -> Levels:
        return _solved(partial(self._forward.tangent, base), levels)

    def transpose(self, base: Array, levels: Levels, first: bool) -> Levels:
        return _solved(lambda one: self._forward.transpose(base, one, first), levels)


def _solved(step: Callable[[Levels], Levels], levels: Levels) -> Levels:
    size = levels[0].shape[-1]
    matrix = LinearOperator((size, size), lambda dx: np.array(step((dx.ravel(),))[0]), dtype=float)

    def solve(dy: Array) -> Array:
        basis = size if size <= 500 else 60  # with a whole basis GMRES is exact
        dx, failed = gmres(matrix, dy, rtol=TOLERANCE, restart=basis, maxiter=RESTARTS)
        if failed:
            raise ValueError(
                f"backward='solve' could not invert the step's tangent: GMRES did not converge in "
                f"{RESTARTS * basis} iterations. Either the step all but loses some directions, or "
                "it moves things too far, as a shift does. Give a backward step, or use "
                "Sensitivity's adjoint methods"
            )
        return dx

    return (np.apply_along_axis(solve, -1, levels[0]),)
