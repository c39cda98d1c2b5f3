"""The analysis cycle: forecast, analyse, and repeat."""

import pickle
import sysconfig
from collections.abc import Iterable, Mapping
from copy import deepcopy

import cloudpickle
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from qilib import checks
from qilib.checks import Array, BlowUpError
from qilib.methods.cycling.divergence import Watch, warn
from qilib.methods.cycling.filters import Method, ensemble_mean
from qilib.methods.cycling.keeping import DIMENSIONS, FORMAT_VERSION, Keeper, checked_names
from qilib.methods.observing.networks import Network, template
from qilib.methods.observing.observations import Batch, Observations, batch_of, joined
from qilib.models.base import WORKING_COPIES, Model, fixed_parameters
from qilib.progress import progress

Extra = Mapping[int, Observations] | None
PYTHON = sysconfig.get_python_version()


class Cycle:
    """Forecast, then analyse: the one step behind every experiment. ``example`` is any state."""

    def __init__(
        self,
        model: Model,
        network: Network,
        method: Method,
        seed: int,
        example: Array | None = None,
    ) -> None:
        if not isinstance(method, Method):
            raise ValueError(
                f"method must be a ThreeDVar, EnKF, LETKF, Replacement or CustomMethod, "
                f"not {method!r}"
            )
        self.model, self.network, self.method = model, network, method
        self.batch = template(network, model, example)
        checks.fits("members", WORKING_COPIES * method.members * max(self.batch.operator.shape))
        self.random = checks.generator(seed)
        self._analyse = method._analyser(self.batch, model)
        self.watch, self.count = Watch(), 0
        self._analyses, self._just_analysed = 0, True

    def __getstate__(self) -> dict:
        return {name: value for name, value in vars(self).items() if name != "_analyse"}

    def __setstate__(self, state: dict) -> None:
        vars(self).update(state)
        self._analyse = self.method._analyser(self.batch, self.model)

    def branch(self) -> "Cycle":
        """Return a cycle that goes on from here, and leaves this one as it is."""
        other = object.__new__(Cycle)
        vars(other).update(vars(self), random=deepcopy(self.random), watch=deepcopy(self.watch))
        return other

    def step(
        self, ensemble: Array, values: Array, extra: Batch | None = None
    ) -> tuple[Array, Array]:
        """Return the background and analysis ensembles of the next time; NaN is not observed."""
        self.count += 1
        method, observed = self.method, not np.isnan(values).all()
        try:
            start = method._inflated(ensemble) if self._just_analysed else ensemble
            model, steps = self.model._restarting(self.network.every)
            forecast = model.forecast(start, steps)
            background = method._with_noise(self.model, forecast, self.network.every, self.random)
            analysis = self.analyse(background, values, extra)
        except BlowUpError as error:
            raise BlowUpError(
                f"{type(method).__name__} blew up in cycle {self.count}. {error}. If a free run is "
                f"stable, the analyses are far off the model's attractor: {method._cure}"
            ) from error
        self._just_analysed = observed or extra is not None
        self._analyses += observed
        if observed and method.members > 1:
            self._watch(background, values)
        return background, analysis

    def analyse(self, background: Array, values: Array, extra: Batch | None = None) -> Array:
        """Return the analysis of the network's values, together with any ``extra`` ones."""
        if extra is not None:
            analyse = self.method._analyser(joined([self.batch, extra]), self.model)
            return analyse(background, np.concatenate([values, extra.values]), self.random)
        if np.isnan(values).all():
            return background
        return self._analyse(background, values, self.random)

    def run(self, x: Array, observations: Array) -> Array:
        """Return the analyses (cycles, size) that follow the analysis ``x``, with no ensemble."""
        analyses = [x]
        for values in observations:
            analyses.append(self.step(analyses[-1][None], values)[1][0])
        return np.array(analyses[1:])

    def _watch(self, background: Array, values: Array) -> None:
        if self.watch.is_due(self._analyses):
            seen, weights = self.batch.see(background), self.batch.weights
            mean = ensemble_mean(seen)
            variances = weights * ensemble_mean((seen - mean) ** 2)
            innovations = np.sqrt(weights) * (values - mean)
            self.watch.compare(self.count, self._analyses, innovations, variances)


def checked_observations(observations: ArrayLike, count: int, name: str = "observations") -> Array:
    """Return values of shape (cycles, count), with NaN where there is none."""
    values = checks.real_array(name, observations)
    if values.ndim != 2 or values.shape[1] != count or not values.size:
        raise ValueError(f"{name} must have shape (cycles, {count}), not {values.shape}")
    if np.isinf(values).any():
        raise ValueError(f"{name} must be finite, or NaN where there is none")
    return values


def checked_control(cycle: Cycle, control: xr.Dataset) -> tuple[Array, Array]:
    """Return the analyses and observations of a run that ``cycle`` can repeat from any time."""
    if cycle.method.members > 1:
        raise ValueError("method must have no ensemble, since a control does not keep one")
    if not isinstance(control, xr.Dataset) or not {"analysis", "observations"} <= set(control):
        raise ValueError("control must hold 'analysis' and 'observations': see keep=")
    targeted = "site" in control or "added" in control
    if not np.array_equal(control["cycle"], range(control.sizes["cycle"])) or targeted:
        raise ValueError("control must be a whole run from cycle 0, with no targeted observations")
    analyses = checks.states("control's analysis", control["analysis"].values, cycle.model.size)
    values = checked_observations(control["observations"].values, cycle.batch.values.size)
    if control.attrs.get("every", cycle.network.every) != cycle.network.every or not _repeats(
        cycle.branch(), analyses, values
    ):
        warn(
            "this model, network and method do not repeat the control's analyses, so it was made "
            "with others, and the result mixes two systems. Pass those that made it",
            UserWarning,
        )
    return analyses, values


def _repeats(cycle: Cycle, analyses: Array, values: Array) -> bool:
    """Make the last observed analysis again, and say whether it comes out much the same."""
    observed = np.flatnonzero(~np.isnan(values[1:]).all(axis=1))
    if not observed.size:
        return True
    before, size = observed[-1], cycle.model._rms
    background, again = cycle.step(analyses[before][None], values[before + 1])
    rounding = 1e-6 * size(again)  # of a file in single precision
    return size(again - analyses[before + 1]) <= 0.02 * size(again - background) + rounding


class Assimilation:
    """An analysis cycle that takes its observations in parts, and can be stopped and continued.

    However the observations are divided among calls of `run`, the analyses are the same, to the
    bit, as from one call of `assimilate`. To continue in another process, pickle it. A lambda or
    a closure is stored with its code, which only the same version of Python can read.

    Parameters
    ----------
    model, network, method, start, seed
        As for `assimilate`.

    Attributes
    ----------
    ensemble : ndarray, shape (members, size)
        The latest analysis. It will also do as the ``start`` of a new cycle, with a new seed.
    """

    def __init__(
        self, model: Model, network: Network, method: Method, start: ArrayLike, seed: int = 0
    ) -> None:
        self.ensemble = np.atleast_2d(checks.states("start", start, model.size)).copy()
        self._cycle = Cycle(model, network, method, seed, self.ensemble.reshape(-1, model.size)[0])
        if self.ensemble.shape != (method.members, model.size):
            raise ValueError(
                f"start must have shape {method.members, model.size}, not {self.ensemble.shape}"
            )

    def __getstate__(self) -> dict:
        state: dict = {"format_version": FORMAT_VERSION}
        try:
            pickle.dumps(self._cycle)
        except (AttributeError, pickle.PicklingError):  # it holds a lambda or a closure
            return state | {"python": PYTHON, "with_code": cloudpickle.dumps(vars(self))}
        return state | vars(self)

    def __setstate__(self, state: dict) -> None:
        if state.pop("format_version", 1) > FORMAT_VERSION:
            raise ValueError("this cycle was stored by a later qilib: upgrade to open it")
        if (python := state.get("python", PYTHON)) != PYTHON:
            raise ValueError(f"this cycle holds the code of a closure: open it in Python {python}")
        vars(self).update(pickle.loads(state["with_code"]) if "with_code" in state else state)

    def run(self, observations: ArrayLike, extra: Extra = None) -> Array:
        """Assimilate the next observations (cycles, p), and return the analyses (cycles, size).

        ``extra`` is as for `assimilate`, and counts from the first of these observations. A call
        that fails, or is interrupted, leaves the cycle where it was before that call.
        """
        return self._advance(observations, ["analysis"], extra).arrays["analysis"]

    def history(
        self, observations: ArrayLike, keep: Iterable[str], extra: Extra = None
    ) -> xr.Dataset:
        """Do what `run` does, and return more than the analyses.

        Parameters
        ----------
        observations, extra
            As for `run`.
        keep : iterable of str
            Any of the "analysis" and "background", which for an ensemble are its means; the
            analysis "ensemble" and the "background_ensemble"; and the network's "observations" and
            their "innovations", y less the mean of H x_b.

        Returns
        -------
        xarray.Dataset
            Those, along "cycle", which counts from 0 at this cycle's very first observations.
        """
        names = checked_names(keep, [name for name in DIMENSIONS if name != "truth"])
        first, every = self._cycle.count, self._cycle.network.every
        return self._advance(observations, names, extra).dataset(every, first)

    @fixed_parameters()
    def _advance(self, observations: ArrayLike, names: list[str], extra: Extra) -> Keeper:
        cycle, ensemble = self._cycle.branch(), self.ensemble
        values = checked_observations(observations, cycle.batch.values.size)
        if not isinstance(extra, Mapping | None):
            raise ValueError(f"extra must map rows of observations to Observations, not {extra!r}")
        added = {
            checks.integer("each key of extra", row, 0, len(values) - 1): checked_extra(
                cycle.model, one, ensemble[0]
            )
            for row, one in (extra or {}).items()
        }
        kept = Keeper(names, len(values), cycle.batch, len(ensemble))
        for index in progress(range(len(values)), "cycling", work=len(values) * cycle.model.size):
            background, ensemble = cycle.step(ensemble, values[index], added.get(index))
            kept.add(index, background, ensemble, values[index], {})
        vars(self).update(_cycle=cycle, ensemble=ensemble)
        return kept


def checked_extra(model: Model, extra: Observations, example: Array) -> Batch:
    """Return observations that are made just once."""
    if checks.instance("extra", extra, Observations).error is None or extra.step is not None:
        raise ValueError("extra observations must have an error, and no step")
    return batch_of(model, extra, example)


def assimilate(
    model: Model,
    network: Network,
    method: Method,
    start: ArrayLike,
    observations: ArrayLike,
    seed: int = 0,
    *,
    extra: Extra = None,
) -> Array:
    """Cycle through given observations. To continue afterwards or keep more, use `Assimilation`.

    Parameters
    ----------
    model : Model
        The forecast model.
    network : Network
        What the observations measure, and the steps between them.
    method : ThreeDVar, EnKF, LETKF, Replacement or CustomMethod
        The analysis.
    start : array_like, shape (size,) or (members, size)
        The analysis one cycle before the first observations; an ensemble for a filter.
    observations : array_like, shape (cycles, p)
        The values. NaN or a mask means "not observed". At a time with none, the forecast carries
        on, and an ensemble is not inflated.
    seed : int
        For an ensemble's perturbations.
    extra : mapping of int to Observations, optional
        Observations that are made just once, as by dropsondes, for any row of ``observations``.
        They are analysed together with that row. On the globe, see `Points` and `Stations`.

    Returns
    -------
    ndarray, shape (cycles, size)
        The analyses; for an ensemble, their means.
    """
    return Assimilation(model, network, method, start, seed).run(observations, extra)
