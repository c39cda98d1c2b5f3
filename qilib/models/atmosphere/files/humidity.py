"""Humidity for a moist model's state: from an analysis if it has any, or else a usual amount."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from qilib.checks import Array
from qilib.models.atmosphere import water
from qilib.models.atmosphere.constants import REFERENCE_PRESSURE
from qilib.models.atmosphere.files import conventions, units
from qilib.models.atmosphere.files.output import bracket
from qilib.models.atmosphere.files.reading import (
    BOTTOM,
    FILLS,
    POSSIBLE,
    TOP,
    PressureLevels,
    holes,
)
from qilib.models.atmosphere.files.regridding import Regridder
from qilib.models.atmosphere.layout import Layout

USUAL = 0.8  # the relative humidity at the ground, which then falls in proportion to σ
# What the level nearest 700 hPa may hold on average, as a fraction.
KINDS = {
    "specific_humidity": (units.SPECIFIC, 1e-4, 2e-2),
    "relative_humidity": (units.RELATIVE, 0.05, 1.0),
    "mixing_ratio": (units.SPECIFIC, 1e-4, 2e-2),
}
OTHER_KINDS = re.compile(r"humidity|dew.?p(oin)?t|vapou?r.pressure|^(td|dpt)\b")
WIDEST_GAP = 310e2  # Pa, across a missing level
FALL = 3  # specific humidity goes about as this power of pressure


class Humidity(NamedTuple):
    """A file's humidity: one of `KINDS`, its field, and the factor that makes it a fraction."""

    kind: str
    field: xr.DataArray
    factor: float

    def is_possible(self, values: Array) -> np.ndarray:
        """Say which values, in the file's units, are not missing or a fill."""
        # Spectral ripples in cold air take a relative humidity far beyond 0 and 1.
        low, high = (-0.98, 8) if self.kind == "relative_humidity" else (-0.002, 0.06)
        return (self.factor * values > low) & (self.factor * values < high)

    def of_state(self, specific: Array, temperature: Array, pressure: Array) -> Array:
        """Return a specific humidity, at a pressure in Pa, as this kind and in the file's units."""
        if self.kind == "relative_humidity":
            return (
                specific
                * pressure
                / REFERENCE_PRESSURE
                / water.saturated(temperature)
                / self.factor
            )
        return specific / (1 - specific * (self.kind == "mixing_ratio")) / self.factor


def filled(layout: Layout, x: Array, dataset: xr.Dataset | None) -> Array:
    """Return a state with its water replaced, and nowhere beyond saturation."""
    grid, sigma = layout.to_grid(x), layout.sigma[:, None, None]
    full = water.saturated(grid[layout.temperature]) / sigma
    amount = USUAL * sigma * full
    if dataset is not None and (read := _read(layout, PressureLevels(dataset))) is not None:
        kind, pressure, values = read
        ground = np.exp(grid[layout.pressure])
        wanted = np.log(sigma * ground * REFERENCE_PRESSURE)
        interpolate, _, beyond = bracket(np.log(pressure), wanted)
        if kind == "relative_humidity":
            given = interpolate(values) * full
        else:
            given = (
                interpolate(values / pressure[:, None, None] ** FALL)
                * np.exp(FALL * wanted)
                * ground
            )
        amount = np.where(beyond < 0, np.minimum(amount, given), given)
    grid[layout.water] = np.clip(amount, 0, full)
    result = x.copy()
    layout.matrix(result)[:, layout.water] = layout.matrix(layout.from_grid(grid))[:, layout.water]
    return result


def found(data: PressureLevels) -> Iterator[Humidity | ValueError]:
    """Yield each variable that is labelled as a humidity, best first, or why it cannot be read."""
    for kind, (quantity, low, high) in KINDS.items():
        if (field := conventions.find(data.dataset, kind)) is None:
            continue
        try:
            factor, _ = units.conversion(field, quantity, _middle(field, 700e2), low, high)
            if quantity is units.SPECIFIC:
                require_specific(field, factor, _middle(field, TOP), _middle(field, BOTTOM))
            yield Humidity(kind, field, factor)
        except ValueError as error:
            yield error


def require_specific(field: xr.DataArray, factor: float, aloft: float, low: float) -> None:
    """Refuse what would pass for g/kg, but is a relative humidity, as its profile shows."""
    if factor != 1 and not units.stated(field) and 0.3 * low < aloft != low and low <= 1:
        raise ValueError(
            f"{field.name} has no units, and falls too little with height to be a specific "
            "humidity in g/kg: give its true name and 'units'"
        )


def _middle(field: xr.DataArray, pressure: float) -> float:
    """Return the median of the nearest level that has values."""
    for index in np.argsort(np.abs(field["pressure"].values - pressure)):
        values = conventions.read(field[index])
        if (values := values[(values > 0) & (values < 150)]).size:
            return float(np.median(values))
    return np.nan


def _read(layout: Layout, data: PressureLevels) -> tuple[str, Array, Array] | None:
    """Return the kind of humidity, the pressures that have any, and its values on our grid."""
    readings = list(found(data))
    if not readings:
        _refuse_unread(data.dataset)
        units.log.warning("No humidity in the dataset: a usual amount is made up")
        return None
    best = min(readings, key=lambda one: isinstance(one, ValueError))
    if isinstance(best, ValueError):
        raise best
    regrid = Regridder(layout.sphere, best.field)
    levels = {pressure: regrid(values) for pressure, values in _levels(data, best)}
    pressure, every = np.array(list(levels)), best.field["pressure"].values
    for lost in np.setdiff1d(every[every >= TOP], pressure):
        above, below = pressure[pressure < lost], pressure[pressure > lost]
        span = below.min(initial=REFERENCE_PRESSURE) - above.max(initial=0)
        if span > WIDEST_GAP + TOP * (not above.size) or not pressure.max(initial=0) >= BOTTOM:
            raise holes(best.field, lost)
    if pressure.size < 2 or pressure[-1] < BOTTOM:
        raise ValueError(f"{best.field.name} has too few levels: humidity must reach 850 hPa")
    return best.kind, pressure, np.array(list(levels.values()))


def _levels(data: PressureLevels, humidity: Humidity) -> Iterator[tuple[float, Array]]:
    """Yield each level that has values, from the top. Under the ground, the one above stands in."""
    above, buried, before = None, np.array(False), 0.0
    for level in humidity.field.sortby("pressure"):
        raw, pressure = conventions.read(level), float(level["pressure"])
        missing = ~humidity.is_possible(raw)
        like_fills = np.isin(np.abs(raw).astype("f4"), FILLS)
        # The air above 300 hPa holds too little water to refuse a file for.
        if (missing | like_fills).all() or (missing.any() and pressure < TOP):
            continue
        if missing.any() and (above is None or not data.may_be_buried(missing, pressure)):
            raise holes(humidity.field, pressure)
        if (buried & ~missing).any():
            raise holes(humidity.field, before)
        values, buried, before = humidity.factor * raw, missing, pressure
        if above is not None:
            values = np.where(
                missing | like_fills & _under(data, pressure, raw.shape), above, values
            )
        above = values
        yield pressure, values / (1 + values * (humidity.kind == "mixing_ratio"))


def _under(data: PressureLevels, pressure: float, shape: tuple[int, ...]) -> np.ndarray | bool:
    """Say where a level is known to lie under the ground."""
    if shape != data.grid.shape:
        return False
    if data.ground is not None:
        return pressure > data.ground
    (factor, offset), (low, high) = data.units["temperature"], POSSIBLE["temperature"]
    level = data.fields["temperature"].sel(pressure=pressure, method="nearest")
    kelvin = factor * conventions.read(level) + offset
    return ~((kelvin > low) & (kelvin < high))


def _refuse_unread(dataset: xr.Dataset) -> None:
    """Refuse to make up a humidity for a file that has one, in a form that we cannot read."""
    for kind in KINDS:
        conventions.refuse_other_levels(dataset, kind)
    for name, field in dataset.data_vars.items():
        labels = [name, *(field.attrs.get(key, "") for key in ("standard_name", "long_name"))]
        axis = conventions.pressure_axis(dataset, str(name))
        on_levels = axis is not None and dataset.sizes[axis] > 1
        if on_levels and OTHER_KINDS.search(" ".join(map(str, labels)).lower()):
            raise ValueError(
                f"{name} measures humidity, but is not known as one of {list(KINDS)}: convert it "
                "and give it that name, or drop it to have a usual humidity made up"
            )
