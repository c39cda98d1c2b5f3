"""The atmosphere with water in it, whose linear models stay dry."""

from dataclasses import KW_ONLY, dataclass, field, fields
from functools import cached_property
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from qilib import checks
from qilib.checks import Array
from qilib.linear.norms import Norm
from qilib.linear.stepping import FORWARD, Levels, Signs, Stepper
from qilib.models.atmosphere import energy, water
from qilib.models.atmosphere.constants import DAY, GRAVITY, REFERENCE_PRESSURE
from qilib.models.atmosphere.equations import PrimitiveEquations
from qilib.models.atmosphere.files import humidity, output
from qilib.models.atmosphere.layout import Layout, layout_of
from qilib.models.atmosphere.members import MemberByMember
from qilib.models.atmosphere.model import PRECISIONS, Atmosphere
from qilib.models.atmosphere.physics import Physics
from qilib.models.atmosphere.regions import Region
from qilib.models.atmosphere.water import Moisture
from qilib.models.base import Model, leading_dims
from qilib.models.schemes.leapfrog import Leapfrog
from qilib.netcdf import described


@dataclass(frozen=True, eq=False)
class MoistAtmosphere(Atmosphere):
    """An `Atmosphere` over a warm sea, with humidity and rain (Thatcher and Jablonowski 2016).

    Its tangent, adjoint and quasi-inverse are those of the `dry` model along the moist trajectory,
    as at the weather centres of the 1990s. They ignore a perturbation's humidity and return none,
    so `taylor_test` shows their error, and does not converge.

    Parameters
    ----------
    truncation, levels, dt, robert, linear_physics, linear_truncation, precision
        As for an `Atmosphere`.
    physics : Physics
        By default with the moist test's colder equilibrium, since the rain now does the heating.
    orography : {"flat", "mountains"} or xarray.DataArray
        The ground is wet everywhere, and cools with height at the standard lapse rate.
    moisture : Moisture
        Condensation, the fluxes from the sea, and the mixing of the boundary layer.

    Notes
    -----
    Fields gain the specific "humidity", in kg/kg, which ripples a little below zero in dry air. It
    has no weight and makes no clouds. In `backcast` and `digital_filter` it is only carried along.
    `Stations` do not observe it, so only a B or an ensemble that links it to other fields mends it.
    """

    _: KW_ONLY
    physics: Physics = field(default_factory=lambda: Physics(equator=294.0, contrast=65.0))
    orography: Literal["mountains", "flat"] | xr.DataArray = field(default="flat", repr=False)
    moisture: Moisture = field(default_factory=Moisture)

    def __post_init__(self) -> None:
        checks.instance("moisture", self.moisture, Moisture)
        super().__post_init__()

    @cached_property
    def dry(self) -> Atmosphere:
        """The same model without water. ``dry.from_model(model, x)`` takes it out of a state."""
        return Atmosphere(**{one.name: getattr(self, one.name) for one in fields(Atmosphere)})

    def energy_norm(
        self,
        kind: energy.Kind = "total",
        *,
        levels: ArrayLike | None = None,
        region: Region | None = None,
        latent: float = 1.0,
    ) -> Norm:
        """Return `Atmosphere.energy_norm`, in which total energy gains ½ L² q² / (cₚ Tᵣ).

        ``latent`` is a factor on that term. With 0 the norm measures just what the linear models
        can change; it then ignores some directions, and cannot define an adjoint.
        """
        return energy.norm(self._layout, kind, levels, region, checks.number("latent", latent, 0))

    def water_budget(self, x: ArrayLike, dims: tuple[str, ...] | None = None) -> xr.Dataset:
        """Return maps of the column's "water" in mm, and its "rain" and "evaporation" in mm/day.

        ``x`` holds whole states (..., size), and ``dims`` names its leading axes.
        """
        self._require_whole(x := checks.states("x", x, self.size))
        sphere, dims = self._layout.sphere, (*leading_dims(x, dims), "latitude", "longitude")
        maps = np.apply_along_axis(self._budget, -1, x).reshape(*x.shape[:-1], 3, *sphere.shape)
        each = zip(output.WATER.items(), np.moveaxis(maps, -3, 0), strict=True)
        variables = {name: (dims, values, attributes) for (name, attributes), values in each}
        grid = self.to_xarray(np.zeros(self.size))["orography"].coords
        return described(xr.Dataset(variables, grid))

    def state_from(self, other: Model, x: ArrayLike) -> Array:
        """Do what `Atmosphere.state_from` does. The states of a dry model get a usual humidity."""
        states = super().state_from(other, x)
        if isinstance(other, MoistAtmosphere):
            return states
        self._require_whole(states)
        return np.apply_along_axis(self._moistened, -1, states)

    def _moistened(self, x: Array) -> Array:
        return humidity.filled(self._layout, x, None)

    def _with_humidity_of(self, dataset: xr.Dataset, x: Array) -> Array:
        return humidity.filled(self._layout, x, dataset)

    def _budget(self, x: Array) -> Array:
        layout = self._layout
        grid, c = layout.to_grid(x).reshape(layout.columns, -1), self._column(FORWARD)
        air = grid[layout.temperature], grid[layout.water]
        warming, drying, wetting = np.zeros((3, *air[0].shape))
        water.condense(c, *air, np.exp(-grid[layout.pressure[0]]), warming, drying)
        speed = np.hypot(grid[layout.u[-1]], grid[layout.v[-1]])
        sea = layout.sphere.to_grid(self._sea[:, None]).ravel()
        water.exchange_with_sea(c, *air, speed, sea, warming, wetting)
        mass = REFERENCE_PRESSURE / GRAVITY * layout.thickness
        return mass * np.sum([air[1], -DAY * drying, DAY * wetting], axis=1)

    @property
    def _layout(self) -> Layout:
        return layout_of(self.truncation, self.levels, True)

    @cached_property
    def _sea(self) -> Array:
        sea = water.sea_temperature(self._layout, self._height)
        return self._layout.sphere.from_grid(sea[None])[:, 0]

    def _column(self, signs: Signs) -> water.Column:
        moisture = self.moisture if signs == FORWARD else Moisture.none()
        return water.column(moisture, self._layout, self.dt)

    def _stepper(self, signs: Signs) -> Stepper:
        if (signs,) not in self._steppers:
            dtype, layout = PRECISIONS[self.precision], self._layout
            equations = PrimitiveEquations(layout, self.physics, self._height, signs, dtype)
            scheme = _WithLaggedPhysics(equations, self.dt, self.robert)
            scheme.column, scheme.sea = self._column(signs), self._sea
            self._steppers[signs,] = MemberByMember(scheme, self.size)
        return self._steppers[signs,]

    def _linear_stepper(self, signs: Signs) -> Stepper:
        return _Dried(self.dry._linear_stepper(signs), self._layout)

    @property
    def _forecast_makes_bases(self) -> bool:
        return False

    def _rough_start(self, seed: int) -> Array:
        return self._moistened(super()._rough_start(seed))

    def __getstate__(self) -> dict:
        return {name: value for name, value in super().__getstate__().items() if name != "dry"}


class _WithLaggedPhysics(Leapfrog):
    """Takes the moist physics from the older time level: at the middle one, damping is unstable."""

    _equations: PrimitiveEquations
    column: water.Column
    sea: Array

    def step(self, levels: Levels, base: Array | None = None) -> Levels:
        inputs = np.concatenate([levels[-1], levels[0], self.sea])
        return self._advance(levels, self._equations.moist_tendency(inputs, self.column))


class _Dried:
    """A dry model's linear steps, on moist vectors."""

    def __init__(self, stepper: Stepper, layout: Layout) -> None:
        self._stepper, self._layout = stepper, layout
        self.backward_offset, self.base_shape = stepper.backward_offset, stepper.base_shape

    def step(self, levels: Levels, base: Array | None = None) -> Levels:
        raise NotImplementedError("only the linear models are dry")

    def prepare(self, x: Array, base: Array) -> None:
        self._stepper.prepare(self._layout.dry.taken_from(self._layout, x), base)

    def tangent(self, base: Array, levels: Levels) -> Levels:
        return self._wet(self._stepper.tangent(base, self._dry(levels)))

    def transpose(self, base: Array, levels: Levels, first: bool) -> Levels:
        return self._wet(self._stepper.transpose(base, self._dry(levels), first))

    def _dry(self, levels: Levels) -> Levels:
        return tuple(self._layout.dry.taken_from(self._layout, one) for one in levels)

    def _wet(self, levels: Levels) -> Levels:
        return tuple(self._layout.taken_from(self._layout.dry, one) for one in levels)
