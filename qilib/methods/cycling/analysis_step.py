"""One time of the analysis cycle: forecast, check the reports, analyse, and watch the filter."""

from copy import deepcopy
from dataclasses import replace
from functools import cached_property

import numpy as np

from qilib import checks
from qilib.checks import Array, BlowUpError
from qilib.methods.cycling.divergence import StrictWatch, Watch
from qilib.methods.cycling.filters import Analyser, EnsembleFilter, Method, ensemble_mean, inflated
from qilib.methods.cycling.inflation import Inflation
from qilib.methods.observing.networks import Network, template
from qilib.methods.observing.observations import Batch, joined
from qilib.methods.observing.screening import absurd
from qilib.models.base import WORKING_COPIES, Model


class Cycle:
    """Forecast, then analyse: the one step behind every experiment. ``example`` is any state."""

    # For a cycle that was stored before it had these.
    estimate: Inflation | None = None
    rejected: tuple[tuple[int, int], ...] = ()
    _endurance: tuple[float, str] = (np.inf, "")
    _first: tuple[Array, int] | None = None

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
        if self.batch.values.size:
            self._analyse  # noqa: B018 (refuses a method that does not suit the network now)
        self.estimate = Inflation() if method.inflation is None else None
        self.watch = Watch() if self.estimate is None else StrictWatch()
        self.count, self._analyses, self._just_analysed = 0, 0, True
        self._endurance = method._endurance(model, self.batch.values.size)

    @cached_property
    def _analyse(self) -> Analyser:
        return self.method._analyser(self.batch, self.model)

    def __getstate__(self) -> dict:
        return {name: value for name, value in vars(self).items() if name != "_analyse"}

    def branch(self) -> "Cycle":
        """Return a cycle that goes on from here, and leaves this one as it is."""
        other = object.__new__(Cycle)
        vars(other).update(vars(self), random=deepcopy(self.random), watch=deepcopy(self.watch))
        return other

    def step(
        self, ensemble: Array, values: Array, extra: Batch | None = None, simulated: bool = False
    ) -> tuple[Array, Array]:
        """Return the background and analysis ensembles of the next time; NaN is not observed.

        Values that are ``simulated`` have no gross errors, and so need no background check.
        """
        if self._analyses >= self._endurance[0]:
            raise ValueError(self._endurance[1])
        background = self._forecast(ensemble)
        if not simulated:
            values, extra = self.screened(background, values, extra)
        analysis = self.analyse(background, values, extra)
        self.count += 1
        self._just_analysed = analysis is not background
        self._analyses += self._just_analysed
        if self._just_analysed and self.estimate:
            evidence = *self._together(values, extra), background, analysis
            self.estimate = self.estimate.after(self.model, *evidence)
            self.watch.follow(self.count, self.estimate.misfit)
        if self.method.members > 1 and self.watch.is_due(self._analyses):
            self._watch(background, values)
        return background, analysis

    def screened(
        self, background: Array, values: Array, extra: Batch | None = None
    ) -> tuple[Array, Batch | None]:
        """Return the observations with NaN for each absurd one, and note those in ``rejected``."""
        parts = [self.batch] if extra is None else [self.batch, extra]
        given = values if extra is None else np.concatenate([values, extra.values])
        if np.isnan(given).all():
            return values, None
        mean = ensemble_mean(background)
        expected = np.concatenate([part.see(mean) for part in parts])
        out = absurd(
            self.model,
            parts,
            given,
            expected,
            background,
            lambda: self.method._spread(joined(parts), background),
        )
        self.rejected += tuple((self.count, int(place)) for place in np.flatnonzero(out))
        fixed, added = np.split(np.where(out, np.nan, given), [values.size])
        return fixed, None if extra is None else replace(extra, values=added)

    def analyse(self, background: Array, values: Array, extra: Batch | None = None) -> Array:
        """Return the analysis of the network's values, together with any ``extra`` ones."""
        batch, values = self._together(values, extra)
        if np.isnan(values).all():
            return background
        if not self._analyses:
            self.require_spread(background, batch)
        analyse = self._analyse if extra is None else self.method._analyser(batch, self.model)
        return analyse(background, values, self.random)

    def run(self, x: Array, observations: Array) -> Array:
        """Return the analyses (cycles, size) that follow the analysis ``x``, with no ensemble."""
        analyses = [x]
        for values in observations:
            analyses.append(self.step(analyses[-1][None], values)[1][0])
        return np.array(analyses[1:])

    def require_spread(self, background: Array, batch: Batch) -> None:
        """Refuse a filter's first ensemble if its members all read the same."""
        if isinstance(self.method, EnsembleFilter):
            seen = batch.see(background)
            least = 1e-6 * np.minimum(batch.weights**-0.5, abs(seen).max())
            if (np.ptp(seen, axis=0) <= least).all():
                raise ValueError(
                    "the ensemble has no spread in what is observed, so it would ignore every "
                    "observation. Let the members differ by the initial error, or add noise"
                )

    def _together(self, values: Array, extra: Batch | None) -> tuple[Batch, Array]:
        if extra is None:
            return self.batch, values
        return joined([self.batch, extra]), np.concatenate([values, extra.values])

    def _forecast(self, ensemble: Array) -> Array:
        start = ensemble
        if self._just_analysed and self.estimate:
            start = self.estimate.applied(
                self.model, ensemble, getattr(self.method, "relaxation", 0)
            )
        elif self._just_analysed and self.method.inflation:
            start = inflated(ensemble, self.method.inflation)
        self._first = self._first or (ensemble[0].copy(), self.count)
        model, steps = self.model._restarting(self.network.every)
        try:
            forecast = model.forecast(start, steps)
        except BlowUpError as error:
            # If the model alone blows up too, that error names the cause.
            x, then = self._first
            for _ in range(then, self.count + 1):
                x = model.forecast(x, steps)
            message = (
                f"{type(self.method).__name__} blew up in cycle {self.count + 1}. A free run is "
                "stable, so the analyses are far off the model's attractor"
            )
            if self.estimate:
                raise ValueError(f"{message}. {self.watch.cure}") from error
            raise BlowUpError(f"{message}: {self.method._cure}") from error
        return self.method._with_noise(self.model, forecast, self.network.every, self.random)

    def _watch(self, background: Array, values: Array) -> None:
        if not np.isnan(values).all():
            seen, weights = self.batch.see(background), self.batch.weights
            mean = ensemble_mean(seen)
            variances = weights * ensemble_mean((seen - mean) ** 2)
            innovations = np.sqrt(weights) * (values - mean)
            self.watch.compare(self.count, self._analyses, innovations, variances)
