"""The analysis cycle, repeated from a corrected analysis."""

from collections.abc import Iterable
from dataclasses import replace

import xarray as xr

from qilib.cache import cached
from qilib.experiments import measures, observed, pu1997a, pu1997b
from qilib.experiments.observed import Settings
from qilib.experiments.scored.declaring import experiment, gathered
from qilib.experiments.scored.hindsight import CONTROL, INVERSE, ONE
from qilib.experiments.scored.weighting import WINDS
from qilib.experiments.sweeps import stack, sweep
from qilib.methods.globe.scores import rms
from qilib.models.atmosphere.regions import Region

UNITED_STATES = Region(20, 60, 225, 295)
TESTS = tuple(pu1997b.CONFIGURATIONS)
TRIAL_DAYS = 15  # in a row, as in the paper


def _skill(settings: Settings, forecasts: xr.DataArray, pressure: float = 500) -> xr.DataArray:
    scores = measures.scores(settings, forecasts, pressure=pressure)
    return scores["correlation"].sel(region=["north", "south"])


def _corrected(settings: Settings, scheme: str, hours: int = 24) -> xr.DataArray:
    runs = pu1997a.corrected_forecasts(settings, [scheme], hours)
    return runs["forecast"].squeeze("scheme", drop=True)


@experiment
def iterated_once(settings: Settings) -> xr.Dataset:
    """Repeat the last two days with the adjoint, or the last with the quasi-inverse.

    By "estimate" and the "day" of the old analysis: the anomaly correlation of four "rivals" for
    its fifth day; the "correlation" from each new "start", by "lead"; and the iterated forecast's
    "true" error over the control's. For the quasi-inverse, its "size" beside the analysis error,
    and the share of the perceived error "left".
    """
    settings = settings.independent()
    methods, plain = {"adjoint": (ONE, 2), INVERSE: (INVERSE, 1)}, _corrected(settings, CONTROL)

    def score(method: str) -> xr.Dataset:
        scheme, wait = methods[method]
        later = replace(settings, first_day=settings.first_day + wait)
        runs = {CONTROL: _corrected(later, CONTROL)}
        runs["iterated"] = pu1997b.one_off_forecasts(later, 24 * wait, scheme)["forecast"]
        new, days = stack("start", runs, runs.__getitem__), {"day": plain["day"]}
        skill, true = (
            score(settings, new).assign_coords(days) for score in (_skill, measures.error)
        )
        rivals = {
            "old": _skill(settings, plain.sel(lead=5)),
            "corrected": _skill(settings, _corrected(settings, scheme, 24 * wait).sel(lead=5)),
            "latest": skill.sel(start=CONTROL, lead=5 - wait),
            "iterated": skill.sel(start="iterated", lead=5 - wait),
        }
        four = gathered(rivals).to_dataarray("forecast").assign_attrs(skill.attrs)
        return gathered({"rivals": four, "correlation": skill, "true": true[1] / true[0]})

    mended = _corrected(settings, INVERSE)
    size = measures.energy(settings, mended - plain) / measures.error(settings, plain)
    after, before = (
        measures.error(settings, run.sel(lead=1), "analysis") for run in (mended, plain)
    )
    return stack("estimate", methods, score).merge(
        gathered({"size": size.sel(lead=0), "left": after / before})
    )


def daily_forecasts(settings: Settings, tests: Iterable[str] = TESTS) -> xr.DataArray:
    """Return the control's and `pu1997b.continuous_forecasts`, in at least a third of the cases."""
    fewer = settings._affordable(max(5, settings.independent().cases // 3))
    runs = pu1997a.corrected_forecasts(fewer, [CONTROL]), pu1997b.continuous_forecasts(fewer, tests)
    return xr.concat([run["forecast"] for run in runs], "scheme").transpose("scheme", ...)


@experiment
def iterated_daily(settings: Settings) -> xr.Dataset:
    """Score `daily_forecasts` by "scheme" and "day".

    Returns the anomaly "correlation" by "hPa", "region" and "lead"; the energy of the "true" error
    by "lead"; and the RMS height error on day 5 over the "United States".
    """
    return _daily_scores(settings, daily_forecasts(settings))


def _daily_scores(settings: Settings, forecasts: xr.DataArray) -> xr.Dataset:
    error = measures.height_error(settings, forecasts.sel(lead=5))
    return gathered(
        {
            "correlation": stack("hPa", [1000, 500], lambda p: _skill(settings, forecasts, p)),
            "true": measures.error(settings, forecasts),
            "United States": rms(error, UNITED_STATES),
        }
    )


@experiment
def whole_trials(settings: Settings) -> xr.Dataset:
    """Run the paper's whole trial for each case, from the control. If thrifty, run two of two days.

    Returns the fifth day's anomaly "correlation" by "trial", "scheme", "region" and the "day" of
    the trial. The schemes are the control, the daily tests, and a "one-off" repeat of two days.
    """
    trials, length = (2, 2) if settings.thrifty else (settings.cases, TRIAL_DAYS)
    days = max(settings.days, settings.first_day + trials * length + 6)
    first = replace(settings, days=days, spacing=1, cases=length)

    def trial(number: int) -> xr.Dataset:
        return _trial(replace(first, first_day=first.first_day + number * length))

    observed.control(first)  # here, so that the workers do not each make it
    return sweep("trial", range(trials), trial)


@cached
def _trial(settings: Settings) -> xr.Dataset:
    daily = pu1997b.continuous_forecasts(settings)["forecast"]
    runs = {CONTROL: _corrected(settings, CONTROL)}
    runs |= {test: daily.sel(scheme=test, drop=True) for test in TESTS}
    runs["one-off"] = pu1997b.one_off_forecasts(settings, 48, ONE)["forecast"]
    skill = stack("scheme", runs, lambda name: _skill(settings, runs[name].sel(lead=5)))
    return gathered({"correlation": skill.assign_coords(day=range(1, settings.cases + 1))})


def _neglectful(settings: Settings) -> Settings:
    return replace(settings, calibrated=False, background_wind=min(WINDS))


@experiment
def once_with_narrow_b(settings: Settings) -> xr.Dataset:
    """Return `iterated_once` on the same weather, if the analysis neglects its observations."""
    return iterated_once(_neglectful(settings))


@experiment
def daily_with_narrow_b(settings: Settings) -> xr.Dataset:
    """Return `iterated_daily` for the analysis of `once_with_narrow_b`, in test 2 alone."""
    narrow = _neglectful(settings)
    return _daily_scores(narrow, daily_forecasts(narrow, ["test 2"]))


@experiment
def trials_with_narrow_b(settings: Settings) -> xr.Dataset:
    """Return `whole_trials` on the same weather, for the analysis of `once_with_narrow_b`."""
    return whole_trials(_neglectful(settings))
