"""From an analysis on pressure levels to a model state."""

import warnings
from collections.abc import Iterator
from functools import cached_property, reduce

import numpy as np
import xarray as xr

from qilib.checks import Array
from qilib.models.atmosphere.constants import (
    GRAVITY,
    LAPSE_RATE,
    RADIUS,
    REFERENCE_PRESSURE,
    ROTATION,
)
from qilib.models.atmosphere.files import conventions, units
from qilib.models.atmosphere.files.conventions import find, read
from qilib.models.atmosphere.files.output import bracket
from qilib.models.atmosphere.files.regridding import Regridder, on_own_axes
from qilib.models.atmosphere.files.units import conversion, log
from qilib.models.atmosphere.layout import Layout
from qilib.models.atmosphere.resting import EXPONENT, pressure_ratio

FEWEST_LEVELS, TOP, BOTTOM = 4, 300e2, 850e2
HIGHEST_GROUND = 400e2  # Pa; nothing may be missing above this
GROUND_MARGIN = 100e2  # Pa; regridded data may be masked this far above the ground
SCALE_HEIGHT = 7500.0  # m
# Anything else is a fill value that the file did not declare, such as -999.
POSSIBLE = {"u": (-400, 400), "v": (-400, 400), "temperature": (80, 2000), "height": (-950, 1e6)}
# Possible values, of either sign, that are taken for such fills if they lie under the ground.
FILLS = np.array([0, 99, 99.9, 99.99, 888, 999, 999.9, 8888, 9999, 32767, 32768, 99999], "f4")


class PressureLevels:
    """One time of a global analysis, checked, and read one level at a time."""

    def __init__(self, dataset: xr.Dataset) -> None:
        if not isinstance(dataset, xr.Dataset):
            raise ValueError(f"dataset must be an xarray.Dataset, not {type(dataset).__name__}")
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            decoded = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)
        self.dataset = on_own_axes(decoded)
        found = {name: find(self.dataset, name) for name in conventions.ON_LEVELS}
        for name in ("u", "v", "temperature"):
            if found[name] is None:
                conventions.refuse_other_levels(self.dataset, name)
                raise ValueError(
                    f"dataset has no {name} on several pressure levels: merge it in, or rename it "
                    f"to one of {conventions.ON_LEVELS[name].split()}. It holds {list(dataset)}"
                )
        self.fields = {name: field for name, field in found.items() if field is not None}
        self.pressure = reduce(np.intersect1d, (f["pressure"].values for f in self.fields.values()))
        if (
            self.pressure.size < FEWEST_LEVELS
            or self.pressure[0] > TOP
            or self.pressure[-1] < BOTTOM
        ):
            raise ValueError(
                f"dataset has too few pressure levels, {(self.pressure / 100).tolist()} hPa: "
                f"it needs at least {FEWEST_LEVELS}, which span 850 to 300 hPa"
            )
        self.grid = self.fields["u"].isel(pressure=0, drop=True)
        for field in self.fields.values():
            self._check_grid(field)
        self.units = {name: self._units_of(name) for name in self.fields}
        self._check_meaning()

    def surface(self, quantity: str) -> Array | None:
        """Return one of `conventions.AT_SURFACE` in SI units, if it is present."""
        for field in conventions.candidates(self.dataset, quantity):
            self._check_grid(field)
            values = read(field)
            if np.isnan(values).any():
                raise ValueError(
                    f"{field.name} has missing values: fill them, or drop the variable"
                )
            if quantity != "orography":
                values *= conversion(field, units.PRESSURE, values.max(), 8e4, 1.2e5)[0]
                if values.min() < (8e4 if quantity == "sea_level_pressure" else 3e4):
                    raise ValueError(
                        f"{field.name} falls to {values.min() / 100:g} hPa, so it is no "
                        f"{quantity.replace('_', ' ')}: correct it, or drop the variable"
                    )
                return values
            if (metres := self._as_ground(field, values)) is not None:
                return metres
        return None

    def _as_ground(self, field: xr.DataArray, values: Array) -> Array | None:
        """Return a field of heights in m, unless it is evidently not the ground's."""
        if not values.any():
            return values
        named = conventions.is_named_as_ground(field)
        try:
            # Without units, the Earth's highest ground tells metres from geopotential.
            lowest_top = -np.inf if units.stated(field) else 2000
            metres = conversion(field, units.HEIGHT, values.max(), lowest_top, 9000)[0] * values
        except ValueError:
            if named or values.min() < 500:
                raise
            metres = values  # in any units, too high
        if metres.min() < -1000 or (named and metres.min() > 1000):
            raise ValueError(
                f"{field.name} cannot be the ground, with a lowest point at {metres.min():.0f} m: "
                "correct it, or drop the variable"
            )
        pressure = self.surface("surface_pressure")
        implied = None if pressure is None else SCALE_HEIGHT * np.log(1.013e5 / pressure)
        if implied is None:
            fits = named or (np.median(metres) < 700 and metres.max() > 1500)
        else:
            fits = np.sqrt(np.mean((metres - implied) ** 2)) < max(200, implied.std() / 2)
        if not fits:
            cause = "look like the Earth's ground" if implied is None else "fit surface pressure"
            action = "check its units" if named else "it is not taken as orography"
            log.warning("%s does not %s: %s", field.name, cause, action)
        return metres if fits or named else None

    def levels(self) -> Iterator[dict[str, Array]]:
        """Yield the fields in SI units from the top down, extrapolated where below the ground."""
        ground = self.ground
        above: dict[str, Array] = {}
        buried = dict.fromkeys(self.fields, np.array(False))
        for index, pressure in enumerate(self.pressure):
            raw = {name: read(f.sel(pressure=pressure)) for name, f in self.fields.items()}
            level = {name: a * raw[name] + b for name, (a, b) in self.units.items()}
            before = self.pressure[index - 1]
            for name, values in level.items():
                missing = ~((values > POSSIBLE[name][0]) & (values < POSSIBLE[name][1]))
                if missing.any() and not (above and self.may_be_buried(missing, pressure)):
                    raise holes(self.fields[name], pressure)
                if (buried[name] & ~missing).any():
                    raise holes(self.fields[name], before)
                buried[name] = missing
            if above:
                expected = _lowered(above, pressure / before)
                under = buried["temperature"] | (ground is not None and pressure > ground)
                fills = _like_fills(raw, buried["temperature"])
                if "height" in level:  # with a jump in thickness, such a value is no coincidence
                    allowed = 20 + 0.03 * (above["height"] - expected["height"])  # m
                    odd = np.abs(level["height"] - expected["height"]) > allowed
                    under = under | odd & fills["height"]
                for name in level:
                    missing = buried[name] | under & fills[name]
                    level[name] = np.where(missing, expected[name], level[name])
            yield (above := level)

    @cached_property
    def ground(self) -> Array | None:
        """The surface pressure in Pa, if it is present."""
        return self.surface("surface_pressure")

    def may_be_buried(self, missing: np.ndarray, pressure: float) -> bool:
        """Say whether the ground can account for what is missing on one level."""
        if self.ground is not None and self.ground.shape == missing.shape:
            return not (missing & (pressure < self.ground - GROUND_MARGIN)).any()
        # A generous bound on the share of the Earth's area that reaches this level.
        most = (pressure / 950e2) ** 7 if pressure >= HIGHEST_GROUND else 0
        areas = np.sin(np.pi * (np.arange(len(missing)) + 0.5) / len(missing))
        return bool(np.average(missing.mean(axis=1), weights=areas) <= most)

    def _check_meaning(self) -> None:
        """Refuse values that give away a mislabelled axis or field."""

        def level(name: str, pressure: float) -> Array:
            factor, offset = self.units[name]
            nearest = self.pressure[np.abs(self.pressure - pressure).argmin()]
            values = factor * read(self.fields[name].sel(pressure=nearest)) + offset
            return values[(values > POSSIBLE[name][0]) & (values < POSSIBLE[name][1])]

        upper, lower = level("temperature", TOP), level("temperature", BOTTOM)
        if upper.size and lower.size and upper.mean() > lower.mean() + 15:
            raise ValueError(
                f"{self.fields['temperature'].name} is warmer at 300 hPa than at 850: either it "
                "is potential temperature, or the levels are labelled in the wrong order"
            )
        if "height" in self.fields:
            bottom = self.pressure[-1]
            highest = level("height", bottom).max(initial=-np.inf)
            if highest > SCALE_HEIGHT * np.log(REFERENCE_PRESSURE / bottom) + 1100:
                raise ValueError(
                    f"{self.fields['height'].name} reaches {highest:.0f} m at {bottom / 100:g} "
                    f"hPa, so the levels follow the terrain, as hybrid or sigma levels do. "
                    f"{conventions.INTERPOLATE}"
                )

    def _check_grid(self, field: xr.DataArray) -> None:
        for axis in ("latitude", "longitude"):
            if (
                field.sizes[axis] != self.grid.sizes[axis]
                or np.abs(field[axis].values - self.grid[axis].values).max() > 1e-3
            ):
                raise ValueError(
                    f"{field.name} is on another grid than the wind: regrid it, or drop it"
                )

    def _units_of(self, name: str) -> tuple[float, float]:
        field = self.fields[name]
        if name in ("u", "v") and not units.stated(field):
            return 1, 0  # checked against the geostrophic wind, where there are heights
        pressure = self.pressure[np.abs(self.pressure - 400e2).argmin()]
        values = read(field.sel(pressure=pressure))
        if np.isnan(values).all():
            raise ValueError(
                f"{field.name} has holes above the ground: {pressure / 100:g} hPa is empty"
            )
        standard_height = SCALE_HEIGHT * np.log(REFERENCE_PRESSURE / pressure)
        plausible: dict[str, tuple[units.Quantity, float, float]] = {
            "temperature": (units.TEMPERATURE, 170, 330),
            "height": (units.HEIGHT, 0.6 * standard_height, 1.5 * standard_height),
        }
        quantity, low, high = plausible.get(name, (units.WIND, -100, 100))
        return conversion(field, quantity, float(np.nanmean(values)), low, high)

    @property
    def wind_has_units(self) -> bool:
        """Whether the file says what the wind is measured in."""
        return all(units.stated(self.fields[name]) for name in ("u", "v"))


def holes(field: xr.DataArray, pressure: float) -> ValueError:
    """Return the refusal of a level that lacks values in the air."""
    return ValueError(
        f"{field.name} has holes above the ground, or impossible values, at "
        f"{pressure / 100:g} hPa: fill them, or drop that level"
    )


def orography(dataset: xr.Dataset) -> xr.DataArray | None:
    """Return the surface height that a dataset gives or implies, and log which; None if neither."""
    data = PressureLevels(dataset)
    height, ground = data.surface("orography"), data.surface("surface_pressure")
    if height is not None:
        log.info("Orography: the dataset's own")
    elif ground is not None and find(dataset, "height") is not None:
        log.warning("No orography in the dataset: derived from surface pressure and heights")
        height = np.zeros_like(ground)
        for pressure, level in zip(data.pressure, data.levels(), strict=True):
            height = np.where(
                pressure <= ground, _lowered(level, ground / pressure)["height"], height
            )
    else:
        log.warning("No orography in the dataset, and no way to derive it: the model is flat")
        return None
    return xr.DataArray(height, data.grid.coords, data.grid.dims)


def state(layout: Layout, ground: Array, dataset: xr.Dataset) -> Array:
    """Return the state of an analysis, over the model's own orography (latitude, longitude)."""
    data = PressureLevels(dataset)
    regrid = Regridder(layout.sphere, data.grid)
    levels = [
        {name: regrid(f, name in ("u", "v")) for name, f in level.items()}
        for level in data.levels()
    ]
    fields = {name: np.array([level[name] for level in levels]) for name in levels[0]}
    if "height" in fields and not data.wind_has_units:
        _check_wind_speed(layout, fields, data.pressure)

    # Surface pressure must suit the model's smooth mountains, so the dataset's will not do.
    if "height" in fields:
        if data.surface("surface_pressure") is None:
            log.warning("No surface pressure in the dataset: derived from the heights")
        surface_pressure = _pressure_at(ground, data.pressure, fields)
    else:
        known, height = map(regrid, _reference_surface(data))
        temperature = fields["temperature"][-1] * (known / data.pressure[-1]) ** EXPONENT
        surface_pressure = known * pressure_ratio(height - ground, temperature)

    wanted = np.log(layout.sigma[:, None, None] * surface_pressure)
    _warn_of_extrapolation(layout.sigma * np.median(surface_pressure), data.pressure)
    interpolate, _, beyond = bracket(np.log(data.pressure), wanted)
    temperature = interpolate(fields["temperature"]) * np.exp(EXPONENT * np.maximum(beyond, 0))
    u, v = interpolate(fields["u"]), interpolate(fields["v"])
    log_pressure = np.log(surface_pressure / REFERENCE_PRESSURE)
    return layout.from_grid(layout.joined(u, v, temperature, log_pressure))


def _warn_of_extrapolation(wanted: Array, given: Array) -> None:
    for side, edge, count in (
        ("above", given[0], np.sum(wanted < given[0])),
        ("below", given[-1], np.sum(wanted > given[-1])),
    ):
        if count:
            message = "The data stop at %g hPa: %d of %d model levels lie %s that, and are invented"
            log.warning(message, edge / 100, count, wanted.size, side)


def _pressure_at(ground: Array, pressure: Array, fields: dict[str, Array]) -> Array:
    """Blend the pressures that the levels above and below give for a height, by their nearness."""
    above = np.clip((fields["height"] >= ground).sum(axis=0) - 1, 0, pressure.size - 2)
    pair = np.array([above, above + 1])
    height, temperature = (
        np.take_along_axis(fields[n], pair, 0) for n in ("height", "temperature")
    )
    upper, lower = pressure[pair] * pressure_ratio(height - ground, temperature)
    return upper + np.clip((height[0] - ground) / (height[0] - height[1]), 0, 1) * (lower - upper)


def _like_fills(raw: dict[str, Array], no_temperature: np.ndarray) -> dict[str, np.ndarray]:
    """Say which values are a usual fill, or the one that stands for a missing temperature."""
    own = raw["temperature"][no_temperature][:1]
    return {
        name: np.isin(np.abs(values).astype("f4"), FILLS) | np.isin(values, own)
        for name, values in raw.items()
    }


def _lowered(level: dict[str, Array], ratio: Array | float) -> dict[str, Array]:
    """Extrapolate a level to ``ratio`` times its pressure, with the standard lapse rate."""
    warming = level["temperature"] * (ratio**EXPONENT - 1)
    lowered = level | {"temperature": level["temperature"] + warming}
    return (
        lowered | {"height": level["height"] - warming / LAPSE_RATE}
        if "height" in level
        else lowered
    )


def _reference_surface(data: PressureLevels) -> tuple[Array, Array]:
    """Return the pressure and height of some surface, for data with no heights on their levels."""
    pressure, height = data.surface("surface_pressure"), data.surface("orography")
    if pressure is not None and height is not None:
        return pressure, height
    if (sea_level := data.surface("sea_level_pressure")) is not None:
        return sea_level, np.zeros_like(sea_level)
    raise ValueError(
        "dataset has no height or geopotential on its pressure levels: merge that in, or else "
        "sea-level pressure, or surface pressure with orography"
    )


def _check_wind_speed(layout: Layout, fields: dict[str, Array], pressure: Array) -> None:
    """Refuse a wind with no units that is far from geostrophic when read as m/s."""
    level, latitude = np.abs(pressure - 400e2).argmin(), layout.sphere.latitude
    middle = np.abs(np.abs(np.degrees(latitude)) - 45) < 20
    slope = np.gradient(fields["height"][level], latitude * RADIUS, axis=0)[middle]
    geostrophic = -GRAVITY * slope / (2 * ROTATION * np.sin(latitude[middle, None]))
    ratio = np.sum(geostrophic * fields["u"][level, middle]) / max(np.sum(geostrophic**2), 1.0)
    if geostrophic.std() > 3 and ratio > 1.5:
        raise ValueError(
            f"the wind has no units, and read as m/s is {ratio:.1f} times the geostrophic wind: "
            f"set its 'units' attribute"
        )
    log.info("The wind has no units: taken as m/s")
