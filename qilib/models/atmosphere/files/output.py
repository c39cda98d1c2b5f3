"""States as labelled fields, on the model's levels or on pressure levels."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from qilib.checks import Array
from qilib.models.atmosphere.constants import (
    GAS_CONSTANT,
    GRAVITY,
    LAPSE_RATE,
    REFERENCE_PRESSURE,
)
from qilib.models.atmosphere.layout import Layout
from qilib.models.atmosphere.resting import EXPONENT
from qilib.netcdf import described

# name: (CF standard name, units)
FIELDS = {
    "u": ("eastward_wind", "m s-1"),
    "v": ("northward_wind", "m s-1"),
    "temperature": ("air_temperature", "K"),
    "humidity": ("specific_humidity", "kg kg-1"),
    "vorticity": ("atmosphere_relative_vorticity", "s-1"),
    "divergence": ("divergence_of_wind", "s-1"),
    "streamfunction": ("atmosphere_horizontal_streamfunction", "m2 s-1"),
    "height": ("geopotential_height", "m"),
    "surface_pressure": ("surface_air_pressure", "Pa"),
    "orography": ("surface_altitude", "m"),
}
WATER = {
    "water": {
        "standard_name": "lwe_thickness_of_atmosphere_mass_content_of_water_vapor",
        "units": "mm",
    },
    "rain": {"standard_name": "lwe_precipitation_rate", "units": "mm/day"},
    "evaporation": {"standard_name": "lwe_water_evaporation_rate", "units": "mm/day"},
}
COORDINATES = {
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    "sigma": {"long_name": "σ", "units": "1", "positive": "down"},
    "pressure": {"standard_name": "air_pressure", "units": "hPa", "positive": "down"},
}
# Only beside the surface pressure does σ say where a level is. CF takes an absent top as 0.
SIGMA = {
    "standard_name": "atmosphere_sigma_coordinate",
    "formula_terms": "sigma: sigma ps: surface_pressure",
}


def coordinate(name: str, values: Array) -> dict[str, tuple]:
    """Return one entry of a dataset's coordinates."""
    return {name: (name, values, COORDINATES[name], {"_FillValue": None})}


def dataset(
    layout: Layout, height: Array, x: Array, dims: tuple[str, ...], pressure: Array | None = None
) -> xr.Dataset:
    """Label states (..., size), on σ levels or at the given pressures in hPa."""
    orography = layout.sphere.to_grid(height[:, None])[0]
    members = [_fields(layout, orography, state) for state in x.reshape(-1, layout.size)]
    if pressure is not None:
        members = [_at_pressures(layout, fields, 100 * pressure) for fields in members]
    vertical = ("sigma", layout.sigma) if pressure is None else ("pressure", pressure)

    def variable(name: str, values: Array, leading: tuple[str, ...]) -> tuple:
        own = (vertical[0], "latitude", "longitude")[len(leading) - values.ndim :]
        standard_name, units = FIELDS[name]
        return (*leading, *own), values, {"standard_name": standard_name, "units": units}

    variables = {"orography": variable("orography", orography, ())}
    for name, first in members[0].items():
        values = np.reshape([member[name] for member in members], x.shape[:-1] + first.shape)
        variables[name] = variable(name, values, dims)
    coords = (
        coordinate(*vertical)
        | coordinate("latitude", np.degrees(layout.sphere.latitude))
        | coordinate("longitude", np.degrees(layout.sphere.longitude))
    )
    fields = described(xr.Dataset(variables, coords))
    if pressure is None:
        fields["sigma"].attrs |= SIGMA
    return fields


def _fields(layout: Layout, orography: Array, x: Array) -> dict[str, Array]:
    fields, sphere = layout.named(grid := layout.to_grid(x)), layout.sphere
    log_pressure, temperature = fields.pop("log_surface_pressure"), fields["temperature"]
    if layout.moist:
        fields["humidity"] = grid[layout.water] * np.exp(-log_pressure)
    spin = [layout.matrix(x)[:, columns] for columns in (layout.vorticity, layout.divergence)]
    spectral = np.hstack([*spin, spin[0] / np.append(1, sphere.laplacian[1:])[:, None]])
    spectral[0] = 0
    vorticity, divergence, streamfunction = np.split(sphere.to_grid(spectral), 3)
    return fields | {
        "vorticity": vorticity,
        "divergence": divergence,
        "streamfunction": streamfunction,
        "height": orography + np.tensordot(layout.hydrostatic, temperature, 1) / GRAVITY,
        "surface_pressure": REFERENCE_PRESSURE * np.exp(log_pressure),
    }


def bracket(known: Array, wanted: Array) -> tuple[Callable[..., Array], Array, Array]:
    """Prepare to interpolate from increasing levels to ``wanted`` (levels, latitude, longitude).

    Returns a function of a field, which given ``upper=True`` takes the level above instead; the
    distance below that level; and the distance beyond the known levels, where fields are constant.
    """
    inside = np.clip(wanted, known[0], known[-1])
    index = np.clip(np.searchsorted(known, inside) - 1, 0, known.size - 2)
    fraction = (inside - known[index]) / np.diff(known)[index]

    def interpolate(field: Array, upper: bool = False) -> Array:
        above, below = (np.take_along_axis(field, index + n, axis=0) for n in (0, 1))
        return above if upper else above + fraction * (below - above)

    return interpolate, inside - known[index], wanted - inside


def _at_pressures(layout: Layout, fields: dict[str, Array], pressure: Array) -> dict[str, Array]:
    """Interpolate linearly in ln p, and find height by integrating that temperature."""
    wanted = np.log(pressure[:, None, None] / fields["surface_pressure"])
    interpolate, depth, beyond = bracket(np.log(layout.sigma), wanted)
    result = {name: interpolate(f) if f.ndim == 3 else f for name, f in fields.items()}
    edge = result["temperature"]
    mean = (edge + interpolate(fields["temperature"], upper=True)) / 2
    # Above the top level the air is isothermal; below the lowest it has the standard lapse rate.
    result["temperature"] = edge * np.exp(EXPONENT * np.maximum(beyond, 0))
    result["height"] = (
        interpolate(fields["height"], upper=True)
        - GAS_CONSTANT / GRAVITY * (mean * depth + edge * np.minimum(beyond, 0))
        - (result["temperature"] - edge) / LAPSE_RATE
    )
    return result
