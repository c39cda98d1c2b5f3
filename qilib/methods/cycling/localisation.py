"""Where the local analyses are made, which observations each sees, and what each updates."""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from scipy import optimize, sparse
from scipy.spatial import KDTree

from qilib import checks
from qilib.checks import Array
from qilib.methods.observing.observations import Batch
from qilib.models.atmosphere.layout import Layout
from qilib.models.atmosphere.model import Atmosphere
from qilib.models.atmosphere.regions import SURFACE_KM, in_space
from qilib.models.base import Model

LEAST_HEARD = 0.25  # the mean, over the observations, of each one's largest weight


def gaspari_cohn(z: Array) -> Array:
    """Return Gaspari and Cohn's bell, a correlation function that falls from 1 to 0 at z = 2."""
    near, far = np.minimum(z, 1), np.clip(z, 1, 2)
    inner = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], near)
    outer = (2 - far) ** 4 * (2 * far**2 + 4 * far - 1) / (24 * far)
    return np.where(z < 1, inner, outer)


# In units of the radius, at which the taper is exp(−½).
REACH = 2 / optimize.brentq(lambda z: gaspari_cohn(np.array(z)) - np.exp(-0.5), 0, 1)


def taper(distance: Array, radius: float) -> Array:
    """Return the weight of an observation at a distance."""
    return gaspari_cohn(2 * distance / (REACH * radius))


@dataclass(frozen=True)
class Grid:
    """A state's local values: its entries or, on the globe, its fields on the grid."""

    layout: Layout | None = field(default=None, kw_only=True)

    def values(self, states: Array) -> Array:
        """Turn states (members, size) into (values, members)."""
        if self.layout is None:
            return states.T.copy()
        return np.array([self.layout.to_grid(x).ravel() for x in states]).T.copy()

    def states(self, values: Array) -> Array:
        """Undo `values`, dropping any scales that the model lacks."""
        if (layout := self.layout) is None:
            return values.T
        fields = values.T.reshape(-1, layout.columns, *layout.sphere.shape)
        return np.array([layout.from_grid(member) for member in fields])

    def gradient(self, g: Array) -> Array:
        """Turn a gradient (size,) into one by the values: the transpose of `states`."""
        return g if self.layout is None else self.layout.from_grid_transpose(g).ravel()


def grid_of(model: Model) -> Grid:
    """Return a model's `Grid`."""
    return Grid(layout=model._layout if isinstance(model, Atmosphere) else None)


@dataclass(frozen=True)
class Patches(Grid):
    """Local analyses of a state's values.

    Attributes
    ----------
    tapers : sparse array, shape (patches, p)
        The weight of each observation in each patch.
    shares : sparse array, shape (patches, values)
        How much of each value's increment comes from each patch. The columns add up to 1.
    """

    tapers: sparse.csr_array
    shares: sparse.csr_array


def patches(model: Model, batch: Batch, radius: float | None, depth: float | None) -> Patches:
    """Divide a model's analysis of these observations. With no radius there is a single patch."""
    if depth is not None and (radius is None or not isinstance(model, Atmosphere)):
        raise ValueError("depth needs a radius and an Atmosphere, since it is a distance in σ")
    if radius is None:
        return Patches(*(sparse.csr_array(np.ones((1, n))) for n in batch.operator.shape))
    if not isinstance(model, Atmosphere) and model._positions is None:
        raise ValueError(
            f"this {type(model).__name__} has no positions, so a radius means nothing: "
            "pass positions= to your own model, or use radius=None"
        )
    if batch.positions is None:
        raise ValueError(
            "the observations have no positions, so a radius means nothing: pass positions= with "
            "the operator or, on the atmosphere, observe with Stations or Points"
        )
    if isinstance(model, Atmosphere):
        local = _on_globe(model._layout, batch.positions, radius, depth)
        cure = "radius is in km and depth in σ, and neither should be far below the grid's spacing"
    else:
        centres, patch = np.unique(np.asarray(model._positions), axis=0, return_inverse=True)
        shares = sparse.csr_array((np.ones(model.size), (patch.ravel(), np.arange(model.size))))
        local = Patches(_near(centres, batch.positions, radius, model._period), shares)
        cure = (
            "radius and the observations' positions must be in the units of the model's positions"
        )
    heard = np.zeros(len(batch.positions))
    np.maximum.at(heard, local.tapers.indices, local.tapers.data)
    if heard.mean() < LEAST_HEARD:
        raise ValueError(
            f"with radius={radius:g}{f' and depth={depth:g}' if depth else ''} the observations "
            f"reach next to nothing, and would be ignored: {cure}"
        )
    return local


def _near(
    a: Array, b: Array, radius: float, period: Array | None = None, copies: float = 1
) -> sparse.csr_array:
    """Return the taper between two sets of points, if so many ``copies`` of it fit in memory.

    A period of 0 marks an axis with ends.
    """
    if period is not None:
        # The remainder of a tiny negative number rounds to the period, so take it twice.
        whole = np.where(period > 0, period, 1)
        a, b = (np.where(period > 0, x % whole % whole, x) for x in (a, b))
    first, second = KDTree(a, boxsize=period), KDTree(b, boxsize=period)
    # Each pair takes about a dozen numbers, on the way to its weight.
    count = int(first.count_neighbors(second, REACH * radius))
    checks.fits("radius", int(max(12, 4 * copies) * count))
    pairs = first.sparse_distance_matrix(second, REACH * radius, output_type="ndarray")
    weights = taper(pairs["v"], radius)
    return sparse.csr_array((weights, (pairs["i"], pairs["j"])), (len(a), len(b)))


def _on_globe(layout: Layout, positions: Array, radius: float, depth: float | None) -> Patches:
    centres, heights, shares = _lattice(layout, radius, depth)
    places, place = np.unique(positions[:, :2], axis=0, return_inverse=True)
    copies = heights.size * len(positions) / len(places)
    tapers = _near(centres, in_space(*places.T), radius, copies=copies)[:, place.ravel()]
    if depth is not None:
        # Surface pressure weighs the whole column, so it has no height and is near to every level.
        gaps = np.nan_to_num(np.abs(heights[:, None] - positions[:, 2]))
        tapers = sparse.vstack([tapers * row for row in taper(gaps, depth)], format="csr")
        tapers.eliminate_zeros()
    return Patches(tapers, shares, layout=layout)


@lru_cache(maxsize=4)
def _lattice(
    layout: Layout, radius: float, depth: float | None
) -> tuple[Array, Array, sparse.csr_array]:
    """Return places about a radius apart, heights about a depth apart, and their shares.

    The members' weights vary slowly, so they are found there and interpolated to the grid.
    """
    sphere = layout.sphere
    count = int(np.clip(SURFACE_KM / radius**2, 12, sphere.latitude.size * sphere.longitude.size))
    turns = np.arange(count) + 0.5  # of a sunflower's spiral, which covers a sphere evenly
    centres = in_space(np.degrees(np.arcsin(2 * turns / count - 1)), 180 * (3 - 5**0.5) * turns)
    grid = np.meshgrid(np.degrees(sphere.latitude), np.degrees(sphere.longitude), indexing="ij")
    distances, nearest = KDTree(centres).query(in_space(*grid).reshape(-1, 3), k=4)
    # A centre's share falls to zero as it drops out of the nearest three, so nothing jumps.
    inverse = 1 / np.maximum(distances, 1e-6)
    weights = inverse[:, :3] - inverse[:, 3:] + 1e-12
    weights /= weights.sum(axis=1, keepdims=True)
    points = np.arange(len(weights)).repeat(3)
    across = sparse.csr_array(
        (weights.ravel(), (nearest[:, :3].ravel(), points)), (count, len(weights))
    )

    sigma = layout.sigma
    layers = 1 if depth is None else min(layout.levels, int(np.ptp(sigma) / depth) + 2)
    heights = np.linspace(sigma[0], sigma[-1], layers)
    by_level = np.array([np.interp(sigma, heights, unit) for unit in np.eye(layers)]).T
    upward = layout.joined(by_level, by_level, by_level, by_level.mean(axis=0), by_level).T
    return centres, heights, sparse.kron(sparse.csr_array(upward), across, format="csr")
