"""Inverse 3D-Var: analyse at the time of the data, and run the increment backward."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from qilib import checks
from qilib.checks import Array, BlowUpError
from qilib.linear.propagator import Propagator, StateOperator
from qilib.linear.solving import solve_positive
from qilib.linear.stepping import Dissipation, MissingTransposeError, backward_signs
from qilib.methods.observing.gain import three_dvar_gain
from qilib.methods.observing.observations import Batch, Observed, batches, require_independent
from qilib.methods.observing.screening import screened
from qilib.methods.variational.analysis import Analysis, Cost, History
from qilib.methods.variational.background import (
    NAME,
    Background,
    Constrained,
    OperatorCovariance,
    checked_background,
)
from qilib.models.base import Model, fixed_parameters

# Shorter fractions of an overshooting Newton step gain less than a step down the gradient.
FRACTIONS = (1, 1 / 2, 1 / 4, 1 / 8)


@fixed_parameters()
def inverse_3dvar(
    model: Model,
    first_guess: ArrayLike,
    observed: Observed,
    steps: int,
    iterations: int = 5,
    dissipation: Dissipation = "flip",
    *,
    background_covariance: ArrayLike | LinearOperator | None = None,
    background: ArrayLike | None = None,
    time_weights: ArrayLike | None = None,
    backward: Literal["tangent", "nonlinear"] = "tangent",
    safeguard: bool = True,
    tolerance: float | None = None,
) -> Analysis:
    """Fit the initial state to observations by running the 3D-Var increment backward.

    The cost is J(x) = ½ Σ (‖M(x) − M(x_b)‖²_B⁻¹ + ‖y − H M(x)‖²_R⁻¹), summed over the observing
    times. Each iteration adds L⁻¹ (x_a − M(x)) to x, where x_a is the 3D-Var analysis at the time
    of the data. For one time and an exact inverse this is the Gauss–Newton step. For several times
    it is the average of their steps, which need not end at the minimum of J.

    An iteration costs two integrations, one backward and one forward, however many times there are.
    A background term adds one at the start.

    Parameters
    ----------
    model : Model
        M.
    first_guess : array_like, shape (size,)
        Where the search starts: a state at the start of the window.
    observed : array_like of shape (size,), Observations, or a list of Observations
        A bare array is the complete state at the end of the window. NaN means "not observed", and
        the background check leaves out an absurd report.
    steps : int
        The length of the window.
    iterations : int
        The most iterations to make.
    dissipation : {"flip", "drop", "exact", "selective"}
        As for `Propagator.quasi_inverse`. Strongly damped models such as Lorenz 63 need "exact".
    background_covariance : float, array_like of shape (size,) or (size, size), or LinearOperator
        B at the *time of the data*: variances, the matrix, or an operator such as
        `balanced_covariance`, which is never formed. Needed unless every variable is observed
        directly at every observing time. J needs its inverse, so a singular B is refused, unless
        it is an operator in which some variables merely have no variance.
    background : array_like, shape (size,), optional
        x_b, at the start of the window; the first guess by default.
    time_weights : array_like, shape (times,), optional
        The positive weight of each distinct observing time in the average, earliest first; equal
        by default. They do not enter J.
    backward : {"tangent", "nonlinear"}
        How the increment goes back: by the linear model, or as the difference between nonlinear
        backward runs from the analysis and from the forecast, two for each observing time.
    safeguard : bool
        Never let J rise: halve a step that overshoots, up to three times, and then take one step
        down the adjoint's gradient instead (see ``adjoint_runs`` in the result); a model with
        no adjoint stops there. If False, every step is taken whole, as in Kalnay et al. (2000).
    tolerance : float, optional
        Stop once J has fallen to this fraction of its first value.
    """
    x = checks.vector("first_guess", first_guess, model.size)
    given = batches(model, observed, checks.integer("steps", steps))
    prior = checked_background(x, background, background_covariance)
    if prior is None:
        _require_every_variable(given, model.size)
    backward_signs(dissipation)
    checks.choice("backward", backward, ("tangent", "nonlinear"))
    history = History(iterations, tolerance)

    run = model.linearize(x, steps)
    errors = None if prior is None else lambda steps: [prior.errors()] * len(steps)
    data, rejected = screened(model, given, run.trajectory, errors)
    weights = _normalised(time_weights, sorted({k for k, _ in given}), list(data))
    priors: dict[int, Background] = {}
    if prior is not None:
        history.integrations += 1
        states = model.trajectory(prior.state, steps)
        priors = {k: Background(states[k], prior.precision) for k in data}
    analyses = {k: _analyse(batch, priors.get(k), model.size) for k, batch in data.items()}
    misfits = {k: Constrained(data[k], then) for k, then in priors.items()} or data
    cost = Cost(model, run, [*misfits.items(), *priors.items()], history)

    def newton_step(run: Propagator) -> Array:
        states, timed = run.trajectory, list(zip(analyses, weights, strict=True))
        # With no B, a variable whose report is missing is left as the forecast has it.
        goals = {k: np.where(np.isnan(one), states[k], one) for k, one in analyses.items()}
        if backward == "tangent":
            history.integrations += 1
            increments = {k: weight * (goals[k] - states[k]) for k, weight in timed}
            return run.quasi_inverse_sum(increments, dissipation)
        # Taking a difference cancels the drift of a backward run that is not exact.
        history.integrations += 2 * len(timed)
        pairs = [model.backcast([goals[k], states[k]], k, dissipation) for k, _ in timed]
        return weights @ np.array([first - second for first, second in pairs])

    value, run = cost.evaluate(x)
    history.record(x, value)
    while not history.finished:
        step = newton_step(run)
        accepted = _safe_step(cost, value, run, step) if safeguard else _whole_step(cost, x + step)
        if accepted is None:
            break
        value, run = accepted
        x = run.trajectory[0].copy()
        history.record(x, value)
    return history.analysis(rejected)


def _whole_step(cost: Cost, x: Array) -> tuple[float, Propagator]:
    try:
        return cost.evaluate(x)
    except BlowUpError as error:
        raise BlowUpError(
            "inverse 3D-Var overshot, and the forecast from there blew up: use safeguard=True"
        ) from error


def _safe_step(
    cost: Cost, value: float, run: Propagator, step: Array
) -> tuple[float, Propagator] | None:
    """Return the cost and run of a better state: along ``step`` if possible, else downhill."""
    x = run.trajectory[0]
    if np.abs(step).max() <= 1e-14 * np.abs(x).max():
        return None

    def attempt(change: Array) -> tuple[float, Propagator]:
        try:
            return cost.evaluate(x + change)
        except BlowUpError:
            return np.inf, run

    for fraction in FRACTIONS:
        trial = attempt(fraction * step)
        if trial[0] < value:
            return trial
    try:
        gradient = cost.gradient(run)
    except MissingTransposeError:
        return None
    downhill = -run.norm.solve(gradient)
    slope = -float(gradient @ downhill)
    length = 2 * value / slope if slope > 0 else 0.0
    while length * slope > 1e-12 * value:
        trial = attempt(length * downhill)
        if trial[0] < value:
            return trial
        # Move to the bottom of the parabola that has this slope and passes through the trial.
        length *= max(0.01, length * slope / (2 * (trial[0] - value + length * slope)))
    return None


def _analyse(batch: Batch, prior: Background | None, size: int) -> Array:
    """Return the 3D-Var analysis x_b + (B⁻¹ + HᵀR⁻¹H)⁻¹ HᵀR⁻¹ (y − H x_b)."""
    if prior is None:
        if batch.norm is not None:
            return batch.values
        weights = batch.pull(np.ones_like(batch.values))
        return batch.pull(batch.values) / np.where(weights > 0, weights, np.nan)
    if isinstance(prior.precision, OperatorCovariance):
        require_independent(batch)
        gain = three_dvar_gain(batch, prior.precision.matrix, NAME, tolerance=1e-9)
        return prior.state + gain(batch.misfit(prior.state))

    def curvature(dx: Array) -> Array:
        return prior.precision.apply(dx) + batch.pull(batch.operator @ dx)

    return prior.state + solve_positive(
        StateOperator(size, curvature, curvature),
        batch.pull(batch.misfit(prior.state)),
        "B⁻¹ + HᵀR⁻¹H",
        preconditioner=StateOperator(size, prior.precision.solve, prior.precision.solve),
    )


def _require_every_variable(given: list[tuple[int, Batch]], size: int) -> None:
    for step in {k for k, _ in given}:
        sites: list = [batch.sites for k, batch in given if k == step]
        if any(one is None for one in sites) or np.unique(np.hstack(sites)).size < size:
            raise ValueError(
                "background_covariance must be given unless every variable is observed directly"
            )


def _normalised(time_weights: ArrayLike | None, times: list[int], used: list[int]) -> Array:
    """Return the weights of those ``times`` that still have reports."""
    if time_weights is None:
        return np.full(len(used), 1 / len(used))
    weights = checks.vector("time_weights", time_weights, len(times))
    if weights.min() <= 0:
        raise ValueError(f"time_weights must be positive, not {weights.min():g}")
    weights = weights[np.isin(times, used)]
    return weights / weights.sum()
