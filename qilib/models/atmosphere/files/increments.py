"""A change of the model's state, in the terms of the analysis file that the state came from."""

import numpy as np
import xarray as xr

from qilib.checks import Array
from qilib.models.atmosphere.constants import GAS_CONSTANT, GRAVITY, REFERENCE_PRESSURE
from qilib.models.atmosphere.files import conventions, humidity, output
from qilib.models.atmosphere.files.humidity import Humidity
from qilib.models.atmosphere.files.reading import POSSIBLE, PressureLevels
from qilib.models.atmosphere.files.regridding import Regridder, with_named_axes
from qilib.models.atmosphere.layout import Layout
from qilib.netcdf import stamped


def on_file_grid(layout: Layout, height: Array, dataset: xr.Dataset, pair: Array) -> xr.Dataset:
    """Return the second of two states (2, size) less the first; see `Atmosphere.increment_on`."""
    data, top = PressureLevels(dataset), REFERENCE_PRESSURE * layout.sigma[0]
    wet = [
        one for one in (humidity.found(data) if layout.moist else ()) if isinstance(one, Humidity)
    ]
    fields = [*data.fields.values(), *(one.field for one in wet)]
    pressures = np.unique(np.concatenate([field["pressure"] for field in fields]))
    both = output.dataset(layout, height, pair, ("state",), np.maximum(pressures, top) / 100)
    change = {name: np.diff(both[name].values, axis=0)[0] for name in data.fields}
    # The model knows nothing above its top level, so there the change fades with pressure.
    fade = np.minimum(pressures / top, 1)[:, None, None]
    if "height" in change:
        change["height"] += GAS_CONSTANT / GRAVITY * (1 - fade) * change["temperature"]
    before, after = both["surface_pressure"].values
    increments = {}

    for quantity, field in data.fields.items():
        name, (factor, offset) = str(field.name), data.units[quantity]
        axis = str(conventions.pressure_axis(data.dataset, name))
        own = np.searchsorted(pressures, field["pressure"])
        values = (change[quantity] * (1 if quantity == "height" else fade))[own] / factor
        whole, (low, high) = factor * data.dataset[name] + offset, POSSIBLE[quantity]
        spread = _like(layout, data.dataset[name], values, [axis], quantity in ("u", "v"))
        increments[name] = spread * ((whole > low) & (whole < high)).values  # spare fill values
    for one in wet:
        old = data.dataset[name := str(one.field.name)]
        ends = one.of_state(
            both["humidity"].values, both["temperature"].values, pressures[:, None, None]
        )
        values = ((ends[1] - ends[0]) * fade)[np.searchsorted(pressures, one.field["pressure"])]
        axis = str(conventions.pressure_axis(data.dataset, name))
        spread = _like(layout, old, values, [axis])
        # The file may be drier than the model, and cannot lose more than it has.
        spread.values = np.where(
            one.is_possible(old.values), np.maximum(spread.values, -np.maximum(old.values, 0)), 0
        )
        increments[name] = spread
    for quantity in ("surface_pressure", "sea_level_pressure"):
        if (surface := conventions.find(data.dataset, quantity)) is not None:
            old = data.dataset[surface.name]
            increments[str(old.name)] = _like(layout, old, after / before - 1, []) * old.values

    def labelled(name: str, increment: xr.DataArray) -> tuple:
        units = {key: value for key, value in dataset[name].attrs.items() if key == "units"}
        return dataset[name].dims, increment.values, {"long_name": f"change of {name}"} | units

    variables = {name: labelled(name, one) for name, one in increments.items()}
    # The axes keep the file's own attributes, which must not be added to.
    return stamped(xr.Dataset(variables, dataset[list(variables)].coords))


def _like(
    layout: Layout, field: xr.DataArray, values: Array, levels: list[str], is_wind: bool = False
) -> xr.DataArray:
    """Move values (..., latitude, longitude) from the model's grid to the axes of ``field``."""
    named = with_named_axes(str(field.name), field.reset_coords(drop=True))
    own = dict(zip(named.dims, field.dims, strict=True))
    moved = Regridder(layout.sphere, named, back=True)(values, is_wind)
    spread = xr.Variable([*levels, own["latitude"], own["longitude"]], moved)
    return xr.DataArray(spread.set_dims(dict(field.sizes)))
