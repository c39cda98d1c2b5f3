"""What water does in a column of air: it condenses, evaporates from the sea, and is mixed.

The schemes follow Thatcher and Jablonowski's moist variant of the Held–Suarez test. They act on
arrays (levels, points), and add to the rates of change of temperature and of water. Water is
specific humidity times pₛ / 1000 hPa, so that its mean over the globe measures its mass.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from qilib import checks
from qilib.checks import Array
from qilib.models.atmosphere.constants import (
    GAS_CONSTANT,
    GRAVITY,
    HEAT_CAPACITY,
    HOUR,
    KAPPA,
    LAPSE_RATE,
    LATENT_HEAT,
    REFERENCE_PRESSURE,
)
from qilib.models.atmosphere.layout import Layout
from qilib.models.compiling import compiled

VAPOUR_CONSTANT, FREEZING, VAPOUR_AT_FREEZING = 461.5, 273.16, 610.78  # J/kg/K, K and Pa
SCALE_HEIGHT = GAS_CONSTANT * 280 / GRAVITY  # m, in the boundary layer
WARMING = LATENT_HEAT / HEAT_CAPACITY  # K for each kg/kg that condenses
STEEPNESS = LATENT_HEAT / VAPOUR_CONSTANT  # K, in the Clausius–Clapeyron law
COLDEST = 150.0  # K. Such air holds no water, and the points that only pad a row are at 0 K.
bare = compiled(_nrt=False, error_model="numpy", fastmath={"contract"})


@dataclass(frozen=True, kw_only=True)
class Moisture:
    """The physics of a `MoistAtmosphere` that its linear models lack. A 0 turns a process off.

    Parameters
    ----------
    condensation : float
        The rate, per hour, at which vapour beyond the threshold rains out and warms the air. It is
        never faster than one leap of the time scheme.
    threshold : float
        The relative humidity at which that starts. Part of a coarse grid box saturates before all
        of it does.
    softness : float
        The range of relative humidity over which the threshold's corner is rounded.
    evaporation, sensible_heat : float
        The exchange coefficients C of the sea's bulk fluxes. The lowest layer, of depth Δz, relaxes
        toward the saturated surface at the rate C × wind speed / Δz. The test's own 0.0044, over
        half that depth, is for a thin layer: with 8 levels it more than doubles the rain.
    mixing : float
        The C in the diffusivity C × wind speed × the lowest level's height. It mixes water and
        potential temperature below σ = 0.85, and fades above.
    """

    condensation: float = 0.5
    threshold: float = 0.9
    softness: float = 0.0
    evaporation: float = 0.0013
    sensible_heat: float = 0.0013
    mixing: float = 0.0044

    def __post_init__(self) -> None:
        for one in fields(self):
            checks.number(one.name, getattr(self, one.name), minimum=0)
        checks.positive("threshold", self.threshold)

    @classmethod
    def none(cls) -> "Moisture":
        """Return no physics at all: water is carried by the wind, and does nothing."""
        return cls(condensation=0, evaporation=0, sensible_heat=0, mixing=0)


class Column(NamedTuple):
    """`Moisture` for compiled code. Exchange rates are per second, for a wind of 1 m/s."""

    sigma: Array
    to_potential: Array  # σ to the power −κ
    mixing: Array  # at the interface below each level
    secants: Array  # of the northern latitudes
    condensation: float
    threshold: float
    softness: float
    evaporation: float
    sensible_heat: float
    span: float  # the longest time over which these rates are applied


def column(moisture: Moisture, layout: Layout, dt: float) -> Column:
    """Return the constants of the schemes, for a leapfrog with this time step."""
    sigma, latitude = layout.sigma, layout.sphere.latitude
    lowest, interfaces = -SCALE_HEIGHT * np.log(sigma[-1]), sigma[:-1] + layout.thickness / 2
    profile = np.exp(-((np.maximum(0.85 - interfaces, 0) / 0.1) ** 2))
    apart = SCALE_HEIGHT * layout.thickness / interfaces
    return Column(
        sigma,
        sigma**-KAPPA,
        moisture.mixing * lowest * profile / apart**2,
        1 / np.cos(latitude[latitude.size // 2 :]),
        min(moisture.condensation / HOUR, 0.5 / dt),
        float(moisture.threshold),
        float(moisture.softness),
        moisture.evaporation / (2 * lowest),
        moisture.sensible_heat / (2 * lowest),
        2.0 * dt,
    )


def sea_temperature(layout: Layout, height: Array) -> Array:
    """Return the surface's temperature on the grid, in K. Mountains are wet too, but colder."""
    latitude = np.degrees(layout.sphere.latitude)[:, None]
    metres = layout.sphere.to_grid(height[:, None])[0]
    return 271 + 29 * np.exp(-((latitude / 26) ** 2) / 2) - LAPSE_RATE * metres


@bare
def _exp(x: float) -> float:
    """Return exp(x) to 10⁻⁷ for |x| < 16, by arithmetic alone, so that loops take many at once."""
    y = x * (1 / 64)
    small = 1 / 24 + y * (1 / 120 + y * (1 / 720 + y * (1 / 5040)))
    power = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * small)))
    for _ in range(6):
        power *= power
    return power


@bare
def saturation(inverse_temperature: float) -> float:
    """Return the specific humidity of saturated air at 1000 hPa, given 1 / T."""
    at_freezing = GAS_CONSTANT / VAPOUR_CONSTANT * VAPOUR_AT_FREEZING / REFERENCE_PRESSURE
    return at_freezing * _exp(STEEPNESS * (1 / FREEZING - inverse_temperature))


@compiled()
def saturated(temperature: Array) -> Array:
    """Return `saturation` for an array of temperatures."""
    return np.array([saturation(1 / max(one, COLDEST)) for one in temperature.ravel()]).reshape(
        temperature.shape
    )


@bare
def condense(
    c: Column, temperature: Array, water: Array, thinness: Array, warming: Array, wetting: Array
) -> None:
    """Rain out the water beyond the threshold. ``thinness`` is 1000 hPa / pₛ at each point."""
    for k in range(len(water)):
        limit, corner = c.threshold / c.sigma[k], c.softness / c.sigma[k]
        for i in range(len(thinness)):
            cold = 1 / max(temperature[k, i], COLDEST)
            full = saturation(cold)
            excess = water[k, i] - limit * full
            excess = (excess + np.sqrt(excess * excess + (corner * full) ** 2)) * 0.5
            # The heat that is set free raises the limit, so not all of the excess need go.
            feedback = limit * full * thinness[i] * (WARMING * STEEPNESS) * cold * cold
            rain = c.condensation * excess / (1 + feedback)
            wetting[k, i] -= rain
            warming[k, i] += WARMING * rain * thinness[i]


@bare
def exchange_with_sea(
    c: Column,
    temperature: Array,
    water: Array,
    speed: Array,
    sea: Array,
    warming: Array,
    wetting: Array,
) -> None:
    """Add the bulk fluxes to the lowest level. Each rate is that of an implicit step."""
    k = len(water) - 1
    for i in range(len(speed)):
        wet, hot = c.evaporation * speed[i], c.sensible_heat * speed[i]
        wetting[k, i] += (
            wet / (1 + c.span * wet) * (saturation(1 / max(sea[i], COLDEST)) - water[k, i])
        )
        warming[k, i] += hot / (1 + c.span * hot) * (sea[i] / c.to_potential[k] - temperature[k, i])


@bare
def mix(
    c: Column, temperature: Array, water: Array, speed: Array, warming: Array, wetting: Array
) -> None:
    """Pass heat and water between neighbouring levels, no faster than is stable."""
    for k in range(len(water) - 1):
        if c.mixing[k] <= 1e-3 * c.mixing[-1]:  # far above the boundary layer
            continue
        above = 2 * c.to_potential[k] / (c.to_potential[k] + c.to_potential[k + 1])
        for i in range(len(speed)):
            rate = c.mixing[k] * speed[i] / (1 + 4 * c.span * c.mixing[k] * speed[i])
            heat = rate * ((2 - above) * temperature[k + 1, i] - above * temperature[k, i])
            vapour = rate * (water[k + 1, i] - water[k, i])
            warming[k, i] += heat
            wetting[k, i] += vapour
            warming[k + 1, i] -= heat
            wetting[k + 1, i] -= vapour


@bare
def fill_holes(c: Column, water: Array, wetting: Array) -> None:
    """Borrow from the level below where the ripples of the harmonics make water negative."""
    for k in range(len(water) - 1):
        own, borrower, lender = water[k], wetting[k], wetting[k + 1]
        for i in range(len(own)):
            borrower[i] -= c.condensation * min(own[i], 0.0)
        for i in range(len(own)):
            lender[i] += c.condensation * min(own[i], 0.0)


@bare
def all_processes(c: Column, secant: float, earlier: Array, rates: Array) -> None:
    """Set the rows of ``rates``: warming, then wetting.

    The rows of ``earlier`` are temperature and water at each level; and then ln pₛ, the lowest
    level's u and v over ``secant``, and the sea's temperature. The first two of those are spoilt.
    """
    n = len(rates) // 2
    temperature, water, warming, wetting = earlier[:n], earlier[n : 2 * n], rates[:n], rates[n:]
    thinness, speed, v, sea = earlier[-4], earlier[-3], earlier[-2], earlier[-1]
    for i in range(len(speed)):
        thinness[i] = _exp(-thinness[i])
        speed[i] = secant * np.sqrt(speed[i] * speed[i] + v[i] * v[i])
    for k in range(len(rates)):
        for i in range(len(speed)):
            rates[k, i] = 0
    condense(c, temperature, water, thinness, warming, wetting)
    exchange_with_sea(c, temperature, water, speed, sea, warming, wetting)
    mix(c, temperature, water, speed, warming, wetting)
    fill_holes(c, water, wetting)
