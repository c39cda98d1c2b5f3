"""Tests of a tangent linear model, of its adjoint, and of linearity itself."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from qilib import checks
from qilib.checks import Array
from qilib.methods.tracing.vectors import random_directions
from qilib.models.base import Model


def taylor_test(
    model: Model, x: ArrayLike, dx: ArrayLike, steps: int, amplitudes: ArrayLike
) -> xr.DataArray:
    """Measure what the tangent linear model leaves out: ‖M(x + a dx) − M(x) − a L dx‖.

    Parameters
    ----------
    model : Model
        The model M; its norm does the measuring.
    x, dx : array_like, shape (size,)
        The initial state and the direction of the perturbation.
    steps : int
        The length of the window.
    amplitudes : array_like, shape (k,)
        The factors a.

    Returns
    -------
    xarray.DataArray
        The remainder along "amplitude". If L is right it falls as a², until rounding takes over.
    """
    dx = checks.vector("dx", dx, model.size)
    factors = checks.vector("amplitudes", amplitudes, max(1, np.size(amplitudes)))
    propagator = _as_given(model).linearize(x, steps)
    start, end = propagator.trajectory[[0, -1]]
    nonlinear = model.forecast(start + np.outer(factors, dx), steps) - end
    remainder = np.sqrt(model.energy(nonlinear - np.outer(factors, propagator @ dx)))
    return xr.DataArray(remainder, {"amplitude": factors}, name="remainder")


def adjoint_test(model: Model, x: ArrayLike, steps: int, seed: int = 0) -> float:
    """Compare ⟨L a, b⟩ with ⟨a, L* b⟩ for random a and b, in the model's norm.

    Parameters
    ----------
    model : Model
        The model.
    x : array_like, shape (size,)
        The initial state.
    steps : int
        The length of the window.
    seed : int
        Chooses a and b.

    Returns
    -------
    float
        The difference divided by ‖L a‖ ‖b‖: near 10⁻¹⁶ if the adjoint is right.
    """
    propagator = _as_given(model).linearize(x, steps)
    a, b = random_directions(model.norm, 2, seed)
    evolved = propagator @ a
    mismatch = model.norm.inner(evolved, b) - model.norm.inner(a, propagator.adjoint() @ b)
    return float(abs(mismatch) / np.sqrt(model.energy(evolved)))


def nonlinearity(model: Model, x: ArrayLike, dx: ArrayLike, steps: int, every: int = 1) -> Array:
    """Return Θ = ‖δ⁺ + δ⁻‖ / (½ (‖δ⁺‖ + ‖δ⁻‖)), where δ± = M(x ± dx) − M(x).

    Θ is 0 for linear evolution, 1 when the nonlinear part is as large as the perturbations, and
    about √3 for three unrelated states. It needs no linear model.

    Parameters
    ----------
    model : Model
        The model M; its norm does the measuring.
    x, dx : array_like, shape (..., size)
        Initial states and perturbations, which broadcast.
    steps, every : int
        The length of the run, and the steps between values.

    Returns
    -------
    ndarray, shape (steps // every + 1, ...)
        Θ at each time, starting with 0.
    """
    x, dx = checks.states("x", x, model.size), checks.states("dx", dx, model.size)
    model._require_resolved("dx", x, dx)
    starts = np.array(np.broadcast_arrays(x, x + dx, x - dx))
    control, plus, minus = np.moveaxis(model.trajectory(starts, steps, every), 1, 0)
    lengths = np.sqrt(model.energy(plus - control)) + np.sqrt(model.energy(minus - control))
    if not lengths.all():
        raise ValueError("dx must be larger: it is zero, or was lost in rounding")
    return 2 * np.sqrt(model.energy(plus + minus - 2 * control)) / lengths


def _as_given(model: Any) -> Model:
    """Return a model that lets faults in hand-written derivatives through, to be measured."""
    by_hand = any(
        getattr(model, name, None) not in (None, "jacobian") for name in ("tangent", "transpose")
    )
    return replace(model, check=False) if by_hand else model
