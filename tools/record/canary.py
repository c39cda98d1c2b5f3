"""Miniatures of the long runs, whose numbers change when those would, and not for a mere edit.

They are the experiments themselves, on tiny models. Spin-ups are cut short, so that chaos has no
time to magnify the rounding of another processor, and their true lengths are read beside them.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import qilib
from qilib.experiments import ensembles, hansen2000, observed, smoothing, weather
from qilib.experiments.scored import EXPERIMENTS
from qilib.models.atmosphere import model as atmosphere
from tools.chapters import KERNEL_ENVIRONMENT, ROOT
from tools.record import Entry

# Iterative solvers stop at a tolerance, so they differ between processors by more than rounding.
TOLERANCE = 1e-5
# These measure the small difference of two such solutions.
LOOSER = dict.fromkeys(["known_error", "known_pattern"], 1e-2)
TINY = {"truncation": 10, "nature_truncation": 15, "levels": 4, "station_count": 40}
MINIATURES = {
    weather.Settings: weather.Settings(truncation=10, levels=4, cases=1),
    observed.Settings: observed.Settings.sized("book").shortened(2, precision="double", **TINY),
    hansen2000.Settings: hansen2000.Settings(members=48, cycles=100, spin_up=0, replicates=1),
    ensembles.Settings: replace(
        ensembles.Settings.sized("fine"),
        **TINY
        | {"precision": "double", "members": 6, "radius": 2000.0, "first_day": 1, "cases": 1},
    ),
    smoothing.Settings: smoothing.Settings(replicates=1, cases=1),
}

Readings = dict[str, dict[str, float]]  # by experiment, then by score


def readings(names: Iterable[str]) -> Readings:
    """Run miniatures in a process and a cache of their own, since they alter the spin-up."""
    with tempfile.TemporaryDirectory() as cache:
        settings = KERNEL_ENVIRONMENT | {"QILIB_CACHE": cache, "QILIB_WORKERS": "1"}
        command = [sys.executable, "-m", "tools.record.canary", *names]
        return json.loads(subprocess.check_output(command, cwd=ROOT, env=os.environ | settings))


def sizes(names: Iterable[str], size: str) -> dict[str, dict[str, Any]]:
    """Return what ``size`` now means for the settings of these experiments."""
    families = [EXPERIMENTS[name].family for name in names if name in EXPERIMENTS]
    return {one.__module__.rpartition(".")[2]: asdict(one.sized(size)) for one in families}


def changes(entry: Entry, now: Readings) -> list[str]:
    """Return what has changed since an entry was recorded. If anything has, it is stale."""
    meaning = sizes(EXPERIMENTS, entry["size"])
    return [
        f"{family}.Settings.{name}"
        for family, fields in entry["sizes"].items()
        for name, value in fields.items()
        if meaning[family].get(name) != value
    ] + [
        f"{group}: {name}"
        for group, numbers in entry["canary"].items()
        for name, value in numbers.items()
        if not np.isclose(
            now.get(group, {}).get(name, np.nan), value, LOOSER.get(group, TOLERANCE), 1e-12
        )
    ]


@contextmanager
def hurried() -> Iterator[None]:
    """Cut every spin-up short, and slow the fast scales of Lorenz 96."""
    days = qilib.versioned("five days", 1)(lambda model: model.steps(days=5))
    steps = qilib.versioned("twenty steps", 1)(lambda _: 20)
    slowed = qilib.versioned("slowed", 1)(partial(qilib.TwoScaleLorenz96, speed=1.0))
    with (
        mock.patch.object(qilib.Atmosphere, "_spin_up_steps", days),
        mock.patch.object(qilib.Lorenz96, "_spin_up_steps", steps),
        mock.patch.object(qilib.TwoScaleLorenz96, "_spin_up_steps", steps),
        mock.patch.object(smoothing, "SPIN_UP", 20),
        mock.patch.object(hansen2000, "TwoScaleLorenz96", slowed),
        mock.patch.object(hansen2000, "_effective_forcing", qilib.versioned("8", 1)(lambda: 8.0)),
    ):
        yield


def _left_out() -> dict[str, Any]:
    """Return what `hurried` hides."""
    two_scale = qilib.TwoScaleLorenz96()
    models = qilib.Atmosphere(21, 8), qilib.Lorenz96(), two_scale
    return {
        "spin-up": [model._spin_up_steps() * model.dt for model in models[1:]],
        "the atmosphere's": models[0]._spin_up_steps() * models[0].dt,
        "the others": [
            atmosphere.ADJUSTMENT_DAYS,
            atmosphere.SPIN_UP_TRUNCATION,
            smoothing.SPIN_UP,
        ],
        "two scales": two_scale.forecast(two_scale.initial_state(spin_up=0), 20),
    }


def _one_number(values: Any) -> float:
    """Weight the values unevenly, so that swapping two of them shows too."""
    flat = np.abs(np.ravel(values))
    return float(np.nansum(flat * np.linspace(1, 2, flat.size)))


def main(names: list[str]) -> None:
    """Print the readings as JSON."""
    found: dict[str, Any] = {"set-up": _left_out()}
    with hurried():
        for name in sorted(EXPERIMENTS.keys() & set(names)):
            found[name] = EXPERIMENTS[name].run(MINIATURES[EXPERIMENTS[name].family])
    numbers = {group: {k: _one_number(v) for k, v in own.items()} for group, own in found.items()}
    print(json.dumps(numbers))


if __name__ == "__main__":
    main(sys.argv[1:])
