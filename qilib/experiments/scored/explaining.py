"""Why it came out so: the model's resolution, and the race with 4D-Var."""

import xarray as xr

from qilib.experiments import centring, resolution, windows
from qilib.experiments.observed import Settings
from qilib.experiments.scored.declaring import experiment


@experiment
def same_weather(settings: Settings) -> xr.Dataset:
    """Return `resolution.same_weather` in four cases, from T21 to the weather's own truncation."""
    truncations = [n for n in (21, 31, 42) if n < settings.truncation] + [settings.truncation]
    return resolution.same_weather(settings, settings.independent().case_days[:4], truncations)


@experiment
def race(settings: Settings) -> xr.Dataset:
    """Return `windows.race` in six cases or more."""
    return windows.race(settings, settings._affordable(6).case_days)


@experiment
def stretched(settings: Settings) -> xr.Dataset:
    """Return `windows.stretched` in six cases, with factors from 0 to 3."""
    return windows.stretched(settings, settings.independent().case_days[:6], [0, 1, 2, 3])


@experiment
def centred(settings: Settings) -> xr.Dataset:
    """Return `centring.race` in twelve cases or more."""
    return centring.race(settings, settings._affordable(12).case_days)
