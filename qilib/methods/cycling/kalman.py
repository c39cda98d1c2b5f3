"""The extended Kalman filter and smoother: the optimal answer, for a model small enough."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import linalg

from qilib import checks
from qilib.checks import Array
from qilib.linear.solving import reciprocal
from qilib.methods.cycling.cycles import checked_observations
from qilib.methods.cycling.divergence import Watch
from qilib.methods.cycling.keeping import FORMAT_VERSION
from qilib.methods.cycling.noise import checked_noise, scaled_noise
from qilib.methods.observing import operators
from qilib.methods.observing.gain import checked_covariance, dense, require_size
from qilib.methods.observing.networks import Network, template
from qilib.models.base import WORKING_COPIES, Model, fixed_parameters
from qilib.progress import progress

LARGEST_SIZE = 2000  # a cycle takes one tangent run for each variable


@fixed_parameters()
def kalman_smoother(
    model: Model,
    network: Network,
    start: ArrayLike,
    covariance: ArrayLike,
    observations: ArrayLike,
    *,
    lag: int = 0,
    noise: float | Sequence[float] = 0.0,
    inflation: float = 1.0,
) -> xr.DataArray:
    """Run the extended Kalman filter, and correct each analysis with the next ``lag`` cycles' data.

    The result is that of the Rauch–Tung–Striebel smoother. It is found in the forward pass, from
    the covariances between old states and the present one, so no forecast covariance is inverted.
    Covariances are held as square roots, so a vague prior is safe, and a cycle's cost is linear in
    both the lag and the number of observations. Like the `EnKF`, the filter gives a
    `FilterDivergenceWarning` when the innovations show that it has lost the truth.

    Parameters
    ----------
    model : Model
        The forecast model, of at most 2,000 variables. It needs no adjoint.
    network : Network
        What the observations measure, and the steps between them. H must be linear.
    start : array_like, shape (size,)
        The analysis one cycle before the first observations.
    covariance : float, or array_like of shape (size,) or (size, size)
        That of its error: variances, or the matrix.
    observations : array_like, shape (cycles, p)
        The values. NaN or a mask means "not observed".
    lag : int
        The most later cycles to use.
    noise, inflation
        As for `EnKF`: the standard deviation of the model's error over one step, and a factor of
        at least 1 on the standard deviations after each analysis, so not at a time with no data.

    Returns
    -------
    xarray.DataArray
        Along "lag", "cycle" and "entry": the estimate at each cycle from the data up to that many
        cycles later, or up to the last. Lag 0 is the filter's analysis.
    """
    if (size := model.size) > LARGEST_SIZE:
        raise ValueError(f"model must have at most {LARGEST_SIZE} variables, not {size}")
    x, identity = checks.vector("start", start, size), np.eye(size)
    batch = template(network, model, x)
    values = checked_observations(observations, batch.values.size)
    checks.fits("the number of observations", WORKING_COPIES * batch.values.size * size)
    scale = np.sqrt(batch.weights)
    operator = scale[:, None] * (operators.transposable(batch.operator) @ identity)
    model_error = scaled_noise(model, checked_noise(noise), network.every, identity)
    inflation = checks.number("inflation", inflation, minimum=1)
    lag = checks.integer("lag", lag, minimum=0)
    checks.fits("lag", (lag + 1) * len(values) * size + 3 * min(lag, len(values)) * size**2)
    estimates, watch = np.empty((lag + 1, len(values), size)), _Watch()

    # Newest first: the recent states, and how their errors depend on the white noise w that makes
    # up the newest one's. So roots[0] is a square root of the filter's covariance.
    states, roots = x[None], _root(covariance, size)[None]
    widening, analyses = inflation, 0
    for now in progress(range(len(values)), "smoothing"):
        run = model.linearize(states[0], network.every)
        # The forecast depends on twice as much noise, which a rotation packs into a new w.
        rotation, packed = np.linalg.qr(np.vstack([widening * (run @ roots[0]).T, model_error]))
        older = min(lag, now)
        states = np.vstack([run.trajectory[-1], states[:older]])
        roots = np.concatenate([[packed.T], roots[:older] @ (rotation[:size] / widening)])

        present, widening = ~np.isnan(values[now]), 1.0
        if present.any():
            seen, innovations = operator @ roots[0], scale * values[now] - operator @ states[0]
            widening, analyses = inflation, analyses + 1
            if watch.is_due(analyses):
                watch.compare(now + 1, analyses, innovations, np.sum(seen**2, axis=1))
            _require_precision(seen[present], (scale * values[now])[present])
            mean, root = _posterior(seen[present], innovations[present])
            states, roots = states + roots @ mean, roots @ root
        ages = np.arange(len(states))
        estimates[ages, now - ages] = states
    for age, state in enumerate(states):  # the data end before these lags do
        estimates[age:, -1 - age] = state
    coordinates = {"lag": np.arange(lag + 1), "cycle": np.arange(len(values))}
    attributes = {"format_version": FORMAT_VERSION}
    return xr.DataArray(estimates, coordinates, ("lag", "cycle", "entry"), "estimate", attributes)


class _Watch(Watch):
    cure, start = "Add noise or inflation", "Give the covariance of the initial error"


def _posterior(seen: Array, innovations: Array) -> tuple[Array, Array]:
    """Return the mean and a root of the covariance of w, given ``seen @ w`` with unit errors."""
    size = seen.shape[1]
    system = np.vstack([seen, np.eye(size)])
    # Largest rows first, and pivoted columns, keep the prior's rows from being lost in rounding.
    order = np.argsort(-np.abs(system).max(axis=1))
    basis, triangle, pivots = linalg.qr(system[order], mode="economic", pivoting=True)
    root = linalg.solve_triangular(triangle, np.eye(size))[np.argsort(pivots)]
    return root @ (np.append(innovations, np.zeros(size))[order] @ basis), root


def _require_precision(seen: Array, values: Array) -> None:
    rounding = np.finfo(float).eps * np.abs(seen).max(axis=1)
    if (rounding > 0.01 + 1e-10 * np.abs(values).max()).any():
        raise ValueError(
            "covariance, or what the model has made of it, is too vague for double precision: "
            "keep its standard deviations below 10¹³ observation errors"
        )


def _root(covariance: ArrayLike, size: int) -> Array:
    given = checked_covariance("covariance", covariance)
    require_size("covariance", given, size)
    matrix = dense(given, size)
    deviations = np.sqrt(np.maximum(matrix.diagonal(), 0))
    scales = reciprocal(deviations)
    variances, directions = linalg.eigh(scales[:, None] * matrix * scales)
    return deviations[:, None] * directions * np.sqrt(np.maximum(variances, 0))
