"""How a state vector holds the fields, and the sparse maps between those and the winds."""

from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse

from qilib.checks import Array
from qilib.models.atmosphere.constants import GAS_CONSTANT
from qilib.models.atmosphere.sphere import sphere_of


class Layout:
    """A state is a flattened matrix with one row for each harmonic.

    Its columns are vorticity, divergence and temperature at each level from the top down, and
    then ln(pₛ / 1000 hPa). A ``moist`` one goes on with the water at each level: specific humidity
    times pₛ / 1000 hPa. The global means of vorticity and divergence are stored but act on nothing.
    Levels are evenly spaced in σ = p / pₛ. Nothing outside this class knows the order.
    """

    moist, water = False, np.arange(0)  # for the first release's pickles, which hold a whole layout

    def __init__(self, truncation: int, levels: int, moist: bool = False) -> None:
        self.sphere, self.levels, self.moist = sphere_of(truncation), levels, moist
        self.columns = (3 + moist) * levels + 1
        self.water = np.arange(3 * levels + 1, self.columns)
        self.size = self.sphere.count * self.columns
        self.vorticity, self.divergence, self.temperature = np.arange(3 * levels).reshape(3, levels)
        self.pressure = np.array([3 * levels])
        # On the grid, u and v take the places of vorticity and divergence.
        self.u, self.v, self.wind = self.vorticity, self.divergence, slice(2 * levels)
        self.sigma = (np.arange(levels) + 0.5) / levels
        self.thickness = 1 / levels
        # Half the distance in ln σ to the next level down; for the lowest, all of it to the ground.
        self.alpha = np.append(np.diff(np.log(self.sigma)) / 2, -np.log(self.sigma[-1]))
        between = self.alpha + np.append(0, self.alpha[:-1])
        # Geopotential above the surface is hydrostatic @ temperature.
        self.hydrostatic = GAS_CONSTANT * (
            np.diag(self.alpha) + np.triu(np.tile(between, (levels, 1)), 1)
        )

    def __reduce__(self) -> tuple:
        return layout_of, (self.sphere.truncation, self.levels, self.moist)

    @property
    def dry(self) -> "Layout":
        """The layout of this resolution without water."""
        return layout_of(self.sphere.truncation, self.levels)

    def taken_from(self, other: "Layout", x: Array) -> Array:
        """Return vectors (..., other.size) with the harmonics and fields cut or padded to ours."""
        given = x.reshape(*x.shape[:-1], -1, other.columns)[
            ..., : self.sphere.count, : self.columns
        ]
        result = np.zeros((*x.shape[:-1], self.sphere.count, self.columns))
        result[..., : given.shape[-2], : given.shape[-1]] = given
        return result.reshape(*x.shape[:-1], self.size)

    def matrix(self, x: Array) -> Array:
        """View a state as (harmonics, columns)."""
        return x.reshape(self.sphere.count, self.columns)

    def named(self, fields: Array) -> dict[str, Array]:
        """Split fields (columns, ...) into "u", "v", "temperature" and "log_surface_pressure".

        Any water is left out.
        """
        levelled = {name: fields[getattr(self, name)] for name in ("u", "v", "temperature")}
        return levelled | {"log_surface_pressure": fields[self.pressure[0]]}

    def joined(
        self, u: Any, v: Any, temperature: Any, log_surface_pressure: Any, water: Any = 0
    ) -> Array:
        """Undo `named`. Surface pressure has no levels, and the other fields broadcast."""
        fields = np.empty((self.columns, *np.shape(log_surface_pressure)))
        fields[self.u], fields[self.v], fields[self.temperature] = u, v, temperature
        fields[self.pressure] = log_surface_pressure
        if self.moist:
            fields[self.water] = water
        return fields

    def block(
        self, operator: sparse.sparray, source: np.ndarray, target: np.ndarray, width: int
    ) -> sparse.csr_array:
        """Return the map that applies ``operator`` to ``source`` columns, and moves them."""
        moved = sparse.coo_array((np.ones(len(source)), (target, source)), (width, self.columns))
        return sparse.kron(operator, moved, format="csr")

    @cached_property
    def padded(self) -> sparse.csr_array:
        """The identity from ``count`` harmonics to ``extended_count``."""
        return sparse.eye_array(self.sphere.extended_count, self.sphere.count, format="csr")

    def winds(self, u: np.ndarray, v: np.ndarray, width: int) -> sparse.csr_array:
        """Return the map from a state to u cos φ and v cos φ, in the given columns of ``width``."""
        laplacian = self.sphere.laplacian
        inverse = sparse.diags_array(np.append(0, 1 / laplacian[1:]))
        east, north = self.sphere.eastward @ inverse, self.sphere.northward @ inverse
        return self._rotated(east, north, u, v, width)

    def curl_and_divergence(self, u: np.ndarray, v: np.ndarray, width: int) -> sparse.csr_array:
        """Return the map from a vector field over cos φ to its curl and divergence, by parts."""
        return -self._rotated(self.sphere.eastward, self.sphere.northward, u, v, width).T

    @cached_property
    def observables(self) -> sparse.csr_array:
        """The map to (extended_count, columns) with u cos φ and v cos φ in place of ζ and D."""
        rest = np.r_[self.temperature, self.pressure, self.water]
        winds = self.winds(self.u, self.v, self.columns)
        return winds + self.block(self.padded, rest, rest, self.columns)

    def to_grid(self, x: Array) -> Array:
        """Return u, v, T, ln pₛ and any water, of shape (columns, latitude, longitude)."""
        fields = self.sphere.to_grid((self.observables @ x).reshape(-1, self.columns))
        return self._winds_over_cosine(fields)

    def to_grid_transpose(self, fields: Array) -> Array:
        """Apply the transpose of `to_grid`."""
        return self.observables.T @ self._project(fields / self.sphere.area[:, None])

    def from_grid(self, fields: Array) -> Array:
        """Invert `to_grid`, dropping scales beyond the truncation."""
        return self._from_projections @ self._project(fields)

    def from_grid_transpose(self, x: Array) -> Array:
        """Apply the transpose of `from_grid`."""
        fields = self.sphere.to_grid((self._from_projections.T @ x).reshape(-1, self.columns))
        return self._winds_over_cosine(fields) * self.sphere.area[:, None]

    @cached_property
    def _from_projections(self) -> sparse.csr_array:
        """The map from the coefficients of u / cos φ, v / cos φ, T and ln pₛ to a state."""
        rest = np.r_[self.temperature, self.pressure, self.water]
        winds = self.curl_and_divergence(self.u, self.v, self.columns)
        return winds + self.block(self.padded, rest, rest, self.columns).T

    def _project(self, fields: Array) -> Array:
        scaled = self._winds_over_cosine(fields.copy())
        return self.sphere.from_grid(scaled, self.sphere.extended_count).ravel()

    def _winds_over_cosine(self, fields: Array) -> Array:
        fields[self.wind] /= np.cos(self.sphere.latitude)[:, None]
        return fields

    def _rotated(
        self, east: sparse.sparray, north: sparse.sparray, u: np.ndarray, v: np.ndarray, width: int
    ) -> sparse.csr_array:
        """Return the map to k × ∇ζ + ∇D, for the given components of ∇."""
        return (
            self.block(east, self.divergence, u, width)
            - self.block(north, self.vorticity, u, width)
            + self.block(east, self.vorticity, v, width)
            + self.block(north, self.divergence, v, width)
        )


_layouts = cache(Layout)


def layout_of(truncation: int, levels: int, moist: bool = False) -> Layout:
    """Return the one `Layout` of a resolution."""
    return _layouts(truncation, levels, moist)
