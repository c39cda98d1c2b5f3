"""Lorenz's models of 1963 and 1996."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache

import numpy as np
import xarray as xr

from qilib import checks
from qilib.checks import Array
from qilib.linear.stepping import Signs, Stepper
from qilib.models.base import WORKING_COPIES, Model, Ring
from qilib.models.schemes.runge_kutta import ONE, Monomial, QuadraticRungeKutta


class _Quadratic(Model):
    """A model whose dynamics are a sum of monomials and whose dissipation is a linear drag."""

    @abstractmethod
    def _dynamics(self) -> Iterator[Monomial]: ...

    @abstractmethod
    def _drag(self) -> list[float]: ...

    def _stepper(self, signs: Signs) -> Stepper:
        return _compiled(self, signs)

    def _spin_up_steps(self) -> int:
        return round(10 / self.dt)


@lru_cache(maxsize=64)
def _compiled(model: _Quadratic, signs: Signs) -> Stepper:
    monomials = [(i, signs.dynamics * factor, j, k) for i, factor, j, k in model._dynamics()]
    monomials += [(i, -signs.drag * rate, i, ONE) for i, rate in enumerate(model._drag())]
    return QuadraticRungeKutta(monomials, model.size, signs.dynamics, model.dt)


@dataclass(frozen=True)
class Lorenz63(_Quadratic):
    """The three-variable convection model, stepped by fourth-order Runge–Kutta.

    Its dynamics are (Pr y, ρx − xz, xy) and its dissipation is (−Pr x, −y, −βz). That is a drag, so
    the "selective" backward run is the "exact" one. All quantities are dimensionless.

    Parameters
    ----------
    dt : float
        The time step.
    sigma, rho, beta : float
        The Prandtl number, the scaled Rayleigh number and the geometric factor.
    """

    dt: float = 0.01
    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3

    size = 3

    def __post_init__(self) -> None:
        for name in ("dt", "sigma", "rho", "beta"):
            checks.positive(name, getattr(self, name))

    def _dynamics(self) -> Iterator[Monomial]:
        x, y, z = range(3)
        yield from [(x, self.sigma, y, ONE), (y, self.rho, x, ONE), (y, -1, x, z), (z, 1, x, y)]

    def _drag(self) -> list[float]:
        return [self.sigma, 1.0, self.beta]

    def _rough_start(self, seed: int) -> Array:
        return np.array([0.0, 0.0, self.rho]) + 5 * checks.generator(seed).standard_normal(3)

    def _fields(self, x: Array, dims: tuple[str, ...]) -> xr.Dataset:
        names = {"X": "convection", "Y": "horizontal contrast", "Z": "vertical distortion"}
        return xr.Dataset(
            {
                name: (dims, x[..., index].copy(), {"long_name": meaning, "units": "1"})
                for index, (name, meaning) in enumerate(names.items())
            }
        )


@dataclass(frozen=True)
class Lorenz96(_Quadratic, Ring):
    """A ring of sites with advection, drag and forcing, stepped by fourth-order Runge–Kutta.

    Its dynamics are (x[i+1] − x[i−2]) x[i−1] + F and its dissipation is −x[i]. That is a drag, so
    the "selective" backward run is the "exact" one. One unit of time stands for 5 days.

    Parameters
    ----------
    n : int
        The number of sites, at least 4.
    forcing : float
        F.
    dt : float
        The time step; 0.05 stands for 6 hours.
    """

    n: int = 40
    forcing: float = 8.0
    dt: float = 0.05

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", checks.count("n", self.n, WORKING_COPIES, minimum=4))
        checks.number("forcing", self.forcing)
        checks.positive("dt", self.dt)

    def _dynamics(self) -> Iterator[Monomial]:
        for i in range(self.n):
            yield i, 1, (i + 1) % self.n, (i - 1) % self.n
            yield i, -1, (i - 2) % self.n, (i - 1) % self.n
            yield i, self.forcing, ONE, ONE

    def _drag(self) -> list[float]:
        return [1.0] * self.n

    def _radius_holding(self, directions: float) -> float:
        # In full chaos a third of the directions grow. A taper is 2.5 radii wide.
        return 3 * directions / 2.5 if self.forcing >= 6 and directions < self.n / 3 else np.inf

    def _shares_leading_entries(self, other: Model) -> bool:
        return other.size == self.size or (
            isinstance(other, TwoScaleLorenz96) and other.n == self.n
        )

    def _rough_start(self, seed: int) -> Array:
        return self.forcing / 4 + checks.generator(seed).standard_normal(self.n)

    def _fields(self, x: Array, dims: tuple[str, ...]) -> xr.Dataset:
        return xr.Dataset(
            {"x": ((*dims, "site"), x.copy(), {"units": "1"})}, coords={"site": np.arange(self.n)}
        )


@dataclass(frozen=True)
class TwoScaleLorenz96(_Quadratic, Ring):
    """`Lorenz96` coupled to a ring of small, fast variables y, of which each site has ``fast``.

    dx[i]/dt gains −(h c / b) Σ y over its own sector, and
    dy[j]/dt = c b y[j+1] (y[j−1] − y[j+2]) − c y[j] + (h c / b) x[i].
    A state is x followed by y, and ``Lorenz96(n).from_model`` keeps x.

    Parameters
    ----------
    n, forcing, dt
        As for `Lorenz96`.
    fast : int
        The number of fast variables for each site.
    coupling, speed, ratio : float
        h, c and b: y is c times as fast as x and about b times smaller.
    """

    n: int = 40
    forcing: float = 8.0
    dt: float = 0.005
    _: KW_ONLY
    fast: int = 5
    coupling: float = 1.0
    speed: float = 10.0
    ratio: float = 10.0

    def __post_init__(self) -> None:
        size = self._slow.size * (1 + checks.count("fast", self.fast, WORKING_COPIES * self.n))
        object.__setattr__(self, "size", size)
        checks.number("coupling", self.coupling)
        checks.positive("speed", self.speed)
        checks.positive("ratio", self.ratio)

    @property
    def _positions(self) -> Array:
        sites = self._slow._positions
        return np.vstack([sites, sites.repeat(self.fast, axis=0)])

    def _radius_holding(self, directions: float) -> float:
        return self._slow._radius_holding(directions)

    @property
    def _slow(self) -> Lorenz96:
        return Lorenz96(self.n, self.forcing, self.dt)

    def _dynamics(self) -> Iterator[Monomial]:
        yield from self._slow._dynamics()
        count, exchange = self.n * self.fast, self.coupling * self.speed / self.ratio
        for j in range(count):
            before, y, after, beyond = (self.n + (j + shift) % count for shift in (-1, 0, 1, 2))
            yield y, self.speed * self.ratio, after, before
            yield y, -self.speed * self.ratio, after, beyond
            yield y, exchange, j // self.fast, ONE
            yield j // self.fast, -exchange, y, ONE

    def _drag(self) -> list[float]:
        return [1.0] * self.n + [self.speed] * (self.n * self.fast)

    def _rough_start(self, seed: int) -> Array:
        fast = checks.generator(seed).standard_normal(self.size)[self.n :] / self.ratio
        return np.concatenate([self._slow._rough_start(seed), fast])

    def _fields(self, x: Array, dims: tuple[str, ...]) -> xr.Dataset:
        fast = x[..., self.n :].reshape(*x.shape[:-1], self.n, self.fast).copy()
        slow = self._slow._fields(x[..., : self.n], dims)
        return slow.assign(y=((*dims, "site", "sector"), fast, {"units": "1"}))
