"""How good the linear models are, on perturbations that are known."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr

from qilib.cache import cached
from qilib.checks import Array
from qilib.experiments.scored.declaring import experiment, gathered
from qilib.experiments.sweeps import stack, sweep
from qilib.experiments.weather import Settings, bred_cases
from qilib.linear.propagator import Propagator
from qilib.linear.stepping import Dissipation
from qilib.methods.globe.scores import anomaly_correlation, rms
from qilib.models.atmosphere.energy import Kind
from qilib.models.atmosphere.model import Atmosphere
from qilib.models.atmosphere.moist import MoistAtmosphere
from qilib.models.atmosphere.physics import Physics, boundary_layer
from qilib.models.atmosphere.regions import Region

SIMPLE = Physics(relaxation=0)
MIXING = 10.0  # m²/s: a usual eddy diffusivity for the boundary layer
NCEP_LEVELS = 28  # with few levels, the lowest is a whole boundary layer
LONG_WAVES = 20  # the truncation at which NCEP scored its forecasts
AMPLITUDES, DAYS = np.array([0.01, 0.1, 1.0, 3.0]), [1, 2, 3, 5]


def each_case(
    settings: Settings, score: Callable[[Any, Array, Array, int], xr.Dataset], most: int = 0
) -> xr.Dataset:
    """Score the model, state, bred vector and number of each case, or of the first ``most``."""
    cases, model = bred_cases(settings), replace(settings.model, linear_physics=SIMPLE)
    x, dx = cases["state"].values, cases["perturbation"].values
    return sweep("case", range(len(x))[: most or None], lambda n: score(model, x[n], dx[n], n))


def _difference(model: Atmosphere, x: Array, dx: Array) -> Array:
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


@experiment
def simple_physics(settings: Settings) -> xr.Dataset:
    """Score one-day runs with less physics, along "case".

    Returns the forecast's "kinetic" energy by "physics" and "sigma", with `NCEP_LEVELS`; and the
    "correlation" and ratio of "amplitude" of the linear perturbation without heating and the
    nonlinear one, by "field".
    """
    return each_case(settings, with_less_physics).transpose("physics", ...)


def _with_thin_layers(model: Atmosphere, x: Array) -> tuple[Atmosphere, Array, float]:
    """Return a model and state of `NCEP_LEVELS`, and the surface drag that matches its friction."""
    thin = replace(model, levels=NCEP_LEVELS, precision="single")
    sigma = thin._layout.sigma
    fields = model.to_xarray(x).interp(sigma=sigma, kwargs={"fill_value": "extrapolate"})
    return thin, thin.from_sigma_levels(fields), float(boundary_layer(sigma).sum())


@cached
def with_less_physics(model: Atmosphere, x: Array, dx: Array, case: int) -> xr.Dataset:
    """Return one case of `simple_physics`."""
    (thin, start, whole), day = _with_thin_layers(model, x), model.steps(days=1)
    dragged = replace(Physics.none(), surface_drag=whole)
    smoothed = replace(dragged, hyperdiffusion=None)
    physics = {"no physics": Physics.none(), "surface drag": dragged}
    physics["and horizontal diffusion"] = smoothed
    physics["and vertical diffusion"] = replace(smoothed, vertical_diffusion=MIXING)
    physics["full physics"] = model.physics

    def kinetic(name: str) -> xr.DataArray:
        own = replace(thin, physics=physics[name])
        if isinstance(own, MoistAtmosphere) and name != "full physics":
            own = own.dry
        return own.energy_profile(own.forecast(own.from_model(thin, start), day), "kinetic")

    alike = likeness(model, model.linearize(x, day) @ dx, _difference(model, x, dx))
    return alike.assign(kinetic=stack("physics", physics, kinetic))


def with_mixing(settings: Settings, diffusivity: float, most: int = 0, **more: Any) -> xr.DataArray:
    """Return the full physics' "kinetic" of `simple_physics`, if its friction is a diffusion.

    It then has the surface drag and a ``diffusivity``, in m²/s. ``more`` changes the model.
    """

    def score(model: Atmosphere, x: Array, dx: Array, case: int) -> xr.Dataset:
        thin, start, whole = _with_thin_layers(model, x)
        physics = replace(model.physics, drag=0, surface_drag=whole, vertical_diffusion=diffusivity)
        end = replace(thin, physics=physics, **more).forecast(start, model.steps(days=1))
        return xr.Dataset({"kinetic": thin.energy_profile(end, "kinetic")})

    return each_case(settings, score, most)["kinetic"]


@experiment
def linear_range(settings: Settings) -> xr.Dataset:
    """Return the "relative error" in four cases, by "linear" model, "day" and "amplitude"."""
    return each_case(settings, _linear_range, most=4)


@cached
def _linear_range(model: Atmosphere, x: Array, dx: Array, case: int) -> xr.Dataset:
    day, exact = model.steps(days=1), replace(model, linear_physics=None)
    coarse = replace(exact, linear_truncation=2 * model.truncation // 3)
    models = {"exact tangent": exact, "no heating": model, "coarser": coarse}
    runs = model.trajectory(x + np.outer([0, *AMPLITUDES], dx), 5 * day, every=day)[DAYS]
    actual, steps = runs[:, 1:] - runs[:, :1], day * np.array(DAYS)
    linear = np.array([one.linearize(x, 5 * day).at_steps(dx, steps) for one in models.values()])
    error = model.energy(actual - AMPLITUDES[:, None] * linear[:, :, None]) / model.energy(actual)
    labels = {"linear": list(models), "day": DAYS, "amplitude": AMPLITUDES}
    return xr.Dataset({"relative error": xr.DataArray(np.sqrt(error), labels)})


@experiment
def recovery(settings: Settings) -> xr.Dataset:
    """Run a one-day difference backward and then forward again, along "case".

    Returns the "correlation" and ratio of "amplitude" with the truth, by "stage" and "field", where
    the last stage is the start's `LONG_WAVES`; the "round trip" error by "size", "norm" and
    "sigma", and its "overall" total; the share of the initial energy "lost", and of that in "short"
    waves; and the energy over the true one without friction, "forward" and "backward".
    """
    return each_case(settings, _recovery)


@experiment
def large_recovery(settings: Settings) -> xr.Dataset:
    """Return `recovery` for perturbations three times as large, as an analysis's errors are."""
    return each_case(settings, lambda model, x, dx, case: _recovery(model, x, 3 * dx, case))


@cached
def _recovery(model: Atmosphere, x: Array, dx: Array, case: int) -> xr.Dataset:
    day, energy = model.steps(days=1), model.energy
    run, sizes = model.linearize(x, day), {"full size": 1, "a tenth": 0.1}
    trips = {}
    for name, size in sizes.items():
        e = _difference(model, x, size * dx)
        recovered = run.quasi_inverse() @ e
        trips[name] = recovered, run @ recovered, e

    def profile(size: str, kind: Kind) -> xr.DataArray:
        _, returned, e = trips[size]
        return model.energy_profile(returned - e, kind) / model.energy_profile(e, kind)

    recovered, returned, e = trips["full size"]
    pairs: dict[str, tuple] = {"start": (recovered, dx), "end": (returned, e)}
    wrong = recovered - dx
    long = replace(model, truncation=min(LONG_WAVES, model.truncation))
    pairs["start, long waves"] = tuple(
        model.from_model(long, long.from_model(model, [recovered, dx]))
    )
    planetary = replace(model, truncation=2 * model.truncation // 3)
    bare = replace(model, linear_physics=Physics.none()).linearize(x, day)
    return stack("stage", pairs, lambda stage: likeness(model, *pairs[stage])).assign(
        {
            "round trip": stack(
                "size",
                sizes,
                lambda size: stack("norm", ["kinetic", "total"], partial(profile, size)),
            ),
            "overall": energy(returned - e) / energy(e),
            "lost": energy(wrong) / energy(dx),
            "short": 1 - planetary.energy(planetary.from_model(model, wrong)) / energy(wrong),
            "forward": energy(bare @ dx) / energy(e),
            "backward": energy(bare.quasi_inverse() @ e) / energy(dx),
        }
    )


@experiment
def treatments(settings: Settings) -> xr.Dataset:
    """Return the share of the initial energy that each "treatment" of dissipation misses.

    The "miss" is along "case", "noise" and "sigma". With "linear input" it is summed over σ.
    """
    return each_case(settings, _treatments)


@cached
def _treatments(model: Atmosphere, x: Array, dx: Array, case: int) -> xr.Dataset:
    run, e = model.linearize(x, model.steps(days=1)), _difference(model, x, dx)
    white = model.norm.inverse_root @ np.random.default_rng(case).standard_normal(model.size)

    def miss(given: Array, treatment: Dissipation) -> xr.DataArray:
        return model.energy_profile(run.quasi_inverse(treatment) @ given - dx) / model.energy(dx)

    def with_noise(noise: float) -> xr.DataArray:
        noisy = e + white * np.sqrt(noise * model.energy(e) / model.energy(white))
        return stack("treatment", ["flip", "drop", "selective", "exact"], partial(miss, noisy))

    linear = stack("treatment", ["flip", "exact"], partial(miss, run @ dx)).mean("sigma")
    return gathered({"miss": stack("noise", [0, 0.1], with_noise), "linear input": linear})


@experiment
def losses(settings: Settings) -> xr.Dataset:
    """Recover a linear perturbation under one "dissipation" at a time, in four cases.

    Returns the share of its energy that is "missed", and the share of that which "survives" a day.
    Also what is missed if the dissipation acts only on the way "forward", or only "backward".
    """
    return each_case(settings, _losses, most=4)


@cached
def _losses(model: Atmosphere, x: Array, dx: Array, case: int) -> xr.Dataset:
    dissipations = {
        "none": Physics.none(),
        "drag and mixing": replace(SIMPLE, hyperdiffusion=0),
        "diffusion": replace(Physics.none(), hyperdiffusion=model.physics.hyperdiffusion),
    }

    @cache
    def along(name: str) -> Propagator:
        return replace(model, linear_physics=dissipations[name]).linearize(x, model.steps(days=1))

    def score(name: str) -> xr.Dataset:
        run, free = along(name), along("none")
        damped, back = run @ dx, run.quasi_inverse()
        miss = back @ damped - dx
        misses = {"missed": miss, "forward": free.quasi_inverse() @ damped - dx}
        misses["backward"] = back @ (free @ dx) - dx
        shares = {key: model.energy(one) / model.energy(dx) for key, one in misses.items()}
        return xr.Dataset(shares | {"survives": model.energy(run @ miss) / model.energy(miss)})

    return stack("dissipation", dissipations, score)
