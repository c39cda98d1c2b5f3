"""Hansen and Smith's races. Each keeps the "ocean" and "distance" of `hansen2000.evaluate`."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import xarray as xr

from qilib import strategies
from qilib.checks import BlowUpError
from qilib.experiments.hansen2000 import STRATEGIES, Settings, race
from qilib.experiments.scored.declaring import experiment
from qilib.experiments.sweeps import stack
from qilib.methods.cycling.divergence import FilterDivergenceWarning
from qilib.methods.cycling.targeting import Situation, Strategy
from qilib.methods.cycling.twin import twin_experiment
from qilib.methods.tracing.vectors import singular_vectors
from qilib.methods.tracing.verification import nonlinearity
from qilib.models.lorenz import Lorenz96

LE98, DIVISORS = "singular vector, LE98", (1, 4, 16, 64)
REALISABLE = ("uncertainty", "breeding", "singular vector")


def _race(settings: Settings, names: Iterable[str], divisors: Iterable[int] = ()) -> xr.Dataset:
    scores = race(settings, names, divisors or [1])[["ocean", "distance"]]
    return scores if divisors else scores.squeeze("divisor", drop=True)


def _short(settings: Settings) -> Settings:
    return replace(settings, cycles=min(1000, settings.cycles))


def two_scales(settings: Settings) -> Settings:
    """Return these settings with the two-scale truth, and the noise that suits it."""
    return replace(settings, truth="two-scale", noise=0.2)


@experiment
def lorenz_emanuel(settings: Settings) -> xr.Dataset:
    """Race LE98's strategies under replacement."""
    crude = replace(settings, assimilation="replacement")
    return _race(crude, ["none", "random", "breeding", LE98])


@experiment
def replacement_race(settings: Settings) -> xr.Dataset:
    """Race every strategy that works without an ensemble filter."""
    names = ["random", "breeding", LE98, "replication", "singular vector, replicas"]
    crude = replace(settings, assimilation="replacement")
    return _race(crude, [*names, "analysis error", "forecast error"])


@experiment
def enkf_race(settings: Settings) -> xr.Dataset:
    """Race every strategy that works with the EnKF."""
    yardsticks = ["random", "analysis error", "forecast error"]
    variants = ["breeding, zeroed", "quasi-inverse of spread", "adjoint of spread"]
    return _race(settings, [*REALISABLE, *yardsticks, *variants])


def _norms(settings: Settings, *with_covariance: str) -> xr.Dataset:
    names = ["random", LE98, "singular vector, Euclidean", *with_covariance]
    labels = [f"{norm} norm, {n} days" for norm in ("Euclidean", "covariance") for n in (10, 3)]
    labels.append("covariance times a random vector")
    return _race(settings, names).assign_coords(strategy=["random", *labels])


@experiment
def norms_by_replacement(settings: Settings) -> xr.Dataset:
    """Race the singular vectors of two norms and two windows, under replacement."""
    crude = replace(settings, assimilation="replacement")
    vectors = "singular vector, replicas", "singular vector, replicas, 3 days"
    return _norms(crude, *vectors, "random vector, replicas")


@experiment
def norms_by_enkf(settings: Settings) -> xr.Dataset:
    """Race the singular vectors of two norms and two windows, in short runs of the EnKF."""
    return _norms(_short(settings), "singular vector, 10 days", "singular vector", "random vector")


@experiment
def noise_levels(settings: Settings) -> xr.Dataset:
    """Race the realisable strategies with the observation error cut by each "divisor"."""
    return _race(settings, REALISABLE, DIVISORS)


@experiment
def perfect_race(settings: Settings) -> xr.Dataset:
    """Race uncertainty and the singular vector in short runs of a perfect model, with no noise."""
    perfect = replace(_short(settings), truth="same", noise=0.0)
    return _race(perfect, ["uncertainty", "singular vector"], [1, 16])


@experiment
def structural_race(settings: Settings) -> xr.Dataset:
    """Do what `noise_levels` does, under `two_scales`."""
    return _race(two_scales(settings), REALISABLE, DIVISORS)


@experiment
def floors(settings: Settings) -> xr.Dataset:
    """Race two strategies briefly under `two_scales`, and with one "change" that might help."""
    usual = two_scales(_short(settings))
    changes = {"none": usual, "a quarter of the noise": replace(usual, noise=usual.noise / 4)}
    changes["a perfect model"] = replace(usual, truth="same")
    rivals = ["uncertainty", "singular vector"]
    return stack("change", changes, lambda name: _race(changes[name], rivals, [4, 64]))[["ocean"]]


@experiment
def forcing_race(settings: Settings) -> xr.Dataset:
    """Race the singular vector and breeding alone, which leaves time for more replicates."""
    return _race(settings, ["singular vector", "breeding"], [1])


@experiment
def structural_duel(settings: Settings) -> xr.Dataset:
    """Return `forcing_race` under `two_scales`."""
    return forcing_race(two_scales(settings))


def lever_runs(settings: Settings) -> xr.Dataset:
    """Return whole runs along "step", each with one more improvement than the last."""
    crude = replace(settings, assimilation="replacement")
    steps = {
        "(a) replacement, no targeting": (crude, ["none"]),
        "(b) replacement, random": (crude, ["random"]),
        "(c) EnKF, random": (settings, ["random"]),
        "(d) EnKF, random, islands": (replace(settings, islands=True), ["random"]),
    }
    return stack("step", steps, lambda n: race(*steps[n]).squeeze(["strategy", "divisor"], True))


@experiment
def levers(settings: Settings) -> xr.Dataset:
    """Return the scores of `lever_runs`."""
    return lever_runs(settings)[["ocean", "distance"]]


def targeted_cycle(settings: Settings, strategy: Strategy, cycles: int) -> xr.Dataset:
    """Return one `twin_experiment` of these settings."""
    system = settings.model, settings.network(), settings.method
    return twin_experiment(*system, cycles, nature=settings.nature, strategy=strategy)


def filter_health(settings: Settings, cycles: int) -> xr.DataArray:
    """Return the "RMS" error and spread before each choice, until the filter is reported lost."""
    seen = []

    def spy(situation: Situation) -> int:
        error = situation.state - situation.future_truth(0)
        seen.append(np.sqrt([np.mean(error**2), situation.ensemble.var(axis=0).mean()]))
        return strategies.analysis_uncertainty(situation)

    strict = warnings.catch_warnings(action="error", category=FilterDivergenceWarning)
    with suppress(FilterDivergenceWarning, BlowUpError), strict:
        targeted_cycle(settings, spy, cycles)
    return xr.DataArray(seen, {"cycle": range(len(seen)), "RMS": ["error", "spread"]})


@experiment
def ranks(settings: Settings) -> xr.Dataset:
    """Rank the ocean sites by the three-day forecast that each would give, in one run.

    Returns the "rank" of each "strategy"'s choice, from 1 for the best, and "Θ" for one member's
    departure over those days, by "cycle". The uncertainty strategy makes the observations.
    """
    names = ["singular vector", "singular vector, 10 days", "singular vector, Euclidean"]
    names, rows = [*names, "uncertainty"], []
    rivals: list = [STRATEGIES[name] for name in names]

    def spy(situation: Situation) -> int:
        model, sites = situation.model, list(situation.network.candidates)
        forecasts = model.forecast([situation.analysis_with(site) for site in sites], 12)
        order = 1 + model.energy(forecasts - situation.future_truth(12)).argsort().argsort()
        chosen = [rival(situation) for rival in rivals]
        departure = situation.ensemble[0] - situation.state
        theta = nonlinearity(model, situation.state, departure, 12, every=12)[-1]
        rows.append([theta, *(order[sites.index(site)] for site in chosen)])
        return chosen[-1]

    with warnings.catch_warnings(action="ignore", category=FilterDivergenceWarning):  # as in a race
        targeted_cycle(settings, spy, settings.spin_up + settings.cycles)
    table = np.array(rows[settings.spin_up :])
    scores = {"Θ": ("cycle", table[:, 0]), "rank": (("cycle", "strategy"), table[:, 1:])}
    return xr.Dataset(scores, {"strategy": names})


def twins(count: int = 512) -> xr.Dataset:
    """Measure the nonlinearity of Lorenz 96 from ``count`` states, ten days apart.

    Returns "Θ" by "direction", "log10 size", "day" and "state"; and in random directions, its value
    when "saturated" and "at LE98's" size and lead.
    """
    model, exponents = Lorenz96(), np.arange(-2, 0.8, 0.25)
    states = model.trajectory(model.initial_state(), (count - 1) * 40, every=40)
    noise = np.random.default_rng(0).standard_normal((count + 1, model.size))[1:]
    random = noise / np.linalg.norm(noise, axis=1, keepdims=True)
    leading = np.array([singular_vectors(model.linearize(x, 8), 40).initial[0] for x in states])
    labels: dict = {"direction": ["random", "singular vector"], "log10 size": exponents}
    labels["day"] = ("day", np.arange(41) / 4, {"long_name": "lead time", "units": "days"})
    theta = [
        [nonlinearity(model, states, 10**e * d, 40) for e in exponents] for d in (random, leading)
    ]
    return xr.Dataset(
        {
            "Θ": ((*labels, "state"), theta),
            "saturated": ("state", nonlinearity(model, states, random, 200, every=200)[-1]),
            "at LE98's": ("state", nonlinearity(model, states, 4.13 * random, 40, every=40)[-1]),
        },
        labels,
    )
