"""The background check, which keeps absurd reports out of every analysis.

A report is absurd if it misses the background by far more than three things: its expected error,
the misses of the others of its kind, and anything that a poor forecast could explain. The last two
let sound reports through to a filter that has lost the truth, or a part of it.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from qilib import checks
from qilib.checks import Array
from qilib.linear.checkpoints import Checkpointed
from qilib.linear.solving import evening_scales, reciprocal
from qilib.methods.observing.observations import (
    Batch,
    joined,
    require_independent,
    root_mean_square,
)
from qilib.models.atmosphere.model import Atmosphere
from qilib.models.base import Model

FAR, VERY_FAR = 10, 100  # standard deviations
SEVERAL = 8  # reports, from which their own range means something
# For `Stations` and `Points`: the last three fields of each `Kind`. With a B that is far too
# narrow, a T31 cycle under a T53 nature misses sound reports by up to 19 K and 0.032.
WEATHER = {
    "wind": (70.0, "m/s", 2),
    "temperature": (25.0, "K", 3),
    "surface pressure": (0.04, "ln(pₛ / 1000 hPa)", 3),
}
OUTSIDE = "outside"  # the kind of a report from beyond the model's air

# The standard deviation of the background's error at each report, if the method has one.
Spread = Callable[[], Array | None]


class GrossErrorWarning(UserWarning):
    """The background check has left out some reports. The result is that of the others.

    Attributes
    ----------
    reports : list of (int, int)
        The time of each, as a cycle or a step, and its place among the values of that time.
    """

    reports: Sequence[tuple[int, int]] = ()


class Kind(NamedTuple):
    """Reports that may be compared with one another."""

    name: str
    members: np.ndarray
    worst: Array | float  # the largest miss that a poor background could explain
    units: str = "the units of H x"
    beyond: float = 3  # so many times that is wild, even with no others to compare with


def absurd(
    model: Model, parts: Sequence[Batch], values: Array, expected: Array, x: Array, spread: Spread
) -> np.ndarray:
    """Say which ``values`` to leave out, or raise ValueError if a whole kind is absurd.

    Parameters
    ----------
    model, parts
        The model, and the batches that the values fill in turn.
    values, expected : ndarray, shape (p,)
        The reports, with NaN where there is none, and what the background says of them.
    x : ndarray, shape (..., size)
        The background's state or states.
    spread : callable
        Is called only if some report is suspect.
    """
    variances = np.concatenate([1 / part.weights for part in parts])
    judged = np.concatenate([np.full(part.values.size, part.check) for part in parts])
    judged &= ~np.isnan(values)
    names = np.concatenate([_names(part) for part in parts])
    left_out, misses = judged & (names == OUTSIDE), np.abs(values - expected)
    suspect = judged & (misses > FAR * np.sqrt(variances))
    if not suspect.any():
        return left_out
    kinds = _kinds(model, parts, np.where(judged, names, OUTSIDE), variances, expected, x)
    doubted = [
        kind
        for kind in kinds
        if (suspect[kind.members] & (misses[kind.members] > kind.worst)).any()
    ]
    known = spread() if doubted else None
    sources = np.repeat(range(len(parts)), [part.values.size for part in parts])
    for kind in doubted:
        own = kind.members
        error = np.sqrt(variances[own]), None if known is None else known[own]
        wild, left_out[own] = _judged(kind, values[own], expected[own], *error)
        # One set of reports may be in the wrong units among others that are right.
        for source in np.unique(sources[own]):
            among = sources[own] == source
            if among.sum() > 2 and (left_out[own] & (misses[own] > 3 * kind.worst))[among].all():
                raise _refusal(kind, values[own][among], expected[own][among])
        if own.size > 1 and wild.mean() > 1 / 2:
            raise _refusal(kind, values[own][wild], expected[own][wild])
    return left_out


def _judged(
    kind: Kind, values: Array, expected: Array, error: Array, spread: Array | None
) -> tuple[np.ndarray, np.ndarray]:
    """Say which reports of one kind are wild whatever the others do, and which to leave out."""
    misses = np.abs(values - expected)
    if spread is None and (values.size == 1 or not np.all(kind.worst)):
        return np.zeros(values.size, bool), np.zeros(values.size, bool)  # nothing to judge by
    ratios = misses / np.hypot(error, kind.worst / 3 if spread is None else spread)
    far = np.where(kind.worst, FAR, VERY_FAR)  # a flat background shows no scale
    if kind.name in WEATHER:
        wild = (ratios > FAR) & (misses > kind.beyond * kind.worst)
    else:
        # A poor guess misses by no more than the reports differ among themselves.
        if values.size >= SEVERAL:
            shifted = misses > np.maximum(kind.worst, 6 * _middle(np.abs(values - _middle(values))))
        else:
            shifted = misses > kind.beyond * np.maximum(kind.worst, np.ptp(values))
        size = np.maximum(np.abs(expected).max(), kind.worst)
        scaled = (spread is not None) & (size > 0) & (misses > 7 * size)
        wild = (ratios > far) & shifted | (ratios > VERY_FAR) & scaled
    usual = 1.5 * _middle(ratios)  # their standard deviation, if they are Gaussian
    lone = (ratios > far * max(1, usual)) & (misses > kind.worst)
    return wild, wild if values.size == 1 else lone


def _refusal(kind: Kind, values: Array, expected: Array) -> ValueError:
    return ValueError(
        f"the reports of {kind.name} are absurd, {values.size} of them: one reads {values[0]:.6g} "
        f"where the background has {expected[0]:.6g}. Give them in {kind.units}, with NaN for a "
        "missing one. If it is the background that is so far off, widen its errors, or pass "
        "check=False to the Network or Observations"
    )


def _middle(values: Array) -> float:
    return float(np.quantile(values, 0.5, method="lower"))


def _names(part: Batch) -> np.ndarray:
    return getattr(part.operator, "_kinds", np.full(part.values.size, ""))


def _kinds(
    model: Model,
    parts: Sequence[Batch],
    names: np.ndarray,
    variances: Array,
    expected: Array,
    x: Array,
) -> Iterator[Kind]:
    """Group reports by their field or, where that is not known, by the size of their errors."""
    for name, limits in WEATHER.items():
        kind = Kind(name, np.flatnonzero(names == name), *limits)
        if name == "wind":  # the strongest jet may truly lie here, and blow the other way
            speeds = np.abs(expected[kind.members])
            kind = kind._replace(worst=np.maximum(kind.worst, speeds + speeds.max(initial=0)))
        yield kind
    classes = np.frexp(np.sqrt(variances))[1]
    for each in np.unique(classes[names == ""]):
        own = np.flatnonzero((names == "") & (classes == each))
        reach: Any = np.ptp(expected[own])
        # A few reports, or a few harmonics, do not show the range of the background's values.
        if own.size < SEVERAL or (isinstance(model, Atmosphere) and parts[0].sites is not None):
            whole = np.ptp(x if model.size >= SEVERAL else np.append(x, 0))
            gains = np.concatenate([part.response(x.reshape(-1, model.size)[0]) for part in parts])
            reach = np.maximum(reach, whole * gains[own])
        name = f"the kind whose error is {np.sqrt(variances[own[0]]):.3g}"
        yield Kind(name, own, 1.5 * reach, beyond=3 if model.size >= SEVERAL else 7)


def typical_errors(times_b: Callable[[Array], Array], size: int) -> Array:
    """Return some errors (8, size) with roughly the variances of B, given its product."""
    deviations = reciprocal(evening_scales(LinearOperator((size, size), times_b, dtype=float)))
    return deviations * np.random.default_rng(0).choice([-1.0, 1.0], (8, size))


def screened(
    model: Model,
    timed: Sequence[tuple[int, Batch]],
    states: Array | Checkpointed,
    errors: Callable[[list[int]], Iterable[Array]] | None,
) -> tuple[dict[int, Batch], list[tuple[int, int]]]:
    """Return a window's sound reports by step, and the step and place of each one left out.

    ``states`` is the first guess's run, and ``errors(steps)`` gives `typical_errors` at each step.
    """
    steps, parts = [step for step, _ in timed], [part for _, part in timed]
    values, x = (
        np.concatenate([part.values for part in parts]),
        np.array([states[k] for k in steps]),
    )

    def seen(at_each: Iterable[Array]) -> Array:
        return np.hstack([part.see(one) for part, one in zip(parts, at_each, strict=True)])

    def spread() -> Array | None:
        return None if errors is None else root_mean_square(seen(errors(steps)))

    left_out = absurd(model, parts, values, seen(x), x, spread)
    times, data, rejected = np.repeat(steps, [part.values.size for part in parts]), {}, []
    for step in sorted(set(steps)):
        batch, out = joined([part for k, part in timed if k == step]), left_out[times == step]
        rejected += [(step, int(place)) for place in np.flatnonzero(out)]
        if (kept := ~out & ~np.isnan(batch.values)).all():
            data[step] = batch
        elif kept.any():
            require_independent(batch)
            data[step] = batch.subset(kept)
    announce(rejected, "step", values)
    if not data:
        raise ValueError("observed holds nothing to fit: every value is NaN, or was left out")
    return data, rejected


def announce(rejected: list[tuple[int, int]], time: str, *given: Array) -> None:
    """Tell the user which reports were left out of all the values that were ``given``."""
    if not rejected:
        return
    if len(rejected) == sum(int(np.sum(~np.isnan(values))) for values in given) > 1:
        raise ValueError(
            f"all {len(rejected)} reports are absurd, or lie outside the model: check their "
            "units and places, and give NaN for a missing one"
        )
    listed = ", ".join(f"value {place} of {time} {when}" for when, place in rejected[:5])
    more = f", and {len(rejected) - 5} more in this warning's reports" * (len(rejected) > 5)
    warning = GrossErrorWarning(f"left out as absurd, or as outside the model: {listed}{more}")
    warning.reports = list(rejected)
    checks.warn(warning)
