"""Humidity for a moist model's state: from an analysis if it has any, or else a usual amount."""

import numpy as np
import xarray as xr

from qilib.checks import Array
from qilib.models.atmosphere import water
from qilib.models.atmosphere.constants import REFERENCE_PRESSURE
from qilib.models.atmosphere.files import conventions, units
from qilib.models.atmosphere.files.output import bracket
from qilib.models.atmosphere.files.reading import PressureLevels
from qilib.models.atmosphere.files.regridding import Regridder
from qilib.models.atmosphere.layout import Layout

USUAL = 0.8  # the relative humidity at the ground, which then falls in proportion to σ
# What the level nearest 700 hPa may hold on average, as a fraction.
KINDS = {
    "specific_humidity": (units.SPECIFIC, 1e-4, 2e-2),
    "relative_humidity": (units.RELATIVE, 0.05, 1.0),
}


def filled(layout: Layout, x: Array, dataset: xr.Dataset | None) -> Array:
    """Return a state with its water replaced, and nowhere beyond saturation."""
    grid, sigma = layout.to_grid(x), layout.sigma[:, None, None]
    full = water.saturated(grid[layout.temperature]) / sigma
    amount = USUAL * sigma * full
    if dataset is not None and (found := _read(layout, dataset)) is not None:
        kind, pressure, values = found
        ground = np.exp(grid[layout.pressure])
        wanted = np.log(sigma * ground * REFERENCE_PRESSURE)
        interpolate, _, beyond = bracket(np.log(pressure), wanted)
        given = interpolate(values) * (ground if kind == "specific_humidity" else full)
        amount = np.where(beyond < 0, np.minimum(amount, given), given)
    grid[layout.water] = np.clip(amount, 0, full)
    result = x.copy()
    layout.matrix(result)[:, layout.water] = layout.matrix(layout.from_grid(grid))[:, layout.water]
    return result


def _read(layout: Layout, dataset: xr.Dataset) -> tuple[str, Array, Array] | None:
    """Return the kind of humidity, its pressures, and its values on the model's grid."""
    decoded = PressureLevels(dataset).dataset
    for kind, (quantity, low, high) in KINDS.items():
        if (field := conventions.find(decoded, kind)) is None:
            continue
        field = field.sortby("pressure")
        sample = conventions.read(field.sel(pressure=700e2, method="nearest"))
        middle = float(np.median(sample[sample >= 0])) if (sample >= 0).any() else np.nan
        factor, _ = units.conversion(field, quantity, middle, low, high)
        regrid, above, levels = Regridder(layout.sphere, field), np.zeros(sample.shape), []
        for level in field:
            values = factor * conventions.read(level)
            # Under the ground, or at a fill value, the level above stands in.
            above = np.where((values > -0.1 * high) & (values < 3 * high), values, above)
            levels.append(regrid(above))
        return kind, field["pressure"].values, np.array(levels)
    units.log.warning("No humidity in the dataset: a usual amount is made up")
    return None
