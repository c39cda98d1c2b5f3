"""The estimated inflation, beside the best fixed one that a search finds.

The seeds are not those on which the estimate's constants were chosen.
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import qilib
from qilib import LETKF, EnKF, Lorenz63, Lorenz96, Network

SEEDS, CYCLES, SPIN_UP = range(100, 104), 1500, 300
FIXED = (1, 1.01, 1.02, 1.03, 1.045, 1.06, 1.08, 1.11, 1.15, 1.2, 1.3, 1.5, 2, 3)
HALF = Network(range(0, 40, 2))
# The model, the network, and nature.
WORLDS = {
    "Lorenz 96": (Lorenz96(), Network(), Lorenz96()),
    "Lorenz 96, error 2": (Lorenz96(), Network(error=2.0), Lorenz96()),
    "Lorenz 96, F = 7.6": (Lorenz96(forcing=7.6), Network(), Lorenz96()),
    "Lorenz 96, F = 7.6, half observed": (Lorenz96(forcing=7.6), HALF, Lorenz96()),
    "Lorenz 96, F = 7, error 0.3": (Lorenz96(forcing=7.0), Network(error=0.3), Lorenz96()),
    "Lorenz 63": (Lorenz63(), Network(error=2**0.5, every=25), Lorenz63()),
    "Lorenz 63, ρ = 26": (Lorenz63(rho=26.0), Network(every=10), Lorenz63()),
}
FILTERS = {"EnKF()": EnKF, "LETKF()": LETKF, "LETKF(radius=4)": partial(LETKF, radius=4)}


def score(world: str, make: Callable, inflation: float | None) -> float:
    """Return the mean analysis error, which is infinite if a run failed."""
    model, network, nature = WORLDS[world]
    run = partial(qilib.twin_experiment, model, network, make(inflation=inflation), CYCLES)
    try:
        return float(np.mean([run(s, nature=nature)["analysis_rmse"][SPIN_UP:] for s in SEEDS]))
    except (qilib.BlowUpError, ValueError):
        return np.inf


def best_fixed(world: str, make: Callable) -> tuple[float, float]:
    """Return the least error and its inflation, searching until two in a row are clearly worse."""
    errors: list[float] = []
    for inflation in FIXED:
        errors.append(score(world, make, inflation))
        if min(errors) < 1 and min(errors[-2:]) > 1.05 * min(errors):
            break
    return min(errors), FIXED[np.argmin(errors)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", qilib.FilterDivergenceWarning)
    for world, (model, *_) in WORLDS.items():
        for name, make in list(FILTERS.items())[: 3 if isinstance(model, Lorenz96) else 2]:
            own, (best, factor) = score(world, make, None), best_fixed(world, make)
            print(f"{world}, {name}: {own:.3f}; {best:.3f} at {factor:g}; ratio {own / best:.2f}")
