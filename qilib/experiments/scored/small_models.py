"""Experiments on Burgers' and Lorenz's equations. They take seconds, and so are never recorded."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import xarray as xr

from qilib.checks import Array
from qilib.experiments import kalnay2000
from qilib.experiments.kalnay2000 import Settings, gather, noisy_cases, tuned_lbfgs
from qilib.experiments.scored.declaring import gathered
from qilib.experiments.sweeps import stack
from qilib.linear.stepping import Dissipation
from qilib.methods.cycling.filters import Method
from qilib.methods.cycling.twin import twin_experiment
from qilib.methods.observing.networks import Network
from qilib.methods.observing.observations import Observations
from qilib.methods.tracing.vectors import bred_vectors, singular_vectors
from qilib.methods.variational.adjoint_descent import four_dvar
from qilib.methods.variational.inverse_descent import inverse_3dvar
from qilib.models.lorenz import Lorenz96

UNGUARDED = partial(inverse_3dvar, safeguard=False)  # as in the paper
EXACT = partial(UNGUARDED, dissipation="exact")
LBFGS = partial(four_dvar, iterations=200, tolerance=1e-14)


def kinship(method: Method, cycles: int = 4000) -> xr.Dataset:
    """Trace one-day errors of a Lorenz 96 cycle with this analysis back, every five days.

    Returns the "cosine" of each "estimate" with each kind of "vector", by "case", and its mean by
    "chance".
    """
    model, network = Lorenz96(), Network(range(40), error=0.2)
    run = twin_experiment(model, network, method, cycles, keep=["analysis"])
    analyses = run["analysis"].values

    def cosine(a: Array, b: Array) -> Array:
        return np.abs(a @ b) / np.linalg.norm(a, axis=-1) / np.linalg.norm(b)

    def likeness(now: int) -> Array:
        bred = None
        for x in analyses[now - 16 : now]:
            bred = bred_vectors(model, x, 1, 1, amplitude=0.5, start=bred).vectors
        day = model.linearize(analyses[now], 4)
        error = day.trajectory[-1] - analyses[now + 4]
        vectors = np.array([np.ravel(bred), singular_vectors(day, 40).initial[0]])  # type: ignore[arg-type]
        return np.array([cosine(vectors, back @ error) for back in (day.quasi_inverse(), day.T)])

    cosines = np.stack([likeness(now) for now in range(100, cycles - 10, 20)], axis=-1)
    chance = cosine(np.random.default_rng(0).normal(size=(9999, 40)), np.ones(40)).mean()
    labels = {"estimate": ["quasi-inverse", "adjoint"], "vector": ["bred", "singular"]}
    return xr.Dataset({"cosine": ((*labels, "case"), cosines), "chance": chance}, labels)


def burgers_race(settings: Settings, steps: int, *, every_step: bool = False) -> xr.Dataset:
    """Return `kalnay2000.gather` of both methods on exact data, and perhaps of a helped 4D-Var."""
    model, truth = settings.burgers, settings.burgers.initial_state()
    guess, states = settings.burgers_guess * truth, model.trajectory(truth, steps)
    results = {
        "inverse 3D-Var": UNGUARDED(model, guess, states[-1], steps, iterations=6),
        "4D-Var": tuned_lbfgs(model, guess, states[-1], steps, level=1e-14),
    }
    if every_step:
        data = [Observations(states[k], k) for k in range(1, steps + 1)]
        results["4D-Var, data at every step"] = tuned_lbfgs(model, guess, data, steps, level=1e-14)
    return gather(results)


def viscosities(settings: Settings) -> xr.Dataset:
    """Return the "work" of `kalnay2000.burgers_sweep` over 71 steps, by "viscosity" and "scheme".

    Also J/J₀ by "iteration", of the "flip" and "exact" inverses at the usual viscosity.
    """
    model, truth = settings.burgers, settings.burgers.initial_state()

    def fall(dissipation: Dissipation) -> xr.DataArray:
        problem = model, settings.burgers_guess * truth, model.forecast(truth, 71), 71
        cost = UNGUARDED(*problem, 4, dissipation).cost
        return xr.DataArray(cost / cost[0], {"iteration": range(5)})

    swept = kalnay2000.burgers_sweep(settings, [1e-4, 1e-3, 3e-3, 0.01, 0.02, 0.05], [71], 1e-10)
    falls = {"flip": fall("flip"), "exact": fall("exact")}
    return gathered({"work": swept["integrations"].squeeze(), **falls})


def noisy_burgers(settings: Settings) -> xr.Dataset:
    """Return `kalnay2000.noisy_cases` with eight observing times, for both methods."""
    methods = {"4D-Var, 20 iterations": partial(four_dvar, iterations=20)}
    for count in ("1 iteration", "3 iterations", "5 iterations"):
        methods[f"inverse 3D-Var, {count}"] = partial(UNGUARDED, iterations=int(count[0]))
    return noisy_cases(settings, [8], methods).squeeze("levels", drop=True)


def observing_times(settings: Settings) -> xr.Dataset:
    """Return the final "error" after three iterations, by "levels" of noisy data and "case"."""
    runs = noisy_cases(settings, 2 ** np.arange(6), {"": partial(UNGUARDED, iterations=3)})
    return runs[["error"]].isel(step=-1, scheme=0, drop=True)


def lorenz_noise(settings: Settings, steps: int) -> xr.Dataset:
    """Fit Lorenz 63 to a hundred noisy observations of one state.

    Returns the RMS error's "growth" over the noise, by "step"; its "predicted" start; its share in
    the most "decaying" vector; and for tenfold noise and one linear run, the energy "returned".
    """
    model, truth = settings.lorenz, settings.lorenz.initial_state()
    run, noise = model.linearize(truth, steps), np.random.default_rng(0).normal(0, 0.01, (100, 3))
    y, guess, singular = run.trajectory[-1], settings.lorenz_guess * truth, singular_vectors(run, 3)
    fits = np.array([EXACT(model, guess, y + sample, steps, 4).state for sample in noise])
    errors = model.trajectory(fits, 2 * steps) - model.trajectory(truth, 2 * steps)[:, None]
    growth = np.sqrt(model.energy(errors).mean(axis=1) / model.energy(noise).mean())
    misfits = model.forecast(truth + (run.quasi_inverse("exact") @ (10 * noise.T)).T, steps) - y
    scores = {
        "growth": ("step", growth),
        "predicted": np.sqrt(np.mean(singular.values**-2.0)),
        "decaying": np.sum((errors[0] @ singular.initial[-1]) ** 2) / np.sum(errors[0] ** 2),
        "returned": ("case", model.energy(misfits) / model.energy(10 * noise).mean()),
    }
    return xr.Dataset(scores, {"step": range(growth.size)})


def noisy_lorenz(settings: Settings, steps: int) -> xr.Dataset:
    """Fit Lorenz 63 to complete data with errors of 0.1, at five times in the window.

    Returns each "scheme"'s final "cost", and its true squared "error" at the start, by "case".
    """
    model, times = settings.lorenz, steps * np.arange(1, 6) // 5

    def case(seed: int) -> xr.Dataset:
        truth = model.trajectory(model.initial_state(seed), steps)
        noise = np.random.default_rng(2000 + seed).normal(0, 0.1, (times.size, 3))
        data = [
            Observations(truth[k] + e, int(k), error=0.1) for k, e in zip(times, noise, strict=True)
        ]
        problem = model, settings.lorenz_guess * truth[0], data, steps
        fits = {"inverse 3D-Var": EXACT(*problem, 10), "4D-Var": four_dvar(*problem, 100)}
        scores = {
            "cost": ("scheme", [fit.cost[-1] for fit in fits.values()]),
            "error": ("scheme", [model.energy(fit.state - truth[0]) for fit in fits.values()]),
        }
        return xr.Dataset(scores, {"scheme": list(fits)})

    return stack("case", range(2 * settings.cases), case)


def partly_observed(
    settings: Settings, steps: int, analyses: Callable[[Array, float], Mapping[str, Array]]
) -> xr.Dataset:
    """Return the "error" of the ``analyses`` of a background and a report of X, by "case"."""
    model = settings.lorenz

    def case(seed: int) -> xr.DataArray:
        random = np.random.default_rng(1000 + seed)
        start, end = truth = model.trajectory(model.initial_state(seed), steps, every=steps)
        background = start + 0.3 * random.standard_normal(3)
        states = analyses(background, end[0] + 0.05 * random.standard_normal())
        errors = model.trajectory(list(states.values()), steps, every=steps) - truth[:, None]
        labels = {"error at": ["start", "end"], "scheme": list(states)}
        return xr.DataArray(np.sqrt(model.energy(errors)), labels)

    return xr.Dataset({"error": stack("case", range(2 * settings.cases), case)})


def head_start(settings: Settings, steps: int) -> xr.Dataset:
    """Return the "integrations" to J/J₀ = 10⁻¹⁴, by "inverse steps" before L-BFGS and "case"."""
    model = settings.lorenz

    def work(first_steps: int, seed: int) -> int:
        truth = model.initial_state(seed)
        x, y, spent = settings.lorenz_guess * truth, model.forecast(truth, steps), 0
        target = 1e-14 * model.energy(model.forecast(x, steps) - y)
        if first_steps:
            start = EXACT(model, x, y, steps, first_steps)
            x, spent = start.state, start.integrations[-1] - 1  # 4D-Var repeats the last forecast
        remaining = float(target / model.energy(model.forecast(x, steps) - y))
        return spent + LBFGS(model, x, y, steps, tolerance=remaining).integrations[-1]

    table = [[work(n, seed) for seed in range(6 * settings.cases)] for n in range(3)]
    return xr.Dataset({"integrations": (("inverse steps", "case"), table)})
