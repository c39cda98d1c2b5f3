"""Held–Suarez forcing, surface drag and diffusion."""

from dataclasses import dataclass

import numpy as np

from qilib import checks
from qilib.checks import Array
from qilib.linear.stepping import Signs
from qilib.models.atmosphere.constants import (
    DAY,
    GAS_CONSTANT,
    GRAVITY,
    KAPPA,
    REFERENCE_TEMPERATURE,
)
from qilib.models.atmosphere.layout import Layout

BOUNDARY_LAYER_TOP = 0.7


@dataclass(frozen=True, kw_only=True)
class Physics:
    """The atmosphere's dissipation. All of it is linear, and a strength of 0 turns a term off.

    The "selective" backward run reverses relaxation and drag, and flips the two diffusions.

    Parameters
    ----------
    relaxation : float
        A factor on Held and Suarez's rates of relaxation to the equilibrium temperature, which are
        1/40 per day aloft and 1/4 per day at the tropical surface.
    contrast : float
        The equator-to-pole difference of that temperature, in K.
    drag : float
        The damping rate of the wind at the surface, per day. It fades to zero at σ = 0.7.
    vertical_diffusion : float
        The diffusivity at the surface, in m²/s, which also fades to zero at σ = 0.7. It mixes wind
        and the departure of temperature from its global mean.
    hyperdiffusion : float, optional
        The rate at which ∇⁸ diffusion damps the shortest wave, per day. By default 2 at T21,
        growing as the truncation to the power 1.5.
    stability : float
        An extra rise of the equilibrium potential temperature with height, in K for each e-fold
        fall in pressure. Held and Suarez have none at the poles, so that a smaller ``contrast``
        alone weakens the stratification along with the shear, and hardly slows the storms.
    surface_drag : float
        A further damping rate of the wind, per day, in the lowest level alone.
    equator : float
        The equilibrium temperature at the equator and 1000 hPa, in K.
    """

    relaxation: float = 1.0
    contrast: float = 60.0
    drag: float = 1.0
    vertical_diffusion: float = 3.0
    hyperdiffusion: float | None = None
    stability: float = 0.0
    surface_drag: float = 0.0
    equator: float = 315.0

    def __post_init__(self) -> None:
        rates = ("relaxation", "drag", "surface_drag", "vertical_diffusion")
        for name in (*rates, "contrast", "stability", "equator"):
            checks.number(name, getattr(self, name), minimum=0)
        if self.hyperdiffusion is not None:
            checks.number("hyperdiffusion", self.hyperdiffusion, minimum=0)

    @classmethod
    def none(cls) -> "Physics":
        """Return adiabatic, frictionless physics: every term off."""
        return cls(relaxation=0, drag=0, vertical_diffusion=0, hyperdiffusion=0)


def relaxation_rate(physics: Physics, layout: Layout) -> Array:
    """Return the rate in s⁻¹, of shape (levels, latitude)."""
    tropical = np.outer(boundary_layer(layout.sigma), np.cos(layout.sphere.latitude) ** 4)
    return physics.relaxation * (1 / 40 + (1 / 4 - 1 / 40) * tropical) / DAY


def equilibrium_temperature(physics: Physics, layout: Layout, log_pressure: Array) -> Array:
    """Return (levels, latitude, longitude) in K, given ln(pₛ / 1000 hPa) on the grid."""
    log_p = np.log(layout.sigma)[:, None, None] + log_pressure
    sine_squared = np.sin(layout.sphere.latitude)[:, None] ** 2
    potential = physics.equator - physics.contrast * sine_squared - 10 * log_p * (1 - sine_squared)
    potential = potential - physics.stability * log_p
    return np.maximum(200, potential * np.exp(KAPPA * log_p))


def damping(physics: Physics, layout: Layout, signs: Signs) -> Array:
    """Return drag and diffusion in s⁻¹: a matrix on the state's columns for each degree."""
    top = layout.sphere.truncation
    shortest = 2 * (top / 21) ** 1.5 if physics.hyperdiffusion is None else physics.hyperdiffusion
    drag = -signs.drag * physics.drag / DAY * np.diag(boundary_layer(layout.sigma))
    drag[-1, -1] -= signs.drag * physics.surface_drag / DAY

    interfaces = layout.sigma[:-1] + layout.thickness / 2
    sigma_per_metre = interfaces * GRAVITY / (GAS_CONSTANT * REFERENCE_TEMPERATURE)
    exchange = physics.vertical_diffusion * boundary_layer(interfaces) * sigma_per_metre**2
    difference = np.diff(np.eye(layout.levels), axis=0) / layout.thickness
    mixing = -difference.T @ np.diag(exchange) @ difference

    matrices = np.zeros((top + 1, layout.columns, layout.columns))
    for n in range(1, top + 1):
        rate = shortest / DAY * (n * (n + 1) / (top * (top + 1))) ** 4
        diffusion = signs.diffusion * (mixing - rate * np.eye(layout.levels))
        for wind in (layout.vorticity, layout.divergence):
            matrices[n][np.ix_(wind, wind)] = diffusion + drag
        matrices[n][np.ix_(layout.temperature, layout.temperature)] = diffusion
        matrices[n, layout.water, layout.water] = -signs.diffusion * rate
    return matrices


def boundary_layer(sigma: Array) -> Array:
    """Return the share of the surface's drag and mixing that acts at each σ."""
    return np.maximum(0, (sigma - BOUNDARY_LAYER_TOP) / (1 - BOUNDARY_LAYER_TOP))
