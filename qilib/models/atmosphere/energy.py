"""The atmosphere's norms, for the globe or for some levels and a region."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from qilib import checks
from qilib.checks import Array
from qilib.linear.norms import Norm
from qilib.linear.propagator import StateOperator
from qilib.models.atmosphere.constants import (
    GAS_CONSTANT,
    HEAT_CAPACITY,
    LATENT_HEAT,
    RADIUS,
    REFERENCE_TEMPERATURE,
)
from qilib.models.atmosphere.layout import Layout
from qilib.models.atmosphere.regions import Region, region_mask

Kind = Literal["total", "kinetic", "enstrophy", "enstrophy-like"]


def norm(
    layout: Layout, kind: Kind, levels: ArrayLike | None, region: Region | None, latent: float = 1.0
) -> Norm:
    """Return the norm that `Atmosphere.energy_norm` describes."""
    every = range(layout.levels)
    chosen = np.isin(
        every, checks.indices("levels", every if levels is None else levels, len(every))
    )
    weights = layout.thickness * chosen @ _level_weights(layout, kind)
    weights[layout.water] *= latent
    everywhere = np.ravel(_scale_weights(layout, kind) * weights)
    if region is None:
        return Norm(everywhere)
    grid_weights = weights[:, None, None] * _areas(layout, region)
    rows = partial(np.apply_along_axis, partial(_weighted, layout, kind, grid_weights), -1)
    regional = SemiDefinite(layout.size, rows, rows)
    regional.part = partial(np.apply_along_axis, partial(_part, layout, region, everywhere > 0), -1)
    return Norm(regional)


class SemiDefinite(StateOperator):
    """Weights that are symmetric, singular and not negative by construction, so never probed."""

    semi_definite = True
    part: Callable[[Array], Array]  # sets to zero whatever they ignore


def _part(layout: Layout, region: Region, counted: np.ndarray, x: Array) -> Array:
    return counted * layout.from_grid((_areas(layout, region) > 0) * layout.to_grid(x))


def _weighted(layout: Layout, kind: Kind, grid_weights: Array, x: Array) -> Array:
    weighted = grid_weights * _on_grid(layout, kind, x)
    if kind in ("total", "kinetic"):
        return layout.to_grid_transpose(weighted)
    spectral = layout.sphere.from_grid(weighted / layout.sphere.area[:, None])
    return np.ravel(spectral * np.sqrt(_scale_weights(layout, kind)))


def profile(layout: Layout, dx: Array, kind: Kind, region: Region | None) -> Array:
    """Return the squared norm per unit σ at each level, for one perturbation."""
    weights = _level_weights(layout, kind)
    if region is None:
        return weights @ np.sum(_scale_weights(layout, kind) * layout.matrix(dx) ** 2, axis=0)
    return weights @ np.sum(_areas(layout, region) * _on_grid(layout, kind, dx) ** 2, axis=(1, 2))


def column_energy(layout: Layout, fields: Array) -> Array:
    """Return the total energy (latitude, longitude) of a perturbation's fields on the grid."""
    return np.tensordot(_level_weights(layout, "total").mean(axis=0), fields**2, 1)


def _level_weights(layout: Layout, kind: Kind) -> Array:
    """Return (levels, columns). Every level carries the term of surface pressure."""
    checks.choice("kind", kind, ("total", "kinetic", "enstrophy", "enstrophy-like"))
    level, weights = np.arange(layout.levels), np.zeros((layout.levels, layout.columns))
    weights[level, layout.vorticity] = 1 / 2
    if kind != "enstrophy":
        weights[level, layout.divergence] = 1 / 2
    if kind in ("total", "enstrophy-like"):
        weights[level, layout.temperature] = HEAT_CAPACITY / REFERENCE_TEMPERATURE / 2
        weights[:, layout.pressure] = GAS_CONSTANT * REFERENCE_TEMPERATURE / 2
        if layout.moist:
            latent = LATENT_HEAT**2 / (HEAT_CAPACITY * REFERENCE_TEMPERATURE)
            weights[level, layout.water] = latent / 2
    return weights


def _scale_weights(layout: Layout, kind: Kind) -> Array:
    """Return (harmonics, columns). Degree 0 counts as degree 1, so that no weight vanishes."""
    squared = np.maximum(-layout.sphere.laplacian, 2 / RADIUS**2)[:, None]
    weights = np.ones((layout.sphere.count, layout.columns))
    weights[:, layout.wind] /= squared
    return weights if kind in ("total", "kinetic") else weights * squared


def _on_grid(layout: Layout, kind: Kind, x: Array) -> Array:
    if kind in ("total", "kinetic"):
        return layout.to_grid(x)
    return layout.sphere.to_grid(layout.matrix(x) * np.sqrt(_scale_weights(layout, kind)))


def _areas(layout: Layout, region: Region) -> Array:
    sphere = layout.sphere
    mask = region_mask(region, np.degrees(sphere.latitude), np.degrees(sphere.longitude))
    return sphere.area[:, None] * mask
