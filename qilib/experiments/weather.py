"""The atmosphere's climate and a sample of its weather, shared by several papers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from qilib import checks
from qilib.cache import cached
from qilib.checks import Array
from qilib.experiments.sizes import Sized
from qilib.experiments.sweeps import gathered, sweep
from qilib.methods.globe.scores import anomaly_correlation, rms
from qilib.methods.tracing.vectors import bred_vectors
from qilib.models.atmosphere.model import Atmosphere
from qilib.models.atmosphere.moist import MoistAtmosphere
from qilib.models.atmosphere.physics import Physics
from qilib.models.atmosphere.regions import Region
from qilib.progress import progress

SIMPLE = Physics(relaxation=0)


@dataclass(frozen=True)
class Settings(Sized):
    """The set-up of the experiments on known perturbations.

    Attributes
    ----------
    truncation, levels : int
        The resolution.
    cases : int
        The number of weather situations, five days apart.
    amplitude : float
        The square root of a bred perturbation's total energy in J/kg; 1 is about 1 m/s in wind.
    climate_days : int
        The length of the run behind a climate.
    moist : bool
        Whether the model is a `MoistAtmosphere`.
    """

    truncation: int = 21
    levels: int = 8
    cases: int = 8
    amplitude: float = 1.0
    climate_days: int = 120
    moist: bool = False

    BOOK: ClassVar = {"truncation": 31}
    FINE: ClassVar = {"truncation": 62, "levels": 10, "cases": 16}
    PAPER: ClassVar = {"truncation": 62, "levels": 28}

    def __post_init__(self) -> None:
        checks.integer("cases", self.cases)
        checks.integer("climate_days", self.climate_days)
        checks.positive("amplitude", self.amplitude)

    @property
    def model(self) -> Atmosphere:
        """The atmosphere at this resolution."""
        return (MoistAtmosphere if self.moist else Atmosphere)(self.truncation, self.levels)


@cached
def daily_states(model: Atmosphere, days: int) -> xr.Dataset:
    """Return the "state" along "day", over a free run from the spun-up state."""
    states = model.trajectory(model.initial_state(), model.steps(days=days), model.steps(days=1))
    return xr.Dataset({"state": (("day", "entry"), states)}, {"day": np.arange(days + 1)})


@cached
def bred_cases(settings: Settings) -> xr.Dataset:
    """Return a "state" and its bred "perturbation" along "case", rescaled daily for 20 days."""
    model = settings.model
    x, states, perturbations = model.initial_state(), [], []
    vector = None
    for case in progress(range(settings.cases), "breeding"):
        days = 5 if case else 20
        bred = bred_vectors(model, x, model.steps(days=1), days, settings.amplitude, start=vector)
        x, vector = bred.state, bred.vectors
        states.append(x)
        perturbations.append(vector[0])
    dims = ("case", "entry")
    return xr.Dataset({"state": (dims, states), "perturbation": (dims, perturbations)})


def each_case(
    settings: Settings, score: Callable[[Any, Array, Array, int], xr.Dataset], most: int = 0
) -> xr.Dataset:
    """Score the model, state, bred vector and number of each case, or of the first ``most``."""
    cases, model = bred_cases(settings), replace(settings.model, linear_physics=SIMPLE)
    x, dx = cases["state"].values, cases["perturbation"].values
    return sweep("case", range(len(x))[: most or None], lambda n: score(model, x[n], dx[n], n))


def difference(model: Atmosphere, x: Array, dx: Array) -> Array:
    """Return the difference that ``dx`` makes to the one-day forecast from ``x``."""
    day = model.steps(days=1)
    return model.forecast(x + dx, day) - model.forecast(x, day)


def likeness(model: Atmosphere, a: Array, b: Array, region: Region | None = None) -> xr.Dataset:
    """Return the "correlation" and the ratio of "amplitude" at mid-level, along "field"."""
    fields = model.to_xarray(np.array([a, b]))[["temperature", "u", "v"]]
    first, second = (
        fields.sel(sigma=0.55, method="nearest").to_dataarray("field").transpose("member", ...)
    )
    correlation = anomaly_correlation(first, second, 0, region)
    return gathered(
        {"correlation": correlation, "amplitude": rms(first, region) / rms(second, region)}
    )
