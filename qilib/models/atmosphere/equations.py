"""The primitive equations in spectral form, split for the semi-implicit leapfrog scheme."""

import numpy as np

from qilib.checks import Array
from qilib.linear.stepping import Signs
from qilib.models.atmosphere import grid_terms, kernels
from qilib.models.atmosphere.constants import (
    GAS_CONSTANT,
    GRAVITY,
    KAPPA,
    REFERENCE_TEMPERATURE,
)
from qilib.models.atmosphere.layout import Layout
from qilib.models.atmosphere.physics import (
    Physics,
    damping,
    equilibrium_temperature,
    relaxation_rate,
)
from qilib.models.atmosphere.resting import resting_log_pressure
from qilib.models.atmosphere.transforms import transforms_of
from qilib.models.atmosphere.water import Column
from qilib.models.compiling import compiled


class PrimitiveEquations:
    """`SplitEquations` in which gravity waves, drag and diffusion are implicit.

    Parameters
    ----------
    layout : Layout
        The resolution.
    physics : Physics
        The dissipation.
    height : ndarray, shape (harmonics,)
        The orography, in m.
    signs : Signs
        The direction of the run, and its treatment of dissipation.
    dtype : type
        The precision of the transforms and of the products on the grid.
    """

    def __init__(
        self, layout: Layout, physics: Physics, height: Array, signs: Signs, dtype: type
    ) -> None:
        sphere, self._layout, self._direction = layout.sphere, layout, float(signs.dynamics)
        cooling = signs.drag * relaxation_rate(physics, layout)
        # The program's whole result is multiplied by the direction, so undo that for cooling.
        self._programs = grid_terms.programs(layout, signs.dynamics * cooling, dtype)
        self._transforms = transforms_of(layout, dtype)
        self.base_shape = self._transforms.base_shape

        # The target temperature belongs to the pressure at rest, which makes it a constant forcing.
        target = equilibrium_temperature(physics, layout, resting_log_pressure(layout, height))
        forcing = np.zeros((sphere.count, layout.columns))
        forcing[:, layout.temperature] = sphere.from_grid(cooling[:, :, None] * target)
        slope_force = -signs.dynamics * GRAVITY * sphere.laplacian * height
        forcing[:, layout.divergence] = slope_force[:, None]
        self._forcing = forcing.ravel()

        waves, in_program = _gravity_waves(layout)
        self._implicit = signs.dynamics * waves + damping(physics, layout, signs)
        self._counted_twice = _both_ways(in_program)
        self._solvers: dict[float, tuple[Array, Array]] = {}

    def tendency(self, x: Array, base: Array | None) -> Array:
        """Return the explicit tendency, and `prepare` any ``base`` on the way."""
        total = self._explicit(self._programs.value, x, base)
        total += self._forcing
        return total

    def moist_tendency(self, inputs: Array, column: Column) -> Array:
        """Return `tendency` with water, given the state, the older one and the sea, end to end."""
        total = self._explicit(self._programs.value, inputs, None, column=column)
        total += self._forcing
        return total

    def prepare(self, x: Array, base: Array) -> None:
        """Fill ``base`` with the grid fields that the derivative needs."""
        self._transforms.apply(self._programs.preparation, x, base)

    def tangent(self, base: Array, dx: Array) -> Array:
        """Apply the derivative of `tendency`."""
        return self._explicit(self._programs.tangent, dx, base)

    def transpose(self, base: Array, dy: Array) -> Array:
        """Apply the transpose of `tangent`."""
        return self._explicit(self._programs.transpose, dy, base, turned=True)

    def leap(self, old: Array, tendency: Array, span: float) -> Array:
        """Solve new = old + span × (tendency + implicit terms of the mean of old and new)."""
        new = kernels.by_degree(_combined(2.0, old, span, tendency), self._solver(span)[0])
        new -= old
        return new

    def leap_transpose(self, new: Array, span: float) -> tuple[Array, Array]:
        """Apply the transpose of `leap`."""
        solved = kernels.by_degree(np.require(new, None, ["C", "W"]), self._solver(span)[1])
        return _combined(2.0, solved, -1.0, new), span * solved

    def _explicit(
        self,
        program: kernels.Program,
        x: Array,
        base: Array | None,
        turned: bool = False,
        column: Column | None = None,
    ) -> Array:
        x = np.require(x, None, ["C", "W"])
        terms, scale = self._transforms.apply(program, x, base, turned, column)
        implicit = kernels.by_degree(x[: self._layout.size], self._counted_twice[turned])
        return _combined(self._direction / scale, terms, -self._direction, implicit)

    def _solver(self, span: float) -> tuple[Array, Array]:
        if span not in self._solvers:
            identity = np.eye(self._layout.columns)
            self._solvers[span] = _both_ways(np.linalg.inv(identity - span / 2 * self._implicit))
        return self._solvers[span]


@compiled()
def _combined(a: float, x: Array, b: float, y: Array) -> Array:
    """Return a x + b y in one pass, where NumPy would take three."""
    return a * x + b * y


def _both_ways(matrices: np.ndarray) -> tuple[Array, Array]:
    """Return the forms in which `kernels.by_degree` applies the matrices and their transposes."""
    return matrices.transpose(0, 2, 1).copy(), matrices.copy()


def _gravity_waves(layout: Layout) -> tuple[Array, Array]:
    """Linearise about an isothermal state at rest, for each degree.

    Also returns the part of that which the grid-point program already holds: all but −∇²Φ.
    """
    top, wind = layout.sphere.truncation, layout.divergence
    minus_laplacian = -layout.sphere.laplacian[np.arange(top + 1) ** 2, None, None]
    # ω / p is the transpose of the hydrostatic sum, which is why energy is conserved.
    compression = -KAPPA * REFERENCE_TEMPERATURE * layout.hydrostatic.T / GAS_CONSTANT
    in_program = np.zeros((top + 1, layout.columns, layout.columns))
    in_program[:, wind[:, None], layout.pressure] = (
        minus_laplacian * GAS_CONSTANT * REFERENCE_TEMPERATURE
    )
    in_program[1:, layout.temperature[:, None], wind] = compression
    in_program[1:, layout.pressure[:, None], wind] = -layout.thickness
    waves = in_program.copy()
    waves[:, wind[:, None], layout.temperature] = minus_laplacian * layout.hydrostatic
    return waves, in_program
