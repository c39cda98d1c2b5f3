"""The nonlinear terms of the primitive equations, written as a program for the kernels."""

from collections import defaultdict
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from qilib.checks import Array
from qilib.models.atmosphere.constants import GAS_CONSTANT, KAPPA, ROTATION
from qilib.models.atmosphere.kernels import NOTHING, Program
from qilib.models.atmosphere.layout import Layout

# Vector components carry a factor cos φ. With q = ln pₛ:
INPUTS = ("vorticity", "divergence", "temperature", "u", "v")  # then qx and qy, the gradient of q
DERIVED = (
    "descent",  # σ̇ at the interface below each level
    "omega",  # ω / p
    # The rest are never multiplied by another row, so a basic state can do without them.
    "advection",  # v·∇q
    "outflow",  # ∫ (D + v·∇q) dσ from the top to the interface below
)
OUTPUTS = ("force_u", "force_v", "kinetic", "flux_u", "flux_v", "heating")  # then q_rate
# A moist model also has its water, and what the physics needs from the older time level.
MOIST_INPUTS = ("water", "old_temperature", "old_water", "old_q", "old_u", "old_v", "sea")
PHYSICS = ("warming", "wetting")  # set by `water.all_processes`, and not by the program
MOIST_OUTPUTS = ("water_u", "water_v", "moistening")
VECTORS = ("force_u", "force_v", "flux_u", "flux_v", "water_u", "water_v")
SINGLE = ("qx", "qy", "q_rate", "old_q", "old_u", "old_v", "sea")


def row_numbers(layout: Layout) -> SimpleNamespace:
    """Return the program's rows by name: an array with one for each level, or a single one.

    ``inputs`` and ``outputs`` are the first of those rows, and their number.
    """
    rows: dict = {}
    count, moist = 0, layout.moist
    inputs, outputs = (*INPUTS, "qx", "qy", *MOIST_INPUTS * moist), (*OUTPUTS, "q_rate")
    for name in (*inputs, *DERIVED, *PHYSICS * moist, *outputs, *MOIST_OUTPUTS * moist):
        length = 1 if name in SINGLE else layout.levels
        rows[name] = np.arange(count, count + length)
        count += length
    first = int(rows["force_u"][0])
    return SimpleNamespace(
        **rows, inputs=(0, int(rows["descent"][0])), outputs=(first, count - first)
    )


class Programs(NamedTuple):
    """The terms, their derivative and its transpose, and the part that makes a basic state."""

    value: Program
    tangent: Program
    transpose: Program
    preparation: Program


def programs(layout: Layout, cooling: Array, dtype: DTypeLike) -> Programs:
    """Return the programs, with Newtonian cooling at a rate (levels, latitude) in s⁻¹."""
    r, (lines, factors) = row_numbers(layout), _terms(layout, cooling)
    distinct, which = np.unique(factors, axis=0, return_inverse=True)
    half = layout.sphere.shape[0] // 2
    table = np.stack([distinct.T[half:], distinct.T[half - 1 :: -1]], 1).astype(dtype, order="C")
    inputs, outputs = r.inputs, r.outputs

    def program(terms: list[tuple], order: list[int], ends: tuple, linear: bool) -> Program:
        by_row = defaultdict(list)
        for i, *term in terms:
            by_row[i].append(term)
        last = np.cumsum([len(by_row[i]) for i in order])
        sums = np.column_stack([order, [0, *last[:-1]], last]).astype(np.int32)
        listed = np.array([term for i in order for term in by_row[i]], np.int32)
        return Program(sums, listed, table, ends[0], ends[1], linear)

    value = [(*line, c) for line, c in zip(lines, which.ravel(), strict=True)]
    # The product rule. The transpose then swaps what each term reads with what it adds to.
    tangent = value + [(i, k, j, c) for i, j, k, c in value if k != NOTHING]
    transpose = [(j, i, k, c) for i, j, k, c in tangent]
    order = list(dict.fromkeys(i for i, *_ in value))
    derived = [i for i in order if i < outputs[0]]
    return Programs(
        program(value, order, (inputs, outputs), linear=False),
        program(tangent, order, (inputs, outputs), linear=True),
        program(transpose, [*derived[::-1], *range(inputs[1])], (outputs, inputs), linear=True),
        program(value, derived, (inputs, (0, 0)), linear=False),
    )


def _terms(layout: Layout, cooling: Array) -> tuple[list[tuple[int, int, int]], list[Array]]:
    """Return each term ``row[i] += c * row[j] * row[k]`` as (i, j, k), and c at each latitude.

    A row must get its first term after those that it reads. The outputs are weighted by area, and
    their vectors divided by cos²φ, ready to be projected.
    """
    r, sphere, thickness = row_numbers(layout), layout.sphere, layout.thickness
    (qx,), (qy,), (q_rate,) = r.qx, r.qy, r.q_rate
    secant2, coriolis = np.cos(sphere.latitude) ** -2, 2 * ROTATION * np.sin(sphere.latitude)
    lines: list[tuple[int, int, int]] = []
    factors: list[Array] = []

    def add(target: int, factor: Array | float, a: int, b: int = NOTHING) -> None:
        weight = sphere.area if target >= r.force_u[0] else np.ones_like(sphere.area)
        is_vector = any(target in own for name, own in vars(r).items() if name in VECTORS)
        lines.append((target, a, b))
        factors.append(factor * weight * (secant2 if is_vector else 1))

    # Continuity.
    for k in range(layout.levels):
        add(r.advection[k], secant2, r.u[k], qx)
        add(r.advection[k], secant2, r.v[k], qy)
        add(r.outflow[k], thickness, r.advection[k])
        add(r.outflow[k], thickness, r.divergence[k])
        add(r.omega[k], 1, r.advection[k])
        add(r.omega[k], -layout.alpha[k] / thickness, r.outflow[k])
        if k > 0:
            add(r.outflow[k], 1, r.outflow[k - 1])
            add(r.omega[k], -layout.alpha[k - 1] / thickness, r.outflow[k - 1])
    for k in range(layout.levels - 1):
        add(r.descent[k], (k + 1) * thickness, r.outflow[-1])
        add(r.descent[k], -1, r.outflow[k])
    add(q_rate, -1, r.outflow[-1])

    for k in range(layout.levels):
        u, v, temperature = r.u[k], r.v[k], r.temperature[k]
        # Momentum: −(ζ + f) k × v − R T ∇q, and the kinetic energy whose gradient joins them.
        for force, sign, wind, slope in ((r.force_u[k], 1, v, qx), (r.force_v[k], -1, u, qy)):
            add(force, sign, r.vorticity[k], wind)
            add(force, sign * coriolis, wind)
            add(force, -GAS_CONSTANT, temperature, slope)
            add(r.kinetic[k], secant2 / 2, wind, wind)
        # Heat: −∇·(v T) + T D + κ T ω / p, and the cooling.
        add(r.flux_u[k], 1, u, temperature)
        add(r.flux_v[k], 1, v, temperature)
        add(r.heating[k], 1, temperature, r.divergence[k])
        add(r.heating[k], KAPPA, temperature, r.omega[k])
        add(r.heating[k], -cooling[k], temperature)

    # Vertical advection, −σ̇ ∂/∂σ: each interface acts equally on the levels above and below it.
    for target, field in ((r.force_u, r.u), (r.force_v, r.v), (r.heating, r.temperature)):
        for k in range(layout.levels - 1):
            for level in (k, k + 1):
                add(target[level], -0.5 / thickness, r.descent[k], field[k + 1])
                add(target[level], 0.5 / thickness, r.descent[k], field[k])

    # Water is a mass, so in flux form the sum over the globe changes by the physics alone.
    for k in range(layout.levels * layout.moist):
        add(r.water_u[k], 1, r.u[k], r.water[k])
        add(r.water_v[k], 1, r.v[k], r.water[k])
        add(r.heating[k], 1, r.warming[k])
        add(r.moistening[k], 1, r.wetting[k])
        for level in (k, k + 1) if k < layout.levels - 1 else ():
            add(r.moistening[k], -0.5 / thickness, r.descent[k], r.water[level])
            add(r.moistening[k + 1], 0.5 / thickness, r.descent[k], r.water[level])
    return lines, factors
