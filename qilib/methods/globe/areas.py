"""Where on the globe more observations would most help a forecast."""

from functools import cached_property

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from qilib import checks
from qilib.checks import Array
from qilib.linear.flat import vector_operator
from qilib.linear.propagator import Propagator
from qilib.methods.cycling.filters import anomalies, ensemble_mean
from qilib.methods.globe.stations import Stations
from qilib.methods.tracing.vectors import singular_vectors
from qilib.models.atmosphere.energy import column_energy
from qilib.models.atmosphere.files.output import coordinate
from qilib.models.atmosphere.model import Atmosphere
from qilib.models.atmosphere.regions import Region, in_space, region_mask

SONDE_ERRORS = (1.0, 0.5, 0.5)  # m/s, K and hPa
ROUGHLY = 0.1  # a singular vector's tolerance, where only its place matters


class SensitiveAreas:
    """Maps of where to observe now, for a better forecast in one region.

    Each map is an `xarray.DataArray` along "latitude" and "longitude", and is large where a
    sounding should go. They share their forecasts, so one object serves many regions.

    Parameters
    ----------
    model : Atmosphere
        The forecast model.
    ensemble : array_like, shape (members, size)
        The analysis. A single state will do for the unweighted `singular_vector`.
    hours : float
        The time until the forecast is verified.
    """

    def __init__(self, model: Atmosphere, ensemble: ArrayLike, hours: float = 48) -> None:
        self._model = checks.instance("model", model, Atmosphere)
        self._ensemble = checks.states("ensemble", ensemble, model.size).reshape(-1, model.size)
        self._ensemble, self._layout = self._ensemble.copy(), model._layout
        self._steps = model.steps(hours=checks.positive("hours", hours))

    def spread(self) -> xr.DataArray:
        """Return the energy of the analysis spread in each column, in J/kg."""
        energies = [column_energy(self._layout, one) for one in self._on_grid]
        return self._map(np.sum(energies, axis=0), "energy of the spread", "J kg-1")

    def singular_vector(self, region: Region, *, weighted: bool = False) -> xr.DataArray:
        """Return the energy of the initial perturbation that grows most into the ``region``.

        Its size is measured by total energy or, if ``weighted``, by that over the local `spread`.
        """
        layout, white = self._layout, self._model.norm.inverse_root
        scale = np.sqrt(self.spread().values) if weighted else 1.0

        def scaled(dx: Array) -> Array:
            return layout.from_grid(scale * layout.to_grid(dx))

        def transpose(g: Array) -> Array:
            return layout.to_grid_transpose(scale * layout.from_grid_transpose(g))

        root = vector_operator(white.shape, scaled, transpose) @ white if weighted else white
        norm = self._model.energy_norm(region=region)
        found = singular_vectors(self._run, final_norm=norm, tolerance=ROUGHLY, root=root)
        return self._energy(found.initial[0], "energy of the singular vector")

    def ensemble_transform(self, region: Region, errors: ArrayLike = SONDE_ERRORS) -> xr.DataArray:
        """Return the forecast variance in the ``region`` that a sounding would remove, in J/kg.

        Its ``errors`` are those of wind, temperature and pressure, in m/s, K and hPa. Nothing is
        localised, so a small ensemble also finds false links far away.
        """
        sonde = Stations(self._model, [0], [0]).network(*checks.vector("errors", errors, 3))
        seen = self._on_grid[:, : self._layout.dry.columns].transpose(2, 3, 0, 1) / np.asarray(
            sonde.error
        )
        # Solving among a sounding's values needs no matrix of the members at each point.
        turned = seen.swapaxes(-1, -2)
        signal = turned @ self._products(region) @ seen
        removed = np.linalg.solve(np.eye(seen.shape[-1]) + turned @ seen, signal)
        variance = np.trace(removed, axis1=-2, axis2=-1)
        return self._map(variance, "forecast variance removed", "J kg-1")

    def quasi_inverse(self, region: Region) -> xr.DataArray:
        """Return the energy of the forecast spread's leading pattern in a region, run backward."""
        pattern = np.linalg.eigh(self._products(region))[1][:, -1] @ self._later
        layout, inside = self._layout, region_mask(region, *self._axes)
        origin = self._run.quasi_inverse() @ layout.from_grid(inside * layout.to_grid(pattern))
        return self._energy(origin, "energy run backward")

    @staticmethod
    def peaks(
        field: xr.DataArray, count: int, apart: float = 800, within: Region | None = None
    ) -> tuple[Array, Array]:
        """Return the latitudes and longitudes of a map's ``count`` highest points.

        They are taken in turn, each at least ``apart`` km from the others and ``within`` a region.
        """
        if not isinstance(field, xr.DataArray) or set(field.dims) != {"latitude", "longitude"}:
            raise ValueError("field must be a map along latitude and longitude")
        axes, apart = (
            (field["latitude"].values, field["longitude"].values),
            checks.positive("apart", apart),
        )
        inside = region_mask(within, *axes)
        north, east = (axis[inside] for axis in np.meshgrid(*axes, indexing="ij"))
        score = checks.finite_array("field", field.transpose("latitude", ...))[inside]
        places = in_space(north, east)
        chosen: list[np.intp] = []
        for _ in range(checks.integer("count", count)):
            if score[best := score.argmax()] == -np.inf:
                raise ValueError(f"count must be at most {len(chosen)}, to keep {apart:g} km apart")
            score[np.linalg.norm(places - places[best], axis=1) < apart] = -np.inf
            chosen.append(best)
        return north[chosen], east[chosen]

    def _departures(self, states: Array) -> Array:
        if len(states) < 2:
            raise ValueError("this map needs an ensemble of at least 2 members")
        return anomalies(states) / np.sqrt(len(states) - 1)

    @cached_property
    def _on_grid(self) -> Array:
        points = self._layout.columns * np.prod(self._layout.sphere.shape)
        checks.fits("ensemble", int(4 * points * max(len(self._ensemble), self._layout.columns)))
        return np.array([self._layout.to_grid(dx) for dx in self._departures(self._ensemble)])

    @cached_property
    def _later(self) -> Array:
        return self._departures(self._model.forecast(self._ensemble, self._steps))

    @cached_property
    def _run(self) -> Propagator:
        return self._model.linearize(ensemble_mean(self._ensemble), self._steps)

    @property
    def _axes(self) -> tuple[Array, Array]:
        return np.degrees(self._layout.sphere.latitude), np.degrees(self._layout.sphere.longitude)

    def _products(self, region: Region) -> Array:
        checks.fits("ensemble", 4 * len(self._ensemble) ** 2)
        return self._later @ self._model.energy_norm(region=region).apply(self._later).T

    def _energy(self, dx: Array, name: str) -> xr.DataArray:
        return self._map(column_energy(self._layout, self._layout.to_grid(dx)), name, "J kg-1")

    def _map(self, values: Array, name: str, units: str) -> xr.DataArray:
        coords = coordinate("latitude", self._axes[0]) | coordinate("longitude", self._axes[1])
        return xr.DataArray(values, coords, list(coords), attrs={"long_name": name, "units": units})
