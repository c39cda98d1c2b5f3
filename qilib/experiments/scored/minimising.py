"""Key analysis errors: what a few iterations find, and what they are worth."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.optimize import minimize

from qilib.cache import cached
from qilib.checks import Array
from qilib.experiments import klinker, measures, observed
from qilib.experiments.klinker import NORTH
from qilib.experiments.observed import Settings
from qilib.experiments.scored.declaring import experiment, gathered
from qilib.experiments.sweeps import stack, sweep
from qilib.linear.stepping import Dissipation
from qilib.methods.globe.scores import anomaly_correlation, area_mean, rms
from qilib.methods.tracing.sensitivity import Sensitivity
from qilib.methods.tracing.vectors import singular_vectors
from qilib.models.atmosphere.regions import Region

PACIFIC = Region(10, 75, 120, 280)
NEAR_THE_REPORT = Region(15, 65, 145, 215)
# Of the truncation. ECMWF's T63 kept 0.3 of its T213, and still resolved the storms.
SHARES = {"four fifths": 0.8, "half": 0.5, "three tenths": 0.3}
T63_OF_T106, HOLDS_STORMS = 63 / 106, 31  # the paper's share, and the least that it should leave


def krylov_filter(case: Sensitivity) -> xr.Dataset:
    """Score the first iterates of a small problem with one lead time.

    Returns the "fraction" of the inverse by "iterations" and singular value "σ"; the share of three
    L-BFGS steps "outside" the Krylov space; and the "gap" of three of ours from its best point.
    """
    size, e = case.errors.shape[1], case.errors[0]
    matrix, vectors = case.propagator @ np.eye(size), singular_vectors(case.propagator, size)
    steps = np.array([step.increment for step in case.conjugate_gradients(10)])
    fraction = steps @ vectors.initial.T / (vectors.initial @ np.linalg.solve(matrix, -e))
    powers = [np.linalg.matrix_power(matrix.T @ matrix, n) @ matrix.T @ e for n in range(3)]
    basis = np.linalg.qr(np.transpose(powers)).Q

    def cost(d: Array) -> tuple[float, Array]:
        return np.sum((e + matrix @ d) ** 2) / 2, matrix.T @ (e + matrix @ d)

    newton = minimize(cost, np.zeros(size), jac=True, method="L-BFGS-B", options={"maxiter": 3}).x
    return gathered(
        {
            "fraction": xr.DataArray(fraction, {"iterations": range(11), "σ": vectors.values}),
            "outside": np.linalg.norm(newton - basis @ (basis.T @ newton)) / np.linalg.norm(newton),
            "gap": np.abs(steps[3] - basis @ np.linalg.lstsq(matrix @ basis, -e)[0]).max(),
        }
    )


def _northern_skill(settings: Settings, forecasts: xr.DataArray) -> dict:
    return dict(measures.scores(settings, forecasts)[["correlation", "rms"]].sel(region="north"))


@experiment
def key_errors(settings: Settings) -> xr.Dataset:
    """Score `klinker.key_errors` in twelve cases or more, in the north, by "day".

    By "scheme" and "lead": the anomaly "correlation", the "rms" error and the "size" of the change
    in height. By "lead", the likeness of the changes: from the two "norms", from "three and ten"
    iterations, from the "twins", and to the one "needed". By "scheme", the observations' "α0",
    "σ0", "change in Jo" and "fresh α0", and the truth's "true α". And by "iteration", the
    share of the true error "left".
    """
    return _key_errors(settings._affordable(12))


@cached  # three chapters use these
def _key_errors(settings: Settings) -> xr.Dataset:
    runs = klinker.key_errors(settings, settings.case_days)
    forecasts = runs["forecast"]
    error = measures.height_error(settings, forecasts)
    change, starts = error - error.sel(scheme="control"), forecasts.sel(lead=0)
    _, enstrophy, one, three, _, ten, minus = change.transpose("scheme", ...)
    pairs = {"norms": (one, enstrophy), "three and ten": (three, ten), "twins": (three, -minus)}
    pairs["needed"] = (three, -error.sel(scheme="control"))
    increments = (starts - starts.sel(scheme="control")).isel(scheme=slice(1, -1))

    def fits(scheme: str) -> xr.Dataset:
        own = increments.sel(scheme=scheme)
        return stack("day", own["day"].values, lambda d: _fit(settings, d, own.sel(day=d).values))

    iterates = starts.sel(scheme="control") + runs["increment"]
    true = measures.error(settings, iterates, norm=settings.model.energy_norm(region=NORTH))
    return gathered(
        {
            **_northern_skill(settings, forecasts),
            "size": rms(change, NORTH),
            **{name: anomaly_correlation(*pair, 0, NORTH) for name, pair in pairs.items()},
            **stack("scheme", increments["scheme"].values, fits),
            "left": true / true.sel(iteration=0),
        }
    )


def _fit(settings: Settings, day: int, increment: Array) -> xr.Dataset:
    fit = klinker.observation_parabola(settings, day, increment)
    error = np.asarray(settings.network.error)
    truth = observed.state(settings, day, "truth")
    fresh = settings.network.observe(settings.model, truth, seed=int(day))
    misfit = (settings.stations @ observed.state(settings, day) - fresh) / error
    seen = settings.stations @ increment / error
    more = {"change in Jo": fit["at 1"] - fit["at 0"], "fresh α0": -(seen @ misfit) / (seen @ seen)}
    needed, model = truth - observed.state(settings, day), settings.model
    more["true α"] = model.norm.inner(needed, increment) / model.energy(increment)
    return fit[["α0", "σ0"]].assign(more)


def planted(
    settings: Settings, iterations: Iterable[int] = (3, 30), shares: Iterable[str] = tuple(SHARES)
) -> tuple[xr.Dataset, xr.Dataset]:
    """Return `klinker.known_error` in two cases or more, and streamfunctions at its level."""
    days, chosen = settings._affordable(2).case_days, {name: SHARES[name] for name in shares}
    known = klinker.known_error(settings, days, growing=True, iterations=iterations, shares=chosen)
    level = measures.profiles(settings, known["initial"], "kinetic").idxmax("sigma")

    def streamfunction(part: xr.DataArray) -> xr.DataArray:
        fields = settings.model.to_xarray(part.values, tuple(map(str, part.dims[:-1])))
        return (
            fields["streamfunction"]
            .assign_coords(part.coords)
            .sel(sigma=level)
            .transpose("day", ...)
        )

    return known, gathered({n: streamfunction(known[n]) for n in ("initial", "error", "estimate")})


@experiment
def known_error(settings: Settings) -> xr.Dataset:
    """Score the `planted` errors and their estimates, by "day".

    Of the error: the share that is "local", how even a "dipole" it is, how far it moves "east" and
    "north", and how its energy has "grown"; and how much "weaker" and how "similar" each
    "linear" model makes it. By that and "scheme": the estimate's "shape", "amplitude", "estimated
    dipole", "integrations" and the energy "missed". And what is "missed by the inverse", by
    "window".
    """
    (known, stream), model = planted(settings), settings.model
    initial, full = stream["initial"], stream["error"].sel(linear="same", drop=True)
    energy = measures.energy(settings, known["initial"])

    def moved(axis: str) -> xr.DataArray:
        end, start = (area_mean(f**2 * f[axis]) / area_mean(f**2) for f in (full, initial))
        return end - start

    def inverse(day: int) -> xr.Dataset:
        return _missed_by_inverse(settings.world, int(day), known["initial"].sel(day=day).values)

    return gathered(
        {
            "local": model.energy_norm(region=NEAR_THE_REPORT).squared(known["initial"]) / energy,
            "dipole": _evenness(initial),
            "east": moved("longitude"),
            "north": moved("latitude"),
            "grown": measures.energy(settings, known["error"].sel(linear="same")) / energy,
            **_patterns(stream),
            "integrations": known["integrations"],
            "missed": measures.energy(settings, known["estimate"] - known["initial"]) / energy,
            **stack("day", known["day"].values, inverse),
        }
    )


@experiment
def known_pattern(settings: Settings) -> xr.Dataset:
    """Return the patterns' scores of `known_error`, for "3 iterations" with "half" the truncation.

    That costs a third as much, so it can be run where half of the truncation still holds storms.
    """
    _, stream = planted(settings, [3], ["half"])
    return gathered(_patterns(stream)).sel(linear="half", scheme="3 iterations", drop=True)


def _patterns(stream: xr.Dataset) -> dict[str, xr.DataArray]:
    initial, error, estimate = (stream[name] for name in ("initial", "error", "estimate"))
    full = error.sel(linear="same", drop=True)
    return {
        "weaker": rms(error) / rms(full),
        "similar": anomaly_correlation(error, full, 0),
        "shape": anomaly_correlation(estimate, initial, 0, PACIFIC),
        "amplitude": rms(estimate) / rms(initial),
        "estimated dipole": _evenness(estimate),
    }


def _evenness(field: xr.DataArray) -> xr.DataArray:
    """Return the weaker of the two signs over the stronger, near the report."""
    box = NEAR_THE_REPORT
    inside = field.sel(latitude=slice(box.south, box.north), longitude=slice(box.west, box.east))
    low, high = (part.max(["latitude", "longitude"]) for part in (-inside, inside))
    return low.clip(max=high) / low.clip(min=high)


@cached
def _missed_by_inverse(settings: Settings, day: int, error: Array) -> xr.Dataset:
    model, x = replace(settings.model, linear_physics=None), observed.state(settings, day)

    def missed(hours: int, dissipation: Dissipation) -> float:
        steps = model.steps(hours=hours)
        case = Sensitivity(model, x, {steps: model.forecast(x + error, steps)})
        found = case.quasi_inverse(dissipation).increment
        return float(model.energy(found - error) / model.energy(error))

    shares = [missed(48, "flip"), missed(48, "exact"), missed(24, "flip")]
    windows = ["48 hours, flip", "48 hours, exact", "24 hours, flip"]
    return xr.Dataset({"missed by the inverse": ("window", shares)}, {"window": windows})


def in_two_models(settings: Settings) -> xr.DataArray:
    """Return `klinker.resolution_forecasts` in six cases or more, at ECMWF's share if it can."""
    fine_enough = T63_OF_T106 * settings.truncation >= HOLDS_STORMS
    share, days = T63_OF_T106 if fine_enough else klinker.MILDLY, settings._affordable(6).case_days
    return klinker.resolution_forecasts(settings, days, share=share)["forecast"]


@experiment
def finer_model(settings: Settings) -> xr.Dataset:
    """Score the forecasts `in_two_models` as `key_errors` does its own."""
    forecasts = in_two_models(settings)
    height = measures.fields(settings, forecasts.sel(lead=[0, 3]), 500)["height"]
    change = height.sel(scheme="corrected") - height.sel(scheme="control")
    return gathered({**_northern_skill(settings, forecasts), "size": rms(change, NORTH)})


@experiment
def waiting(settings: Settings) -> xr.Dataset:
    """Return the northern "correlation" and "rms" of `klinker.lagged_forecasts`, by "day".

    Three more schemes are controls for J48/36: its "minus" twin, the "mean of twins", and a
    "random" increment of the same energy, which three iterations make from an unrelated error.
    """
    settings = settings._affordable(4)
    runs, days = klinker.lagged_forecasts(settings)["forecast"], list(settings.case_days)
    plus = runs.sel(scheme="J48/36", drop=True)
    increments = (plus - runs.sel(scheme="control", drop=True)).sel(lead=0)

    def controls(day: int) -> xr.Dataset:
        other = days[days.index(day) - len(days) // 2]
        return _controls(settings.world, day, other, increments.sel(day=day).values)

    more = sweep("day", days, controls)["forecast"]
    twins = ((plus + more.sel(scheme="minus", drop=True)) / 2).expand_dims(scheme=["mean of twins"])
    return gathered(_northern_skill(settings, xr.concat([runs, more, twins], "scheme")))


@cached
def _controls(settings: Settings, day: int, other: int, increment: Array) -> xr.Dataset:
    model, x = settings.fast_model, observed.state(settings, day)
    # Another day's error has the right size and scales, and knows nothing of this day.
    then, now = (observed.forecast(settings, observed.state(settings, n), n) for n in (other, day))
    unrelated = then.values[2] - observed.state(settings, other + 2)
    verifying = {model.steps(days=2): now.values[2] - unrelated}
    case = Sensitivity(model, x, verifying, norm=model.energy_norm(region=NORTH))
    random = case.conjugate_gradients(3)[3].increment
    random *= np.sqrt(model.energy(increment) / model.energy(random))
    starts = {"minus": x - increment, "random": x + random}
    forecast = stack("scheme", starts, lambda name: observed.forecast(settings, starts[name], day))
    return xr.Dataset({"forecast": forecast})
