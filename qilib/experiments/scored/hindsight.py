"""Forecasts of the observed atmosphere, from analyses corrected with a later error."""

from functools import partial

import numpy as np
import xarray as xr

from qilib.cache import cached
from qilib.experiments import measures, observed, pu1997a, pu1997b
from qilib.experiments.observed import REGIONS, Settings
from qilib.experiments.scored.declaring import experiment, gathered
from qilib.experiments.sweeps import stack, sweep
from qilib.methods.globe.scores import anomaly_correlation, area_mean, rms

CONTROL, ONE, FIVE, INVERSE = pu1997a.ESTIMATES


@experiment
def control_skill(settings: Settings) -> xr.Dataset:
    """Return the control's anomaly "correlation" by "against", "region", "day" and "lead"."""
    settings = settings.independent()
    runs = pu1997a.corrected_forecasts(settings, [CONTROL]).squeeze("scheme", drop=True)
    score = partial(measures.scores, settings, runs["forecast"])
    return stack("against", ["analysis", "truth"], score)[["correlation"]]


@experiment
def sensitivity(settings: Settings) -> xr.Dataset:
    """Score `pu1997b.sensitivity_experiments` in six cases or more, by "day", "scheme" and "lead".

    Returns the perceived error's "energy", its "profile" and its "rms" by "field"; the anomaly
    "correlation" and the RMS "height change" by "region"; the initial "size"; and the "cost".
    """
    settings = settings._affordable(6)
    runs = pu1997b.sensitivity_experiments(settings, settings.case_days)
    forecasts = runs["forecast"]
    errors = forecasts - observed.verifying(settings, forecasts)
    starts, height = forecasts.sel(lead=0), measures.fields(settings, forecasts, 500)["height"]
    change = height - height.sel(scheme=CONTROL)

    def rms_by_field(day: int) -> xr.DataArray:
        own = errors.sel(day=day)
        fields = settings.model.to_xarray(own.values, ("scheme", "lead")).assign_coords(own.coords)
        squares = fields[["temperature", "vorticity", "divergence"]].to_dataarray("field") ** 2
        return area_mean(squares).mean("sigma") ** 0.5

    return gathered(
        {
            "energy": measures.energy(settings, errors),
            "profile": measures.profiles(settings, errors.sel(lead=[1, 2])),
            "rms": stack("day", errors["day"].values, rms_by_field),
            "correlation": measures.scores(settings, forecasts)["correlation"],
            "height change": stack("region", REGIONS, lambda name: rms(change, REGIONS[name])),
            "size": measures.energy(settings, starts - starts.sel(scheme=CONTROL)),
            "cost": runs["cost"],
        }
    )


@experiment
def corrections(settings: Settings) -> xr.Dataset:
    """Score `pu1997a.corrected_forecasts`, by "day" and "scheme".

    Of the correction: its RMS "height change", how "alike" the last two are, its "profile" by
    "kind", and its "cosine" with the one needed. After a day: the RMS "height error", that in a
    "section" at 40°N, and the share of it that is "worse". By "lead": the anomaly "correlation",
    the station "misfit" and "bias", the "angle" to the change needed, and the "perceived" and
    "true" energy of the error. On day 5: the tropical "wind" error. And the true error that is left
    by "half" the quasi-inverse, or if it is to "drop" dissipation.
    """
    settings = settings.independent()
    forecasts = pu1997a.corrected_forecasts(settings)["forecast"]
    control = forecasts.sel(scheme=CONTROL)
    done = (forecasts - control).drop_sel(scheme=CONTROL)
    made, later = done.sel(lead=0), done.sel(lead=slice(1, 5))
    needed = observed.verifying(settings, control, "truth") - control
    lacking = (observed.verifying(settings, control) - control).sel(lead=later["lead"])

    def left(increment: xr.DataArray) -> xr.DataArray:
        start = control.sel(lead=0)
        return measures.error(settings, start + increment) / measures.error(settings, start)

    def tropical_wind(pressure: int) -> xr.DataArray:
        scores = measures.scores(settings, forecasts.sel(lead=5), pressure=pressure)
        return scores["wind_rms"].sel(region="tropics")

    dropped = sweep("day", settings.case_days, partial(_without_dissipation, settings.world))
    fit = pu1997a.station_fit(settings, forecasts.sel(lead=[0, 1]))
    return gathered(
        {
            "correlation": measures.scores(settings, forecasts)["correlation"],
            **_height_scores(settings, forecasts),
            "wind": stack("hPa", [850, 200], tropical_wind),
            "profile": stack(
                "kind", ["kinetic", "total"], partial(measures.profiles, settings, made)
            ),
            "misfit": fit["rms"],
            "bias": fit["bias"],
            "angle": np.degrees(np.arccos(measures.cosine(settings, later, lacking))),
            "perceived": measures.error(settings, forecasts, "analysis"),
            "true": measures.error(settings, forecasts),
            "cosine": measures.cosine(settings, made, needed.sel(lead=0)),
            "half": left(made.sel(scheme=INVERSE) / 2),
            "drop": left(dropped["increment"]),
        }
    )


def _height_scores(settings: Settings, forecasts: xr.DataArray) -> dict[str, xr.DataArray]:
    start = measures.fields(settings, forecasts.sel(lead=0), 500)["height"]
    change = start - start.sel(scheme=CONTROL)
    errors = measures.height_error(settings, forecasts.sel(lead=1), range(100, 1000, 100))
    section, plane = errors.sel(latitude=40, method="nearest"), ["longitude", "pressure"]
    size = (section**2).mean(plane) ** 0.5
    allowed = abs(section.sel(scheme=CONTROL)) + size.sel(scheme=CONTROL) / 2
    return {
        "height change": rms(change),
        "alike": anomaly_correlation(change.sel(scheme=FIVE), change.sel(scheme=INVERSE), 0),
        "height error": rms(errors.sel(pressure=500)),
        "section": size,
        "worse": (abs(section) > allowed).mean(plane),
    }


@cached
def _without_dissipation(settings: Settings, day: int) -> xr.Dataset:
    correction = observed.sensitivity(settings, day, [24]).quasi_inverse("drop")
    return xr.Dataset({"increment": ("entry", correction.increment)})


@experiment
def solvers(settings: Settings) -> xr.Dataset:
    """Return `pu1997a.solver_race` in four cases."""
    settings = settings.independent()
    return pu1997a.solver_race(settings, settings.case_days[:4])
