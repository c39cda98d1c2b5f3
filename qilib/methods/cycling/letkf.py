"""The local ensemble transform Kalman filter."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from qilib import checks
from qilib.checks import Array
from qilib.linear.flat import vector_operator
from qilib.methods.cycling.filters import (
    WORST_CONDITION,
    Analyser,
    EnsembleFilter,
    Generator,
    anomalies,
    ensemble_mean,
    too_exact,
)
from qilib.methods.cycling.localisation import Patches, patches
from qilib.methods.observing.observations import Batch
from qilib.models.base import Model
from qilib.models.compiling import compiled

SWEEPS = 60  # of the iteration for a root, each of which gains a factor of 2.25 in conditioning


@dataclass(frozen=True)
class LETKF(EnsembleFilter):
    """The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh 2007).

    Each place gets its own weighted sum of the members, fitted to the observations near it. So a
    few members can follow a system of any size.

    Parameters
    ----------
    members : int
        The size of the ensemble, at least 2.
    radius : float, optional
        An observation's R⁻¹ is tapered with distance by Gaspari and Cohn's function, which is
        exp(−½) at this radius and 0 from 3.5 times it. In sites on a ring, in km on the globe, and
        in the units of ``positions`` for your own model. By default nothing is localised, and a
        cycle with too few members for that is refused, with the radius to try.
    inflation, noise
        As for the `EnKF`.
    depth : float, optional
        On the atmosphere, the radius of a vertical taper, in σ.
    relaxation : float
        From 0 to 1: the share of the spread that the analysis removed, value by value, which is
        then given back. Unlike ``inflation``, it adds nothing where there are no observations.

    Notes
    -----
    On the globe the weights are found about one radius and one depth apart, and interpolated to
    the grid.
    """

    members: int = 20
    radius: float | None = None
    inflation: float | None = None
    _: KW_ONLY
    depth: float | None = None
    relaxation: float = 0.0
    noise: float | tuple[float, ...] | LinearOperator = 0.0

    def __post_init__(self) -> None:
        self._check_ensemble()
        for name in ("radius", "depth"):
            if getattr(self, name) is not None:
                checks.positive(name, getattr(self, name))
        if checks.number("relaxation", self.relaxation, minimum=0) > 1:
            raise ValueError(f"relaxation must be at most 1, not {self.relaxation}")

    def _analyser(self, batch: Batch, model: Model) -> Analyser:
        return partial(self._analyse, batch, patches(model, batch, self.radius, self.depth))

    def _analyse(
        self, batch: Batch, local: Patches, ensemble: Array, values: Array, random: Generator
    ) -> Array:
        seen, expected = scaled_departures(batch, ensemble)
        innovations = np.sqrt(batch.weights) * (values - expected)
        if (missing := np.isnan(values)).any():
            seen[missing] = innovations[missing] = 0
        before = local.values(anomalies(ensemble))
        change = _transformed(*_rows(local.tapers), *_rows(local.shares), seen, innovations, before)
        if self.relaxation:
            after = before + change - change.mean(axis=1, keepdims=True)
            old, new = np.linalg.norm(before, axis=1), np.linalg.norm(after, axis=1)
            change += (self.relaxation * (old - new) / np.where(new > 0, new, 1))[:, None] * after
        return ensemble + local.states(_finite(change))

    def _gain(self, batch: Batch, model: Model, ensemble: Array, present: Array) -> LinearOperator:
        local = patches(model, batch, self.radius, self.depth)
        scale, before = np.sqrt(batch.weights), local.values(anomalies(ensemble))
        seen = present[:, None] * scaled_departures(batch, ensemble)[0]

        def carried(source: Any, given: Array, target: Any, own: Array) -> Array:
            weights = _finite(_solved(*_rows(local.tapers), seen, source @ given))
            return np.einsum("ij,ij->i", target.T @ weights, own)

        def forward(innovations: Array) -> Array:
            given = (scale * np.where(present, innovations, 0))[:, None] * seen
            return local.states(carried(local.tapers, given, local.shares, before)[:, None])[0]

        def transpose(g: Array) -> Array:
            given = local.gradient(g)[:, None] * before
            return scale * carried(local.shares, given, local.tapers, seen)

        return vector_operator(batch.operator.shape[::-1], forward, transpose)


def scaled_departures(batch: Batch, ensemble: Array) -> tuple[Array, Array]:
    """Return the members' readings less their mean, over their errors (p, members), and that."""
    seen = batch.see(ensemble)
    mean = ensemble_mean(seen)
    return (np.sqrt(batch.weights) * (seen - mean)).T.copy(), mean


def _rows(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, Array]:
    starts, columns = (np.asarray(part, np.int64) for part in (matrix.indptr, matrix.indices))
    return starts, columns, matrix.data


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise too_exact()
    return values


@compiled()
def _transformed(
    starts: np.ndarray,
    near: np.ndarray,
    tapers: Array,
    first: np.ndarray,
    own: np.ndarray,
    shares: Array,
    seen: Array,
    innovations: Array,
    before: Array,
) -> Array:
    """Return the change (values, members) that the patches make to the departures ``before``."""
    members, change = seen.shape[1], np.zeros_like(before)
    work, pull = np.empty((4, members, members)), np.empty(members)
    for patch in range(len(starts) - 1):
        if starts[patch] == starts[patch + 1]:
            continue
        pull[:] = 0
        for k in range(starts[patch], starts[patch + 1]):
            for i in range(members):
                pull[i] += tapers[k] * innovations[near[k]] * seen[near[k], i]
        root = _inverse_root(starts[patch], starts[patch + 1], near, tapers, seen, work)
        mean = root @ (root @ pull)
        part = np.empty((first[patch + 1] - first[patch], members))
        for i in range(members):
            for j in range(members):
                root[i, j] += mean[i] / (members - 1) - (i == j)
        for k in range(len(part)):
            for i in range(members):
                part[k, i] = shares[first[patch] + k] * before[own[first[patch] + k], i]
        part = part @ root
        for k in range(len(part)):
            for i in range(members):
                change[own[first[patch] + k], i] += part[k, i]
    return change


@compiled()
def _solved(starts: np.ndarray, near: np.ndarray, tapers: Array, seen: Array, rhs: Array) -> Array:
    """Return ((members − 1) I + Yᵀ R⁻¹ Y)⁻¹ times each patch's row of ``rhs``."""
    members, solved = seen.shape[1], np.zeros_like(rhs)
    work = np.empty((4, members, members))
    for patch in range(len(rhs)):
        if starts[patch] < starts[patch + 1]:
            root = _inverse_root(starts[patch], starts[patch + 1], near, tapers, seen, work)
            solution = root @ (root @ rhs[patch])
            for i in range(members):
                solved[patch, i] = solution[i] / (members - 1)
    return solved


@compiled()
def _inverse_root(
    start: int, stop: int, near: np.ndarray, tapers: Array, seen: Array, work: Array
) -> Array:
    """Return one patch's (I + Yᵀ R⁻¹ Y / (members − 1))^−½, in ``work``; NaN if there is none.

    Newton and Schulz's iteration needs only products, and for so small a matrix is several times
    as fast as an eigensolver.
    """
    members = seen.shape[1]
    rows = np.empty((stop - start, members))
    for k in range(len(rows)):
        weight = np.sqrt(tapers[start + k] / (members - 1))
        for i in range(members):
            rows[k, i] = weight * seen[near[start + k], i]
    root, inverse, step, spare = work[0], work[1], work[2], work[3]
    np.dot(rows.T, rows, root)
    largest = 1 + np.sqrt(np.dot(root.ravel(), root.ravel()))
    for i in range(members):
        for j in range(members):
            root[i, j], inverse[i, j] = (root[i, j] + (i == j)) / largest, i == j
    # The product of the two has its eigenvalues between low² and 1, and each sweep lifts them.
    low = 1 / np.sqrt(largest)
    for _ in range(SWEEPS if largest < WORST_CONDITION else 0):
        if low > 1 - 1e-13:
            inverse /= np.sqrt(largest)
            return inverse
        stretch = np.sqrt(3 / (1 + low + low**2))
        np.dot(inverse, root, step)
        for i in range(members):
            for j in range(members):
                step[i, j] = stretch / 2 * (3 * (i == j) - stretch**2 * step[i, j])
        np.dot(root, step, spare)
        np.dot(step, inverse, root)
        root, inverse, spare = spare, root, inverse
        low *= stretch / 2 * (3 - (stretch * low) ** 2)
    inverse[:] = np.nan
    return inverse
