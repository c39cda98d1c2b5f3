"""One real analysis. It contains modified Copernicus Climate Change Service information."""

from importlib.resources import files

import xarray as xr

from qilib import netcdf


def sample() -> xr.Dataset:
    """Return ERA5 for 2 January 1959, on 64 × 32 points and 37 levels. Its licence is CC BY 4.0."""
    return netcdf.decoded((files("qilib") / "data" / "analysis.nc").read_bytes())
