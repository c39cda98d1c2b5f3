"""Between any global latitude–longitude grid and the model's."""

import re
from collections.abc import Hashable
from typing import TypeVar

import numpy as np
import xarray as xr

from qilib.checks import Array
from qilib.models.atmosphere.sphere import Sphere

# An axis is known by its name, its standard name or its units.
AXES = {
    "latitude": re.compile(r"(g\d+_)?lat(s|itude)?(_?\d+)?|degrees?[ _]?n(orth)?"),
    "longitude": re.compile(r"(g\d+_)?lon(s|gitude)?(_?\d+)?|degrees?[ _]?e(ast)?"),
}
MOST_POINTS = 6_500_000
Data = TypeVar("Data", xr.DataArray, xr.Dataset)


def on_own_axes(data: Data) -> Data:
    """Where latitude and longitude are coordinates along other axes, make them the axes."""
    swaps: dict = {}
    for pattern in AXES.values():
        lines = [
            (key, one.dims[0])
            for key, one in getattr(data, "variables", data.coords).items()
            if one.ndim == 1 and is_axis(pattern, key, one.attrs)
        ]
        if len(lines) == 1:
            swaps[lines[0][1]] = lines[0][0]
    # Two that share one axis list scattered points.
    return data.swap_dims(swaps) if len(swaps) == 2 and set(swaps) != set(swaps.values()) else data


def is_axis(pattern: re.Pattern, name: Hashable, attrs: dict) -> bool:
    """Say whether a coordinate's labels match one of `AXES`."""
    labels = name, attrs.get("standard_name"), attrs.get("units")
    return any(pattern.fullmatch(str(label).lower()) for label in labels)


def with_named_axes(name: str, field: xr.DataArray) -> xr.DataArray:
    """Call the horizontal axes "latitude" and "longitude", whatever the file called them."""
    if not isinstance(field, xr.DataArray):
        raise ValueError(f"{name} must be an xarray.DataArray with latitude and longitude")
    field = on_own_axes(field)
    for axis in AXES:
        if len(found := _axes_of(name, field, axis)) != 1:
            raise ValueError(
                f"{name} must have latitude and longitude, one coordinate of each, but has "
                f"{len(found)} for {axis} among its axes {field.dims}"
            )
        if not field.sizes[found[0]]:
            raise ValueError(
                f"{name} is empty along {axis}. A slice must run in the order of the axis. Fields "
                "on different grids must be put on one, for instance with interp_like"
            )
    return renamed(name, field)


def renamed(name: str, field: xr.DataArray) -> xr.DataArray:
    """Do what `with_named_axes` does, for whichever of the two axes a field has."""
    field = on_own_axes(field)
    for axis in AXES:
        if len(found := _axes_of(name, field, axis)) == 1 and found != [axis]:
            field = field.drop_vars(axis, errors="ignore").rename({found[0]: axis})
    return field


def _axes_of(name: str, field: xr.DataArray, axis: str) -> list[Hashable]:
    found = []
    for dim in (dim for dim in getattr(field, "dims", ()) if dim in field.coords):
        standard = str(field[dim].attrs.get("standard_name"))
        if standard.startswith(("grid_l", "projection_")):
            raise ValueError(
                f"{name} is on a rotated or projected grid ({dim} is {standard}): "
                "regrid it to true latitudes and longitudes"
            )
        if is_axis(AXES[axis], dim, field[dim].attrs):
            found.append(dim)
    return found


def on_global_grid(name: str, field: xr.DataArray) -> xr.DataArray:
    """Name the horizontal axes, sort them, put them last, and refuse a grid that is not global."""
    field = with_named_axes(name, field)
    if field.sizes["latitude"] * field.sizes["longitude"] > MOST_POINTS:
        raise ValueError(
            f"{name} must have at most {MOST_POINTS:,} points a level (0.1°): coarsen it"
        )
    longitude = np.round(field["longitude"].values.astype(float), 4) % 360
    longitude, first = np.unique(longitude, return_index=True)
    field = field.isel(longitude=first).assign_coords(longitude=longitude).sortby("latitude")

    latitude = field["latitude"].values.astype(float)
    gaps = np.diff(longitude, append=longitude[0] + 360)
    rows = np.diff(latitude) if latitude.size > 3 else np.zeros(3)
    to_poles = max(latitude[0] + 90, 90 - latitude[-1])
    if (
        np.ptp(gaps) > 0.01 * gaps.min()
        or gaps.size < 8
        or np.abs(latitude).max() > 90.001
        or rows.min() <= 0
        or max(to_poles, rows.max()) > 1.2 * rows[1:-1].min()  # polar cells may be half as wide
    ):
        raise ValueError(
            f"{name} must be on a regular or Gaussian grid of the whole globe, but covers "
            f"{latitude[0]:g} to {latitude[-1]:g}°N in steps of {rows.min():g} to {rows.max():g}°, "
            f"with a gap of {gaps.max():g}° in longitude: use global data"
        )
    return field.transpose(..., "latitude", "longitude")


class Regridder:
    """Moves fields from the grid of an array to the model's, or ``back``, without aliasing.

    Each zonal wave is a cosine or sine series in colatitude, by its symmetry across the poles.
    Fitting those series drops the small scales of fine data, and interpolates coarse data. The grid
    that is fitted must be one of `on_global_grid`.
    """

    def __init__(self, sphere: Sphere, example: xr.DataArray, back: bool = False) -> None:
        theirs = [np.radians(example[axis].values.astype(float)) for axis in AXES]
        grids = theirs, [sphere.latitude, sphere.longitude]
        (latitude, longitude), (new_latitude, new_longitude) = grids[::-1] if back else grids
        waves = min(sphere.waves, longitude.size - 1 + longitude.size % 2)
        self._to_waves = sphere.fourier_at(longitude)[:waves].T / longitude.size
        self._from_waves = sphere.fourier_at(new_longitude)[:waves]
        self._odd = (np.arange(waves) + 1) // 2 % 2 == 1
        # Twice the truncation is as much as the model's grid can project exactly.
        k = np.arange(min(2 * sphere.truncation, latitude.size - 1) + 1)
        given, wanted = (np.outer(np.pi / 2 - rows, k) for rows in (latitude, new_latitude))
        self._cosines, self._sines = (
            f(wanted) @ np.linalg.pinv(f(given), 1e-3) for f in (np.cos, np.sin)
        )

    def __call__(self, values: Array, is_wind: bool = False) -> Array:
        """Regrid one field (latitude, longitude). A wind component changes sign across a pole."""
        waves = values @ self._to_waves
        rows = np.where(self._odd != is_wind, self._sines @ waves, self._cosines @ waves)
        return rows @ self._from_waves
