"""Taking in what needs no search through a file: a ground, or fields on the model's own levels."""

import numpy as np
import xarray as xr

from qilib import checks
from qilib.checks import Array
from qilib.models.atmosphere.constants import REFERENCE_PRESSURE
from qilib.models.atmosphere.files import units
from qilib.models.atmosphere.files.humidity import require_specific
from qilib.models.atmosphere.files.output import bracket
from qilib.models.atmosphere.files.reading import SCALE_HEIGHT
from qilib.models.atmosphere.files.regridding import Regridder, on_global_grid
from qilib.models.atmosphere.layout import Layout
from qilib.models.atmosphere.resting import EXPONENT, pressure_ratio
from qilib.models.atmosphere.sphere import Sphere

HIGHEST = 9000.0  # m
STATE = {
    "u": units.WIND,
    "v": units.WIND,
    "temperature": units.TEMPERATURE,
    "surface_pressure": units.PRESSURE,
}
COLDEST = 50.0  # K; anything colder is a perturbation
UNEVEN = 0.25  # in ln p at sea level, which varies by about 0.1 in real weather


def orography(sphere: Sphere, height: xr.DataArray) -> Array:
    """Return the coefficients (count,) of surface heights, in m unless their units say not."""
    field = on_global_grid("orography", height.squeeze(drop=True))
    metres = checks.finite_array("orography", field)
    factor, _ = units.to_si(units.stated(field), units.HEIGHT) or (1.0, 0.0)
    # Arithmetic in xarray keeps the old units, so believe them only if the values agree.
    if factor * metres.max() < HIGHEST and (factor >= 1 or metres.max() >= HIGHEST):
        metres = factor * metres
    elif factor != 1:
        message = "orography has units %r, but its values suit metres: taken as metres"
        units.log.warning(message, units.stated(field))
    if field.ndim != 2 or not -1000 < metres.min() <= metres.max() < HIGHEST:
        raise ValueError("orography must be one field of heights in m, from -1000 to 9000")
    if metres.min() > 1000:
        units.log.warning("orography is nowhere under %.0f m: is it the ground?", metres.min())
    return sphere.from_grid(Regridder(sphere, field)(metres)[None])[:, 0]


def from_own_grid(layout: Layout, ground: Array, fields: xr.Dataset) -> Array:
    """Return the state whose fields are given, on the model's ``ground`` (latitude, longitude)."""
    names = [*STATE, *["humidity"] * layout.moist]
    blocks = {name: _in_si(layout, name, _on_own_grid(layout, fields, name)) for name in names}
    pressure = blocks.pop("surface_pressure")
    if not 1e4 <= pressure.min() < 1e6:
        raise ValueError("surface_pressure must be in Pa, or have its true 'units'")
    log_pressure = np.log(pressure / REFERENCE_PRESSURE)
    water = blocks.pop("humidity", 0) * pressure / REFERENCE_PRESSURE
    x = layout.from_grid(layout.joined(**blocks, log_surface_pressure=log_pressure, water=water))
    if blocks["temperature"].mean() < COLDEST:  # a perturbation, which stands on no ground
        return x
    theirs = ground
    if "orography" in fields:
        heights = orography(layout.sphere, _on_own_grid(layout, fields, "orography"))
        theirs = layout.sphere.to_grid(heights[:, None])[0]
    elif np.ptp(log_pressure + ground / SCALE_HEIGHT) > UNEVEN:
        raise ValueError(
            "surface_pressure does not fit this model's mountains, so the fields stand on other "
            "ground: add their 'orography', in m"
        )
    return on_new_ground(layout, ground - theirs, x) if np.abs(ground - theirs).max() > 1 else x


def _on_own_grid(layout: Layout, fields: xr.Dataset, name: str) -> xr.DataArray:
    """Return a field in the model's order, if it is on the model's levels and grid."""
    axes = {
        "sigma": layout.sigma,
        "latitude": np.degrees(layout.sphere.latitude),
        "longitude": np.degrees(layout.sphere.longitude),
    }
    dims = list(axes)[name in ("surface_pressure", "orography") :]
    expected = {dim: axes[dim].size for dim in dims}
    if name not in fields or dict(fields[name].sizes) != expected:
        raise ValueError(f"fields must hold {name!r} with sizes {expected}")
    field = fields[name].transpose(*dims)
    for dim in (dim for dim in dims if dim in field.coords):
        labels = field[dim].values.astype(float)
        labels = np.round(labels, 4) % 360 if dim == "longitude" else labels
        if not np.allclose(np.sort(labels), axes[dim], rtol=0, atol=0.01 * np.ptp(axes[dim][:2])):
            raise ValueError(
                f"{name} must be at this model's own values of {dim}, from {axes[dim][0]:g} to "
                f"{axes[dim][-1]:g}, not from {labels.min():g} to {labels.max():g}: "
                "interpolate it to those of to_xarray"
            )
        field = field.isel({dim: np.argsort(labels)})
    return field.assign_coords({dim: axes[dim] for dim in dims})


def _in_si(layout: Layout, name: str, field: xr.DataArray) -> Array:
    values = checks.finite_array(name, field)
    if name == "humidity":
        if (most := np.abs(values).max()) < 1e-4:  # next to none, in any units
            return values
        factor, _ = units.conversion(field, units.SPECIFIC, most, 1e-4, 0.06)
        aloft, near = (values[np.abs(layout.sigma - s).argmin()].mean() for s in (0.3, 0.85))
        require_specific(field, factor, aloft, near)
        return factor * values
    if not (spelling := units.stated(field)):
        if name == "temperature" and -100 < values.mean() < -5:
            raise ValueError("temperature has no units, and looks like °C: give its true 'units'")
        return values
    if (step := units.to_si(spelling, STATE[name])) is None:
        raise ValueError(f"{name} cannot have the units {spelling!r}: give its true 'units'")
    return step[0] * values + step[1]


def on_new_ground(layout: Layout, rise: Array, x: Array) -> Array:
    """Return the same weather after the ground has risen by (latitude, longitude) metres."""
    old, log_sigma = layout.to_grid(x), np.log(layout.sigma)
    u, v, temperature, log_pressure = layout.named(old).values()
    change = np.log(pressure_ratio(-rise, temperature[-1] * layout.sigma[-1] ** -EXPONENT))
    interpolate, _, beyond = bracket(log_sigma, log_sigma[:, None, None] + change)
    warmed = interpolate(temperature) * np.exp(EXPONENT * np.maximum(beyond, 0))
    water = interpolate(old[layout.water]) * np.exp(change) if layout.moist else 0
    new = layout.joined(interpolate(u), interpolate(v), warmed, log_pressure + change, water)
    return x + layout.from_grid(new - old)
