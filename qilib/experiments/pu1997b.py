"""Pu, Kalnay, Derber and Sela (1997): adjoint sensitivity, and the iterated analysis cycle."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import xarray as xr

from qilib import checks
from qilib.cache import cached
from qilib.experiments import observed
from qilib.experiments.observed import CYCLES_A_DAY, Settings
from qilib.experiments.pu1997a import ESTIMATES, Scheme
from qilib.experiments.sweeps import stack, sweep
from qilib.methods.tracing.iterated import iterated_cycle

__all__ = ["CONFIGURATIONS", "continuous_forecasts", "one_off_forecasts", "sensitivity_experiments"]

# The lead times, in hours, whose errors make up the cost.
CONFIGURATIONS = {"test 1": (24,), "test 2": (48,), "test 3": (24, 36, 48), "test 4": (36, 48)}
EVERY_SIX_HOURS = range(6, 49, 6)


def sensitivity_experiments(settings: Settings, days: Iterable[int]) -> xr.Dataset:
    """Run the experiments of the paper's section 4 from each day.

    Returns the 7-day "forecast" along "day", "scheme", "lead" and "entry", and experiment 3's
    "cost" J/J₀ along "iteration".
    """
    return sweep("day", days, lambda day: _sensitivity_experiments(settings.world, day))


@cached
def _sensitivity_experiments(settings: Settings, day: int) -> xr.Dataset:
    x = observed.state(settings, day)
    problem = partial(observed.sensitivity, settings, day, model=settings.fast_model)
    throughout = problem(EVERY_SIX_HOURS)
    steps = throughout.conjugate_gradients(10, nonlinear=True)
    increments = {
        "control": steps[0],
        "experiment 1": problem([24]).gradient_step(),
        "experiment 2": problem([48]).gradient_step(),
        "experiment 3": steps[1],
        "experiment 3, 10 iterations": steps[10],
    }
    forecast = stack(
        "scheme",
        increments,
        lambda name: observed.forecast(settings, x + increments[name].increment, day, 7),
    )
    cost = np.array([step.cost for step in steps]) / throughout.cost()
    return xr.Dataset({"forecast": forecast, "cost": ("iteration", cost)}, {"iteration": range(11)})


def one_off_forecasts(settings: Settings, hours: int, scheme: str) -> xr.Dataset:
    """Iterate the cycle once on each day, from the control, with one of `pu1997a.ESTIMATES`.

    Returns the 5-day "forecast" from the new analysis, along "day", "lead" and "entry".
    """
    estimate = ESTIMATES[checks.choice("scheme", scheme, ESTIMATES)]

    def case(day: int) -> xr.Dataset:
        return _iterated(settings.world, [day], (hours,), estimate).squeeze("day")

    return sweep("day", settings.case_days, case)


def continuous_forecasts(
    settings: Settings, tests: Iterable[str] = tuple(CONFIGURATIONS)
) -> xr.Dataset:
    """Iterate daily without returning to the control, in each of these `CONFIGURATIONS`.

    It runs on every day from the first case to the last, and forecasts from the cases. Returns the
    5-day "forecast" along "scheme", "day", "lead" and "entry".
    """
    hours = {name: CONFIGURATIONS[checks.choice("tests", name, CONFIGURATIONS)] for name in tests}
    estimate = ESTIMATES["adjoint, 1 iteration"]

    def run(name: str) -> xr.Dataset:
        return _iterated(settings.world, settings.case_days, hours[name], estimate)

    return sweep("scheme", hours, run)


@cached
def _iterated(
    settings: Settings, days: Iterable[int], hours: Iterable[int], estimate: Scheme
) -> xr.Dataset:
    leads = [hour * CYCLES_A_DAY / 24 for hour in hours]
    if any(lead % 1 for lead in leads):
        raise ValueError(f"hours must be multiples of {24 // CYCLES_A_DAY}, not {hours}")
    days = list(days)
    analyses = iterated_cycle(
        settings.fast_model,
        settings.network,
        settings.method,
        observed.control(settings),
        at=[CYCLES_A_DAY * day for day in range(days[0], days[-1] + 1)],
        leads=[int(lead) for lead in leads],
        estimate=estimate,
        continuous=True,
    )["analysis"]

    def forecast(day: int) -> xr.DataArray:
        return observed.forecast(settings, analyses.sel(cycle=CYCLES_A_DAY * day).values, day)

    return xr.Dataset({"forecast": stack("day", days, forecast)})
