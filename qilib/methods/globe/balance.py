"""A spectral background error covariance for the atmosphere, in linear balance."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from qilib import checks
from qilib.checks import Array
from qilib.linear.flat import flat
from qilib.models.atmosphere.constants import (
    GAS_CONSTANT,
    RADIUS,
    REFERENCE_TEMPERATURE,
    ROTATION,
)
from qilib.models.atmosphere.layout import Layout
from qilib.models.atmosphere.model import Atmosphere

# Beside each m/s of rotational wind: divergent wind in m/s, and unbalanced mass in K and ln pₛ.
DIVERGENT, TEMPERATURE, PRESSURE = 0.35, 0.25, 1.5e-4


def balanced_covariance(
    model: Atmosphere, wind: float = 1.5, degree: float = 30.0, depth: float = 0.18
) -> LinearOperator:
    """Return a homogeneous B = U Uᵀ, of shape (size, size), for any variational method.

    Errors of the streamfunction ψ bring errors of mass that obey the linear balance
    ∇²P = ∇·(f ∇ψ), where P = Φ + R Tᵣ ln pₛ. Smaller independent errors in divergence, temperature
    and surface pressure are added.

    Parameters
    ----------
    model : Atmosphere
        The model.
    wind : float
        The standard deviation of each component of the rotational wind, in m/s.
    degree : float
        Each harmonic's variance falls as exp(−(n / degree)²): a length of about 9000 km / degree.
    depth : float
        The distance in σ over which errors are correlated.
    """
    checks.instance("model", model, Atmosphere)
    for name, value in {"wind": wind, "degree": degree, "depth": depth}.items():
        checks.positive(name, value)
    layout, sphere = model._layout, model._layout.sphere
    spectrum = np.exp(-((sphere.degree[: sphere.count] / degree) ** 2))
    amplitude = wind * np.sqrt(spectrum / spectrum.sum())
    wavenumber = np.sqrt(-sphere.laplacian)
    # The longest waves are well observed, and a little wind in them goes with much mass.
    winds = spectrum * wavenumber**2 / (wavenumber**2 + (6 / RADIUS) ** 2)
    spin = wind * np.sqrt(2 * winds / winds.sum()) * wavenumber
    stream = -np.append(0, spin[1:] / wavenumber[1:] ** 2)
    vertical = np.linalg.cholesky(_correlation(layout, depth))

    def term(
        horizontal: sparse.sparray, target: np.ndarray, source: np.ndarray, block: np.ndarray
    ) -> sparse.sparray:
        columns = np.zeros((layout.columns, layout.columns))
        columns[np.ix_(target, source)] = block
        return sparse.kron(horizontal, sparse.coo_array(columns), format="csr")

    diagonal, mass = sparse.diags_array, np.append(layout.temperature, layout.pressure)
    pressure = _linear_balance(layout) @ diagonal(stream)
    root = aslinearoperator(
        term(diagonal(spin), layout.vorticity, layout.vorticity, vertical)
        + term(pressure, mass, layout.vorticity, _mass_from_pressure(layout) @ vertical)
        + term(diagonal(spin), layout.divergence, layout.divergence, DIVERGENT * vertical)
        + term(diagonal(amplitude), layout.temperature, layout.temperature, TEMPERATURE * vertical)
        + term(diagonal(amplitude), layout.pressure, layout.pressure, np.array(PRESSURE))
    )
    return flat(root @ root.T)


def _linear_balance(layout: Layout) -> sparse.sparray:
    """Return the map from ψ to P. It couples neighbouring degrees, as ∂/∂φ does."""
    sphere = layout.sphere
    coupling = sphere.northward[: sphere.count].tocoo()
    target, source = sphere.degree[coupling.row], sphere.degree[coupling.col]
    factor = np.where(target > source, -1.0, 1.0) / np.maximum(target, source) * (target > 0)
    return sparse.coo_array(
        (2 * ROTATION * RADIUS * factor * coupling.data, coupling.coords), coupling.shape
    )


def _mass_from_pressure(layout: Layout) -> Array:
    """Return the temperatures and ln pₛ that best give P at every level.

    An exact fit would zigzag, since the hydrostatic sum hardly sees that pattern. So this is a
    regression, for temperatures of 1 K that are smooth in the vertical and pressures of 2 hPa.
    """
    surface = np.full((layout.levels, 1), GAS_CONSTANT * REFERENCE_TEMPERATURE)
    to_pressure = np.hstack([layout.hydrostatic, surface])
    prior = linalg.block_diag(_correlation(layout, 0.25), 2e-3**2)
    misfit = 40.0**2 * np.eye(layout.levels)  # 4 m of height
    return np.linalg.solve(to_pressure @ prior @ to_pressure.T + misfit, to_pressure @ prior).T


def _correlation(layout: Layout, depth: float) -> Array:
    distance = np.sqrt(3) * np.abs(layout.sigma[:, None] - layout.sigma) / depth
    return (1 + distance) * np.exp(-distance)
