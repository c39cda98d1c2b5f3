"""Klinker, Rabier and Gelaro: key analysis errors, from a few steps of minimisation.

Every cost is the total energy of the two-day error north of 30°N, unless it says otherwise.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import product

import numpy as np
import xarray as xr

from qilib import checks
from qilib.cache import cached
from qilib.checks import Array
from qilib.experiments import observed
from qilib.experiments.observed import Settings
from qilib.experiments.sweeps import stack, sweep
from qilib.methods.cycling.cycles import assimilate
from qilib.methods.tracing.sensitivity import Sensitivity
from qilib.models.atmosphere.constants import DAY, GRAVITY, KAPPA, ROTATION
from qilib.models.atmosphere.model import Atmosphere
from qilib.models.atmosphere.regions import Region

__all__ = [
    "NORTH",
    "WAITING_HOURS",
    "eady_index",
    "gradients",
    "key_errors",
    "known_error",
    "lagged_forecasts",
    "observation_parabola",
    "problem",
    "resolution_forecasts",
]

NORTH = Region(30, 90)
# How long after the initial time each cost can be computed.
WAITING_HOURS = {"J48": 48, "J24": 24, "J48/24": 24, "J48/36": 12}
MILDLY = 5 / 6  # of the truncation, in a simplified model that is still a good one


def problem(
    settings: Settings, day: int, cost: str = "J48", model: Atmosphere | None = None
) -> Sensitivity:
    """Return one of the four costs of `WAITING_HOURS`, for the forecast from ``day``."""
    model, wait = model or settings.model, WAITING_HOURS[cost]
    lead = 24 if cost == "J24" else 48
    verifying = model.forecast(
        observed.state(settings, day + wait / 24), model.steps(hours=lead - wait)
    )
    later = {model.steps(hours=lead): verifying}
    return Sensitivity(
        model, observed.state(settings, day), later, norm=model.energy_norm(region=NORTH)
    )


def gradients(settings: Settings, model: Atmosphere | None = None) -> xr.Dataset:
    """Return the energy "gradient" and the two-day "error" along "day" and "entry".

    A ``model`` takes the place of the settings' own, for instance to give it another adjoint.
    """
    chosen = model or settings.fast_model
    return sweep("day", settings.case_days, lambda day: _gradient(settings.world, day, chosen))


@cached
def _gradient(settings: Settings, day: int, model: Atmosphere) -> xr.Dataset:
    case = problem(settings, day, model=model)
    return xr.Dataset({"gradient": ("entry", case.gradient()), "error": ("entry", case.errors[0])})


def eady_index(model: Atmosphere, x: Array) -> xr.DataArray:
    """Return 0.31 f ‖∂v/∂z‖ / N between 850 and 300 hPa, in day⁻¹, for one state."""
    fields = model.to_pressure_levels(x, [850, 300])
    fields["theta"] = np.log(fields["temperature"] * fields["pressure"] ** -KAPPA)
    change = fields.isel(pressure=1) - fields.isel(pressure=0)
    buoyancy = (GRAVITY * change["theta"] / change["height"]) ** 0.5
    shear = (change["u"] ** 2 + change["v"] ** 2) ** 0.5 / change["height"]
    coriolis = 2 * ROTATION * abs(np.sin(np.radians(fields["latitude"])))
    index = (0.31 * DAY * shear / buoyancy * coriolis).drop_attrs(deep=False)
    return index.rename("Eady index").assign_attrs(units="day⁻¹")


def key_errors(settings: Settings, days: Iterable[int]) -> xr.Dataset:
    """Minimise the cost for ten iterations from each day.

    Returns the "increment" along "iteration", and the six-day "forecast" along "scheme": from the
    control, some of those increments, minus the third, and the scaled enstrophy gradient.
    """
    return sweep("day", days, lambda day: _key_errors(settings.world, day))


@cached
def _key_errors(settings: Settings, day: int) -> xr.Dataset:
    case, x = problem(settings, day, model=settings.fast_model), observed.state(settings, day)
    steps = np.array([step.increment for step in case.conjugate_gradients(10)])
    enstrophy = case.conjugate_gradients(1, inner=settings.model.energy_norm("enstrophy-like"))
    starts = {"control": steps[0], "enstrophy": enstrophy[1].increment, "1 iteration": steps[1]}
    starts |= {f"{n} iterations": steps[n] for n in (3, 5, 10)} | {"minus 3 iterations": -steps[3]}
    forecast = stack(
        "scheme", starts, lambda name: observed.forecast(settings, x + starts[name], day, 6)
    )
    return xr.Dataset(
        {"forecast": forecast, "increment": (("iteration", "entry"), steps)},
        {"iteration": range(11)},
    )


def observation_parabola(settings: Settings, day: int, increment: Array) -> xr.Dataset:
    """Describe Jₒ(α), the fit of the analysis plus α × ``increment`` to that time's observations.

    Returns Jₒ "at 0" and "at 1", the best "α0", and its standard deviation "σ0".
    """
    stations, error = settings.stations, np.asarray(settings.network.error)
    misfit = (
        stations @ observed.state(settings, day) - observed.state(settings, day, "observations")
    ) / error
    seen = stations @ increment / error
    return xr.Dataset(
        {
            "at 0": misfit @ misfit,
            "at 1": (misfit + seen) @ (misfit + seen),
            "α0": -(seen @ misfit) / (seen @ seen),
            "σ0": (seen @ seen) ** -0.5,
        }
    )


def _coarse(settings: Settings, share: float = MILDLY) -> Atmosphere:
    """Return the simplified model: a share of the truncation, and no heating."""
    physics = replace(settings.model.physics, relaxation=0)
    truncation = max(round(settings.truncation * share), 5)
    return replace(settings.model, truncation=truncation, physics=physics)


def _with_coarse_linear_model(settings: Settings, share: float = MILDLY) -> Atmosphere:
    coarse = _coarse(settings, share)
    return replace(
        settings.fast_model, linear_physics=coarse.physics, linear_truncation=coarse.truncation
    )


def known_error(
    settings: Settings,
    days: Iterable[int],
    *,
    growing: bool = False,
    iterations: Iterable[int] = (3, 30, 60),
    shares: Mapping[str, float] | None = None,
) -> xr.Dataset:
    """Make an analysis error by withholding one wind report over the Pacific, and try to find it.

    The report is that near 300 hPa from the station nearest 40°N, 180°E. With ``growing`` it is
    the one, from the three nearest stations and from σ = 0.25 to 0.7, whose effect grows most.

    Returns the "initial" error and the two-day "error" that the "linear" model "same" or
    "simplified" would itself make of it; and the "estimate" of the initial error from the full
    model's two-day error, with its "integrations", by "scheme": each number of adjoint
    ``iterations``, the quasi-inverse, and four Krylov steps. The cost is global.

    The simplified model has no heating, and five sixths of the truncation. To try others in its
    place, give each a name and its share of the truncation in ``shares``.
    """
    counts = [checks.integer("iterations", n) for n in iterations]
    shares = {"simplified": MILDLY} if shares is None else dict(shares)
    if "same" in shares or any(checks.positive("shares", n) > 1 for n in shares.values()):
        raise ValueError(f"shares must be at most 1, and none may be called 'same', not {shares}")
    return sweep(
        "day", days, lambda day: _known_error(settings.world, day, growing, counts, shares)
    )


@cached
def _planted(settings: Settings, day: int, growing: bool) -> xr.Dataset:
    """Return the "analyses" with and without the report."""
    model, stations, sigma = settings.model, settings.stations, settings.model._layout.sigma
    nearest = np.argsort((stations.latitude - 40) ** 2 + (0.77 * (stations.longitude - 180)) ** 2)
    exact, before = replace(settings.method, tolerance=1e-6), observed.state(settings, day - 0.25)
    values = observed.state(settings, day, "observations").reshape(stations.latitude.size, -1)

    def analysis(*withheld: tuple) -> Array:
        kept = values.copy()
        for station, level in withheld:
            kept[station, [model._layout.u[level], model._layout.v[level]]] = np.nan
        return assimilate(model, settings.network, exact, before, kept.reshape(1, -1))[0]

    true = analysis()
    if growing:
        reports = product(nearest[:3], np.flatnonzero((sigma > 0.25) & (sigma < 0.7)))
        starts = np.array([true, *map(analysis, reports)])
        ends = settings.fast_model.forecast(starts, model.steps(days=2))
        growth = model.energy(ends[1:] - ends[0]) / model.energy(starts[1:] - true)
        flawed = starts[1 + growth.argmax()]
    else:
        flawed = analysis((nearest[0], int(0.3 * model.levels)))
    return xr.Dataset({"analyses": (("which", "entry"), [true, flawed])})


@cached
def _known_error(
    settings: Settings, day: int, growing: bool, iterations: list[int], shares: dict[str, float]
) -> xr.Dataset:
    model = replace(settings.fast_model, linear_physics=None)
    true, flawed = _planted(settings, day, growing)["analyses"].values
    steps = model.steps(days=2)
    verifying = {steps: model.forecast(true, steps)}

    def recover(name: str) -> xr.Dataset:
        if name == "same":
            case = Sensitivity(model, flawed, verifying)
            error = case.errors[0]
        else:
            case = Sensitivity(_with_coarse_linear_model(settings, shares[name]), flawed, verifying)
            own = _coarse(settings, shares[name])
            ends = own.forecast(own.from_model(model, [flawed, true]), steps)
            error = model.from_model(own, ends[0] - ends[1])
        descent = case.conjugate_gradients(max(iterations))
        found = {f"{n} iterations": descent[n] for n in iterations}
        found |= {"quasi-inverse": case.quasi_inverse(), "4 Krylov steps": case.krylov(4)[4]}
        return xr.Dataset(
            {
                "error": ("entry", error),
                "estimate": (("scheme", "entry"), [-step.increment for step in found.values()]),
                "integrations": ("scheme", [step.integrations for step in found.values()]),
            },
            {"scheme": list(found)},
        )

    return stack("linear", ["same", *shares], recover).assign(initial=("entry", flawed - true))


def resolution_forecasts(
    settings: Settings, days: Iterable[int], *, share: float = MILDLY
) -> xr.Dataset:
    """Run one coarse three-iteration increment in the full model and in a coarser one.

    The coarser one has a ``share`` of the truncation, by default five sixths. Returns the
    "forecast" along "day", "resolution", "scheme", "lead" and "entry".
    """
    if checks.positive("share", share) > 1:
        raise ValueError(f"share must be at most 1, not {share}")
    return sweep("day", days, lambda day: _resolutions(settings.world, day, share))


@cached
def _resolutions(settings: Settings, day: int, share: float) -> xr.Dataset:
    case = problem(settings, day, model=_with_coarse_linear_model(settings, share))
    fine = settings.fast_model
    x = observed.state(settings, day)
    starts = {"control": x, "corrected": x + case.conjugate_gradients(3)[3].increment}
    models = {"coarse": replace(fine, truncation=_coarse(settings, share).truncation), "fine": fine}

    def run(resolution: str) -> xr.DataArray:
        return stack(
            "scheme",
            starts,
            lambda name: observed.forecast(settings, starts[name], day, model=models[resolution]),
        )

    return xr.Dataset({"forecast": stack("resolution", models, run)})


def lagged_forecasts(settings: Settings) -> xr.Dataset:
    """Return the "forecast" after three iterations on each cost, along "day" and "scheme".

    As in the paper, the increment of J48/36 is doubled.
    """
    return sweep("day", settings.case_days, lambda day: _lagged(settings.world, day))


@cached
def _lagged(settings: Settings, day: int) -> xr.Dataset:
    def run(cost: str) -> xr.DataArray:
        x = observed.state(settings, day)
        if cost != "control":
            case = problem(settings, day, cost, settings.fast_model)
            increment = case.conjugate_gradients(3)[3].increment
            x += 2 * increment if cost == "J48/36" else increment
        return observed.forecast(settings, x, day)

    return xr.Dataset({"forecast": stack("scheme", ["control", *WAITING_HOURS], run)})
