"""The backward run as a smoother: on Lorenz 96, and regularised on the atmosphere."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from qilib.cache import cached
from qilib.experiments import measures, observed, pu1997a, smoothing
from qilib.experiments.observed import CYCLES_A_DAY
from qilib.experiments.scored.declaring import experiment, gathered
from qilib.experiments.sweeps import stack, sweep
from qilib.methods.cycling.cycles import assimilate
from qilib.methods.cycling.filters import ThreeDVar
from qilib.methods.observing.networks import Network
from qilib.methods.tracing.regularising import regularising_weights
from qilib.models.lorenz import Lorenz96


@experiment
def conditions(settings: smoothing.Settings) -> xr.Dataset:
    """Return `smoothing.corrections` "by lag"; and after a day, "by kick" and "by gain" k."""

    def after_a_day(**changes: float) -> xr.DataArray:
        return smoothing.corrections(replace(settings, **changes), [4]).sel(lag=4)  # type: ignore[arg-type]

    return gathered(
        {
            "by lag": smoothing.corrections(settings, [1, 2, 4, 8]),
            "by kick": stack("kick", [0.03, 0.1, 0.3, 1], lambda q: after_a_day(model_error=q)),
            "by gain": stack("k", [0.15, 0.2, 0.3, 0.6], lambda k: after_a_day(gain=k)),
        }
    )


@experiment
def best_factors(settings: smoothing.Settings) -> xr.Dataset:
    """Correct each analysis by running the next one backward, by "replicate" and "filter".

    Returns the analysis "error" over the observations', and the multiple of the correction that
    best fits the observations, "α0", or the truth, "true factor".
    """
    longer = replace(settings, cases=10 * settings.cases // 3)
    return sweep("replicate", range(settings.replicates), partial(_best_factors, longer))


@cached
def _best_factors(settings: smoothing.Settings, seed: int) -> xr.Dataset:
    model, run, error = Lorenz96(), smoothing.twin(settings, seed), settings.error
    cycles = {}
    for k in (0.12, 0.15, 0.2, 0.3, 0.6):
        system = model, Network(error=error), ThreeDVar(k / (1 - k) * error**2)
        cycles[f"3D-Var, K = {k}"] = assimilate(
            *system, run["analysis"][0], run["observations"][1:]
        )
    cycles["Kalman filter"] = run["analysis"].values

    def score(name: str) -> xr.Dataset:
        old, new = cycles[name][smoothing.SPIN_UP : -1], cycles[name][smoothing.SPIN_UP + 1 :]
        truth, y = (run[kind].values[-len(old) - 1 : -1] for kind in ("truth", "observations"))
        correction = model.backcast(new, 1, "exact") - old
        alpha, true = (
            np.sum(correction * (aim - old)) / np.sum(correction**2) for aim in (y, truth)
        )
        return xr.Dataset({"error": np.std(old - truth) / error, "α0": alpha, "true factor": true})

    return stack("filter", cycles, score)


@experiment
def regularised(settings: observed.Settings) -> xr.Dataset:
    """Fit weights on the days of the first four cases, and try them on the other cases.

    Returns the true initial error "left" and the "integrations", by "day" and "scheme"; and the
    "one weight" and "two weights", by "term".
    """
    settings = settings.independent()
    spent = min(4, settings.cases - 1)
    test = replace(settings, first_day=settings.case_days[spent], cases=settings.cases - spent)
    weights = _weights(settings.world, range(settings.first_day, test.first_day - 4, 3))
    usual = pu1997a.corrected_forecasts(test).sel(lead=0)
    ours = sweep("day", test.case_days, partial(_regularised, settings.world, weights))
    runs = xr.concat(
        [usual, ours.assign_coords(lead=usual["lead"])],
        "scheme",
        coords="minimal",
        compat="override",
    )
    error = measures.error(settings, runs["forecast"])
    left = error / error.sel(scheme="control")
    return gathered({"left": left, "integrations": runs["integrations"], **weights})


@cached
def _weights(settings: observed.Settings, days: range) -> xr.Dataset:
    system = settings.model, settings.network, settings.method, observed.control(settings)
    fit = partial(regularising_weights, *system, [CYCLES_A_DAY * day for day in days], CYCLES_A_DAY)
    weights = {"one weight": ("term", [*fit(), 0]), "two weights": ("term", fit(adjoint=True))}
    return xr.Dataset(weights, {"term": ["quasi-inverse", "adjoint"]})


@cached
def _regularised(settings: observed.Settings, weights: xr.Dataset, day: int) -> xr.Dataset:
    case, x = observed.sensitivity(settings, day, [24]), observed.state(settings, day)
    found = [case.regularised(np.trim_zeros(given.values, "b")) for given in weights.values()]
    variables = {
        "forecast": (("scheme", "entry"), [x + one.increment for one in found]),
        "integrations": ("scheme", [one.integrations for one in found]),
    }
    return xr.Dataset(variables, {"scheme": [f"regularised, {name}" for name in weights]})
