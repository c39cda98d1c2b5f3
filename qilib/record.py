"""The scores of runs too long for a build, which ship with the package.

Each run is a folder, named after its size. It holds one NetCDF file for each experiment.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from qilib import netcdf
from qilib.netcdf import FORMAT_VERSION

FOLDER = Path(__file__).with_name("recorded")
LONG, LARGE = 1000, 10_000  # numbers in a score: beyond them it is single, and then also packed


def save(path: Path, scores: xr.Dataset) -> None:
    """Write scores whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    # The classic format cannot pack, but for a few numbers it is a tenth of the size.
    packed = any(one.size > LARGE for one in scores.values())
    single = {"dtype": "f4"} | ({"zlib": True, "shuffle": True} if packed else {})
    encoding = {name: single for name, one in scores.items() if one.size > LONG}
    form = "NETCDF4" if packed else "NETCDF3_64BIT"
    partial.write_bytes(netcdf.encoded(scores.drop_encoding(), form, encoding))
    partial.replace(path)


def load(path: Path) -> xr.Dataset:
    """Return recorded scores. Their attributes say how they were made."""
    scores = netcdf.decoded(path.read_bytes())
    if (version := scores.attrs.get("format_version")) != FORMAT_VERSION:
        raise ValueError(f"{path} has format {version}, and this code reads {FORMAT_VERSION}")
    return scores


def run(folder: str, experiment: str) -> xr.Dataset:
    """Return one experiment's scores from one run, such as "fine" or "book-100"."""
    return load(FOLDER / folder / f"{experiment}.nc")


def counterparts(scores: Sequence[Any]) -> list[list[xr.Dataset]]:
    """Return the same experiments from each run that has them all, with other settings."""
    signed = [getattr(one, "attrs", {}) for one in scores]
    runs = []
    for run in sorted(FOLDER.glob("*")):
        paths = [run / f"{attributes.get('experiment')}.nc" for attributes in signed]
        if all(path.exists() for path in paths):
            runs.append([load(path) for path in paths])
    ours = [attributes.get("settings") for attributes in signed]
    return [run for run in runs if [one.attrs["settings"] for one in run] != ours]
