"""The viscous Burgers equation."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from qilib import checks
from qilib.checks import Array
from qilib.linear.stepping import Signs, Stepper
from qilib.models.base import WORKING_COPIES, Ring
from qilib.models.schemes.leapfrog import Leapfrog

GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


@dataclass(frozen=True)
class Burgers(Ring):
    """∂u/∂t = −∂(u²/2)/∂x + ν ∂²u/∂x², periodic on [0, 2π) and dimensionless.

    Advection is centred leapfrog and diffusion is DuFort–Frankel, so every step but the first is
    reversible. Diffusion is scale-selective, so the "selective" backward run is the "flip" one.

    The equation has no forcing and no climate. `initial_state` is sin x for seed 0 and a shifted
    sine for other seeds, with no spin-up. That wave breaks at t = 1; to follow it further the
    grid spacing must be below about 2ν.

    Parameters
    ----------
    n : int
        The number of grid points.
    viscosity : float
        ν, zero or more.
    dt : float
        The time step; stable while the flow crosses less than one grid interval in it.
    """

    n: int = 100
    viscosity: float = 1e-4
    dt: float = 0.005

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", checks.count("n", self.n, WORKING_COPIES, minimum=4))
        checks.number("viscosity", self.viscosity, minimum=0)
        checks.positive("dt", self.dt)

    @property
    def grid(self) -> Array:
        """The positions x, of shape (n,)."""
        return 2 * np.pi * np.arange(self.n) / self.n

    def _stepper(self, signs: Signs) -> Stepper:
        spacing = 2 * np.pi / self.n
        equations = _Differences(
            advection=signs.dynamics / (2 * spacing),
            diffusion=signs.diffusion * self.viscosity / spacing**2,
            base_shape=(self.n,),
        )
        return Leapfrog(equations, self.dt)

    def _rough_start(self, seed: int) -> Array:
        return np.sin(self.grid - seed * GOLDEN_ANGLE)

    def _spin_up_steps(self) -> int:
        return 0

    def _fields(self, x: Array, dims: tuple[str, ...]) -> xr.Dataset:
        return xr.Dataset(
            {"u": ((*dims, "x"), x.copy(), {"long_name": "velocity", "units": "1"})},
            coords={"x": ("x", self.grid, {"units": "1"})},
        )


@dataclass(frozen=True)
class _Differences:
    """DuFort–Frankel takes the neighbours at the middle level, the centre at the outer two."""

    advection: float
    diffusion: float
    base_shape: tuple[int, ...]

    def tendency(self, x: Array, base: Array | None) -> Array:
        if base is not None:
            self.prepare(x, base)
        return self.tangent(x / 2, x)  # the flux u²/2 is (u/2) u

    def prepare(self, x: Array, base: Array) -> None:
        base[:] = x

    def tangent(self, base: Array, dx: Array) -> Array:
        flux, spread = self.advection * base * dx, self.diffusion * dx
        return _at(spread + flux, -1) + _at(spread - flux, 1)

    def transpose(self, base: Array, dy: Array) -> Array:
        east, west = _at(dy, 1), _at(dy, -1)
        return self.advection * base * (east - west) + self.diffusion * (east + west)

    def leap(self, old: Array, tendency: Array, span: float) -> Array:
        rate = span * self.diffusion
        return ((1 - rate) * old + span * tendency) / (1 + rate)

    def leap_transpose(self, new: Array, span: float) -> tuple[Array, Array]:
        rate = span * self.diffusion
        return (1 - rate) * new / (1 + rate), span * new / (1 + rate)


def _at(u: Array, offset: int) -> Array:
    """Return u[i + offset] round the ring, at a fraction of the cost of `numpy.roll`."""
    return np.concatenate((u[..., offset:], u[..., :offset]), axis=-1)
