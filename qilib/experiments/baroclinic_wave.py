"""The steady jet and the baroclinic wave of Jablonowski and Williamson (2006)."""

from dataclasses import replace

import numpy as np
import xarray as xr

from qilib.checks import Array
from qilib.models.atmosphere.constants import GAS_CONSTANT, GRAVITY, RADIUS, ROTATION
from qilib.models.atmosphere.model import Atmosphere
from qilib.models.atmosphere.physics import Physics

SPEED = 35.0  # m/s


def baroclinic_jet(truncation: int, levels: int, bump: float = 1.0) -> tuple[Atmosphere, Array]:
    """Return a model without physics, and a balanced jet with a bump of ``bump`` m/s."""
    flat = Atmosphere(truncation, levels, physics=Physics.none(), orography="flat")
    fields = flat.to_xarray(np.zeros(flat.size))
    sigma, phi, lam = (
        fields["sigma"],
        np.radians(fields["latitude"]),
        np.radians(fields["longitude"]),
    )
    sine, cosine, zero = np.sin(phi), np.cos(phi), xr.zeros_like(fields["u"])

    # The jet's geopotential has a part from its own curvature and one from the Earth's rotation.
    curvature = -2 * sine**6 * (cosine**2 + 1 / 3) + 10 / 63
    rotation = RADIUS * ROTATION * (8 / 5 * cosine**3 * (sine**2 + 2 / 3) - np.pi / 4)
    angle = (sigma - 0.252) * np.pi / 2
    jet, surface_jet = (SPEED * np.cos(a) ** 1.5 for a in (angle, 0.748 * np.pi / 2))
    mean = 288 * sigma ** (GAS_CONSTANT * 0.005 / GRAVITY) + 4.8e5 * (0.2 - sigma).clip(0) ** 5
    shear = 0.75 * np.pi * sigma * SPEED * np.sin(angle) * np.cos(angle) ** 0.5
    north, east = np.radians([40, 20])
    distance = np.arccos(np.sin(north) * sine + np.cos(north) * cosine * np.cos(lam - east))

    fields["u"] = zero + jet * np.sin(2 * phi) ** 2 + bump * np.exp(-((10 * distance) ** 2))
    fields["temperature"] = zero + mean + shear / GAS_CONSTANT * (2 * jet * curvature + rotation)
    ground = fields["orography"] + surface_jet * (surface_jet * curvature + rotation) / GRAVITY
    model = replace(flat, orography=ground)
    return model, model.from_sigma_levels(fields.assign(orography=ground))
