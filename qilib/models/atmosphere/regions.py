"""Parts of the globe."""

from dataclasses import dataclass

import numpy as np

from qilib import checks
from qilib.checks import Array
from qilib.models.atmosphere.constants import RADIUS

SURFACE_KM = 4 * np.pi * (RADIUS / 1000) ** 2  # the area of the globe, in km²


@dataclass(frozen=True)
class Region:
    """A box of latitude and longitude, edges included; the whole globe by default.

    Parameters
    ----------
    south, north : float
        Degrees north.
    west, east : float
        Degrees east. The box runs eastward from ``west``, across the date line or Greenwich.
    """

    south: float = -90.0
    north: float = 90.0
    west: float = 0.0
    east: float = 360.0

    def __post_init__(self) -> None:
        for name in ("south", "north", "west", "east"):
            checks.number(name, getattr(self, name))
        if not -90 <= self.south < self.north <= 90:
            raise ValueError(f"need -90 <= south < north <= 90, not {self.south} and {self.north}")
        if self.west == self.east:
            raise ValueError(f"east must differ from west, but both are {self.east}")

    def contains(self, latitude: Array, longitude: Array) -> np.ndarray:
        """Say which points, in degrees, are inside. The arguments broadcast."""
        along = (longitude - self.west) % 360 <= ((self.east - self.west) % 360 or 360)
        return (latitude >= self.south) & (latitude <= self.north) & along


def region_mask(region: Region | None, latitude: Array, longitude: Array) -> np.ndarray:
    """Return (latitude, longitude), true inside a region that holds at least one grid point."""
    box = Region() if region is None else checks.instance("region", region, Region)
    mask = box.contains(latitude[:, None], longitude)
    if not mask.any():
        raise ValueError(f"region must hold at least one grid point, but {region} holds none")
    return mask


def in_space(latitude: Array, longitude: Array) -> Array:
    """Return (..., 3) coordinates in km. Up to 3,000 km, a chord is within 1% of its arc."""
    north, east = np.radians(latitude), np.radians(longitude)
    axes = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    return RADIUS / 1000 * np.stack(axes, axis=-1)
