"""The extended Kalman filter and smoother: the optimal answer, for a model small enough."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import linalg

from qilib import checks
from qilib.checks import Array
from qilib.linear.solving import reciprocal
from qilib.methods.cycling.cycles import checked_observations
from qilib.methods.cycling.divergence import StrictWatch, Watch
from qilib.methods.cycling.inflation import Inflation
from qilib.methods.cycling.noise import checked_noise, scaled_noise
from qilib.methods.observing import operators
from qilib.methods.observing.gain import checked_covariance, dense, require_size
from qilib.methods.observing.networks import Network, template
from qilib.methods.observing.observations import Batch
from qilib.methods.observing.screening import absurd, announce
from qilib.models.base import WORKING_COPIES, Model, fixed_parameters
from qilib.netcdf import FORMAT_VERSION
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
    inflation: float | None = None,
) -> xr.DataArray:
    """Run the extended Kalman filter, and correct each analysis with the next ``lag`` cycles' data.

    The result is that of the Rauch–Tung–Striebel smoother. It is found in the forward pass, from
    the covariances between old states and the present one, so no forecast covariance is inverted.
    Covariances are held as square roots, so a vague prior is safe, and a cycle's cost is linear in
    both the lag and the number of observations.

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
        By default there is none, unless the innovations show that the filter then loses the truth.
        It is then run again, with the factor estimated as it goes.

    Returns
    -------
    xarray.DataArray
        Along "lag", "cycle" and "entry": the estimate at each cycle from the data up to that many
        cycles later, or up to the last. Lag 0 is the filter's analysis. The attributes
        "rejected_cycles" and "rejected_places" name any reports that the background check left out.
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
    if inflation is not None:
        checks.number("inflation", inflation, minimum=1)
    lag = checks.integer("lag", lag, minimum=0)
    checks.fits("lag", (lag + 1) * len(values) * size + 3 * min(lag, len(values)) * size**2)
    system = _System(model, network.every, batch, operator, model_error)
    smoothed = partial(system.smoothed, x, _root(covariance, size), values, lag)
    try:
        estimates, rejected = smoothed(inflation or 1.0, _Watch() if inflation else _Alarm())
    except _Lost:
        estimates, rejected = smoothed(None, _Strict())
    announce(rejected, "cycle", values)
    coordinates = {"lag": np.arange(lag + 1), "cycle": np.arange(len(values))}
    attributes: dict = {"format_version": FORMAT_VERSION, "long_name": "estimate"}
    if rejected:
        attributes["rejected_cycles"], attributes["rejected_places"] = np.transpose(rejected)
    return xr.DataArray(estimates, coordinates, ("lag", "cycle", "entry"), "estimate", attributes)


class _System(NamedTuple):
    """What is the same in every cycle. ``operator`` is H over the observations' errors."""

    model: Model
    every: int
    batch: Batch
    operator: Array
    model_error: Array

    def smoothed(
        self, x: Array, root: Array, values: Array, lag: int, inflation: float | None, watch: Watch
    ) -> tuple[Array, list[tuple[int, int]]]:
        """Return the estimates (lags, cycles, size), and the reports that were left out."""
        size, scale = x.size, np.sqrt(self.batch.weights)
        estimates, rejected, tuned = np.empty((lag + 1, len(values), size)), [], Inflation()
        # Newest first: the recent states, and how their errors depend on the white noise w that
        # makes up the newest one's. So roots[0] is a square root of the filter's covariance.
        states, roots, widening = x[None], root[None], inflation or 1.0
        for now in progress(range(len(values)), "smoothing"):
            run = self.model.linearize(states[0], self.every)
            # The forecast depends on twice as much noise, which a rotation packs into a new w.
            both = np.vstack([widening * (run @ roots[0]).T, self.model_error])
            rotation, packed = np.linalg.qr(both)
            older = min(lag, now)
            states = np.vstack([run.trajectory[-1], states[:older]])
            roots = np.concatenate([[packed.T], roots[:older] @ (rotation[:size] / widening)])

            seen, expected = self.operator @ roots[0], self.operator @ states[0]
            variances, widening = np.sum(seen**2, axis=1), 1.0
            spread = partial(np.sqrt, variances / scale**2)
            out = absurd(self.model, [self.batch], values[now], expected / scale, states[0], spread)
            rejected += [(now, int(place)) for place in np.flatnonzero(out)]
            innovations = np.where(out, np.nan, scale * values[now] - expected)
            if (present := ~np.isnan(innovations)).any():
                if watch.is_due(tuned.count + 1):
                    watch.compare(now + 1, tuned.count + 1, innovations, variances)
                seen, innovations = seen[present], innovations[present]
                _require_precision(seen, (scale * values[now])[present])
                mean, root = _posterior(seen, innovations)
                states, roots = states + roots @ mean, roots @ root
                moved = seen @ mean
                tuned = tuned.learnt(moved, innovations - moved, float(np.sum((seen @ root) ** 2)))
                watch.follow(now + 1, tuned.misfit)
                widening = inflation or tuned.factor
            ages = np.arange(len(states))
            estimates[ages, now - ages] = states
        for age, state in enumerate(states):  # the data end before these lags do
            estimates[age:, -1 - age] = state
        return estimates, rejected


class _Watch(Watch):
    cure, start = "Add noise or inflation", "Give the covariance of the initial error"


class _Lost(Exception):
    """The filter needs inflation."""


class _Alarm(_Watch):
    def lost(self, cycle: int, kind: str) -> None:
        raise _Lost


class _Strict(StrictWatch):
    cure, start = "Add noise, or observe more often", _Watch.start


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
