"""The Earth's ground. It contains modified Copernicus Climate Change Service information."""

from importlib.resources import files

import xarray as xr

from qilib import netcdf


def terrain() -> xr.Dataset:
    """Return ERA5's "orography", in m, and fraction of "land", on 128 × 64 points (CC BY 4.0)."""
    return netcdf.decoded((files("qilib") / "data" / "terrain.nc").read_bytes())
