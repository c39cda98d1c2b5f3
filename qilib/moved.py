"""What lets a released pickle load: where its modules have gone, and SciPy's old operators."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

from scipy.sparse.linalg import LinearOperator

# The modules that each folder took from the one above it, and then those that were renamed.
GATHERED = {
    "methods.observing": "observations operators networks gain",
    "methods.variational": "analysis background adjoint_descent inverse_descent",
    "methods.cycling": "cycles filters divergence kalman nature twin targeting",
    "methods.tracing": "sensitivity vectors verification iterated regularising",
    "methods.globe": "stations balance scores initial_error",
    "models.schemes": "leapfrog runge_kutta",
    "models.user": "derivatives differences jax_derivatives",
    "models.atmosphere.files": "reading conventions units regridding output transfer",
}
SCORED = (
    "adaptive culling explaining flights gradients hindsight known_perturbations minimising "
    "raining repeats small_models ten_days two_ends weighting"
)
MOVED = {
    **{f"experiments.scored.{name}": "experiments.scored" for name in SCORED.split()},
    **{
        f"{folder.rpartition('.')[0]}.{name}": f"{folder}.{name}"
        for folder, names in GATHERED.items()
        for name in names.split()
    },
    "models.custom": "models.user.by_tendencies",
    "models.step": "models.user.by_scheme",
    "models.own": "models.user.wrapper",
    "models.atmosphere.steppers": "models.atmosphere.members",
    "linear.sweeps": "linear.linearization",
}


def _look_up(module: str, name: str) -> Any:
    if name.startswith("__"):  # tools ask every module for these, and should load nothing
        raise AttributeError(name)
    return getattr(import_module(f"qilib.{module}"), name)


def retired_class(name: str) -> type:
    """Return what a class of `experiments.sizes` that is gone now loads as."""
    if name != "Preferred":
        raise AttributeError(name)
    return int


for _old, _new in MOVED.items():
    _forwarder = sys.modules[f"qilib.{_old}"] = ModuleType(f"qilib.{_old}")
    vars(_forwarder)["__getattr__"] = partial(_look_up, _new)


def _restore(self: LinearOperator, state: dict) -> None:
    if "_xp" in state:
        _scipys_own(self, state)
    else:
        LinearOperator.__init__(self, state.get("dtype", float), state["shape"])
        vars(self).update(state)


# From 1.18, SciPy fails on the operators that its earlier versions pickled, and the pickles of
# qilib 0.1 hold some. Their classes are SciPy's, so only there can `pickle.load` be helped.
_scipys_own: Any = vars(LinearOperator).get("__setstate__")
if _scipys_own:
    LinearOperator.__setstate__ = _restore
