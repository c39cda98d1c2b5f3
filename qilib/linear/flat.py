"""A reader's linear operator, shielded from any shape that it may not have been written for."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from qilib.checks import Array
from qilib.linear.portable import Operator

_MATRIX = type(aslinearoperator(np.eye(1)))


class Flat(Operator):
    """Gives an operator one flat vector at a time, and a copy that it may overwrite.

    SciPy would pass it columns (n, 1), along whose last axis a filter or an FFT does nothing.
    """

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__(np.float64, operator.shape)
        self._operator = operator
        self.args = getattr(operator, "args", ())  # its factors, if it is a product

    def _matvec(self, x: Array) -> Array:
        return np.array(on_rows(self._operator.matvec, x.copy(), self.shape[1]))

    def _rmatvec(self, y: Array) -> Array:
        return np.array(on_rows(self._operator.T.matvec, y.copy(), self.shape[0]))


def flat(operator: LinearOperator) -> LinearOperator:
    """Return an operator that takes columns too, whatever the given one was written for."""
    ours = type(operator).__module__.startswith("qilib.")
    return operator if ours or type(operator) is _MATRIX else Flat(operator)


def on_rows(function: Callable[[Array], Array], x: Array, size: int) -> Array:
    """Apply a function of flat vectors to what SciPy gives `matvec`: from 1.18, perhaps a batch."""
    if x.shape in ((size,), (size, 1)):
        return function(x.ravel())
    return np.apply_along_axis(function, -1, x)


def vector_operator(
    shape: tuple[int, int], action: Callable[[Array], Array], transpose: Callable[[Array], Array]
) -> LinearOperator:
    """Return an operator from two functions of one flat vector."""
    forward, back = (
        partial(on_rows, action, size=shape[1]),
        partial(on_rows, transpose, size=shape[0]),
    )
    return LinearOperator(shape, forward, back, dtype=float)
