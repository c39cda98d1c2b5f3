"""Pickles of linear operators that do not depend on the version of SciPy.

SciPy's sums, products and wrapped matrices are private classes, whose attributes change between
its releases. So they are stored as the arithmetic that made them.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

# Pickles hold these names, so none may change.
MAKERS: dict[str, Callable[..., LinearOperator]] = {
    "matrix": aslinearoperator,
    "functions": LinearOperator,
    "sum": operator.add,
    "product": operator.matmul,
    "multiple": operator.mul,
    "power": operator.pow,
    "transpose": operator.attrgetter("T"),
    "adjoint": operator.attrgetter("H"),
}


class Recipe(NamedTuple):
    """One of `MAKERS`, and its arguments."""

    maker: str
    parts: tuple


class Portable:
    """For a class whose attributes may be SciPy's operators."""

    def __getstate__(self) -> dict:
        return {name: _taken_apart(value) for name, value in vars(self).items()}

    def __setstate__(self, state: dict) -> None:
        vars(self).update({name: _put_together(value) for name, value in state.items()})


class Operator(Portable, LinearOperator):
    """The base of our own operators, to which the SciPy that loads them adds what it needs."""

    def __getstate__(self) -> dict:
        state = super().__getstate__()
        state.pop("_xp", None)
        return state

    def __setstate__(self, state: dict) -> None:
        super().__setstate__(state)
        LinearOperator.__init__(self, self.dtype, self.shape)


def _makers_by_class() -> dict[type, str]:
    unit = aslinearoperator(np.eye(1))
    examples = {
        "sum": unit + unit,
        "product": unit @ unit,
        "multiple": unit * 2,
        "power": unit**2,
        "transpose": LinearOperator._transpose(unit),
        "adjoint": LinearOperator._adjoint(unit),
        "functions": LinearOperator((1, 1), np.copy),
        "matrix": unit,
    }
    return {type(unit.H): "matrix"} | {type(one): maker for maker, one in examples.items()}


_MAKER_OF = _makers_by_class()


def _taken_apart(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_taken_apart, value))
    if (maker := _MAKER_OF.get(type(value))) is None:
        return value
    if maker == "functions":
        given = {name.rpartition("__")[2]: one for name, one in vars(value).items()}
        *first, last = (
            given[f"{name}_impl"] for name in ("matvec", "rmatvec", "matmat", "rmatmat")
        )
        return Recipe(maker, (value.shape, *first, value.dtype, last))
    return Recipe(maker, (value.A,) if maker == "matrix" else _taken_apart(value.args))


def _put_together(value: Any) -> Any:
    if isinstance(value, Recipe):
        return MAKERS[value.maker](*_put_together(value.parts))
    return tuple(map(_put_together, value)) if type(value) is tuple else value
