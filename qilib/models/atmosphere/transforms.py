"""The way from a state to the grid and back, in the forms that the kernels take."""

import math
import threading
from functools import cache

import numpy as np
from scipy import sparse

from qilib.checks import Array
from qilib.linear.memory import aligned, aligned_empty
from qilib.models.atmosphere import grid_terms, kernels
from qilib.models.atmosphere.kernels import LANES, TILE
from qilib.models.atmosphere.layout import Layout
from qilib.models.atmosphere.sphere import Sphere
from qilib.models.atmosphere.water import Column


class Transforms:
    """Takes a state through a program of `grid_terms`, in one precision."""

    def __init__(self, layout: Layout, dtype: type) -> None:
        self._dtype, self._threads = np.dtype(dtype), threading.local()
        self._transform, order = _octant_transform(layout.sphere, dtype)
        maps = []
        for matrix in _spectral_maps(layout):
            rows = np.arange(matrix.shape[0]).reshape(len(order), -1)[order].ravel()
            by_wave = sparse.csr_array(matrix)[rows]
            maps.append((_bands(by_wave, dtype), _bands(by_wave.T, dtype)))
        (to_inputs, from_inputs), (to_outputs, from_outputs) = maps
        self._maps = {False: (to_inputs, from_outputs), True: (to_outputs, from_inputs)}

        r, (harmonics, half) = grid_terms.row_numbers(layout), self._transform.legendre.shape
        groups, quarter = self._transform.fourier.shape
        fields = max(to_inputs.rows, to_outputs.rows) // harmonics
        self._room = [max(harmonics * fields, from_inputs.rows), harmonics * fields]
        self._room += [groups * half * fields, groups * fields]
        self._room += [8 * fields * quarter] * 2 + [TILE * sum(r.outputs)] * 2
        # A basic state is kept in float64 memory, whatever it holds.
        tiles, width = 2 * half * quarter // LANES, TILE * int(r.advection[0])
        self.base_shape = (tiles, width * self._dtype.itemsize // 8)

    def apply(
        self,
        program: kernels.Program,
        x: Array,
        base: Array | None,
        turned: bool = False,
        column: Column | None = None,
    ) -> tuple[Array, float]:
        """Return a program's result times a scale, in this thread's scratch space, and that scale.

        A program that is ``turned`` runs from the outputs to the inputs. A moist one needs its
        ``column``, and ``x`` then holds the state, the older state and the sea's temperature.
        """
        scale = 1.0
        if program.linear and self._dtype.itemsize < 8:  # whose range a perturbation may lie beyond
            scale = math.ldexp(1, -max(math.frexp(max(x.max(), -x.min()))[1], -1000))
        if not hasattr(self._threads, "room"):
            arrays = (aligned_empty(size + 2 * LANES, dtype=self._dtype) for size in self._room)
            self._threads.room = kernels.Room(*arrays)
        (before, after), room = self._maps[turned], self._threads.room
        tiles = (np.empty((self.base_shape[0], 0)) if base is None else base).view(self._dtype)
        kernels.banded(before, x, scale, room)
        kernels.through_the_grid(self._transform, program, tiles, room, column)
        result = room.spectral[: len(self._transform.legendre) * kernels.padded(program.outputs[1])]
        return kernels.banded(after, result, 1.0, room) if result.size else result, scale


@cache
def transforms_of(layout: Layout, dtype: type) -> Transforms:
    """Return the one `Transforms` of a resolution and a precision."""
    return Transforms(layout, dtype)


def _spectral_maps(layout: Layout) -> tuple[sparse.sparray, sparse.sparray]:
    """Return the map from a state to the inputs, and the transpose of that from the outputs."""
    sphere, r, block = layout.sphere, grid_terms.row_numbers(layout), layout.block
    width = kernels.padded(r.inputs[1])
    without_mean = layout.padded @ sparse.diags_array(1.0 * (sphere.laplacian != 0))
    inputs = (
        block(without_mean, layout.vorticity, r.vorticity, width)
        + block(without_mean, layout.divergence, r.divergence, width)
        + block(layout.padded, layout.temperature, r.temperature, width)
        + layout.winds(r.u, r.v, width)
        + block(sphere.eastward, layout.pressure, r.qx, width)
        + block(sphere.northward, layout.pressure, r.qy, width)
    )

    if layout.moist:
        inputs += block(layout.padded, layout.water, r.water, width)
        inputs = sparse.hstack([inputs, *_older_inputs(layout, width)])

    first, width = r.outputs[0], kernels.padded(r.outputs[1])
    minus_laplacian = layout.padded @ sparse.diags_array(-sphere.laplacian)
    outputs = layout.curl_and_divergence(r.force_u - first, r.force_v - first, width).T + (
        block(minus_laplacian, layout.divergence, r.kinetic - first, width)
        + block(sphere.eastward, layout.temperature, r.flux_u - first, width)
        + block(sphere.northward, layout.temperature, r.flux_v - first, width)
        + block(layout.padded, layout.temperature, r.heating - first, width)
        + block(layout.padded, layout.pressure, r.q_rate - first, width)
    )
    if layout.moist:
        outputs += block(sphere.eastward, layout.water, r.water_u - first, width)
        outputs += block(sphere.northward, layout.water, r.water_v - first, width)
        outputs += block(layout.padded, layout.water, r.moistening - first, width)
    return inputs, outputs


def _older_inputs(layout: Layout, width: int) -> tuple[sparse.sparray, sparse.sparray]:
    """Return the maps to the physics' inputs: from the older state, and from the sea."""
    r = grid_terms.row_numbers(layout)
    source = np.r_[layout.temperature, layout.water, layout.pressure, layout.u[-1], layout.v[-1]]
    target = np.r_[r.old_temperature, r.old_water, r.old_q, r.old_u, r.old_v]
    same = sparse.eye_array(layout.sphere.extended_count)
    sea = sparse.kron(layout.padded, sparse.coo_array(([1.0], (r.sea, [0])), (width, 1)))
    return layout.block(same, source, target, width) @ layout.observables, sea


def _bands(matrix: sparse.sparray, dtype: type) -> kernels.Bands:
    """Cut a matrix into short diagonals. These are full, since each level gets the same entries."""
    (rows, width), (row, column, entries) = matrix.shape, sparse.find(matrix)
    block, lane = np.divmod(row.astype(np.int64), LANES)
    keys, diagonal = np.unique(block * (width + LANES) + column - lane + LANES, return_inverse=True)
    values = np.zeros((len(keys), LANES))
    values[diagonal, lane] = entries
    blocks, columns = np.divmod(keys, width + LANES)
    starts = np.searchsorted(blocks, np.arange(-(-rows // LANES) + 1)).astype(np.uint32)
    return kernels.Bands(starts, columns.astype(np.uint32), aligned(values, dtype), int(rows))


def _octant_transform(sphere: Sphere, dtype: type) -> tuple[kernels.Transform, np.ndarray]:
    """Return the kernels' transform, and the order in which it wants the harmonics."""
    is_sine = (sphere.wave > 0) & (sphere.wave % 2 == 0)
    family = is_sine + 2 * (sphere.order % 2) + 4 * ((sphere.degree - sphere.order) % 2)
    group = family * sphere.waves + sphere.wave
    order = np.argsort(group, kind="stable")
    starts = np.unique(group[order], return_index=True)[1]
    # Half a cell off the output grid, the quarters of a circle are mirror images of one another.
    circles, points = sphere.shape
    quarter = sphere.longitude[: points // 4] + np.pi / points
    fourier = sphere.fourier_at(quarter)[sphere.wave[order[starts]]]
    fourier = np.pad(fourier, ((0, 0), (0, -quarter.size % LANES)))
    families = np.searchsorted(family[order[starts]], np.arange(9))
    turned = np.pad(fourier.T, ((0, 0), (0, LANES)))
    legendre = sphere.legendre[order, circles // 2 :]
    # Near the poles these would lead to subnormal numbers, on which processors are slow.
    legendre[np.abs(legendre) < np.finfo(dtype).eps ** 2] = 0
    tables = (aligned(table, dtype) for table in (legendre, fourier, turned))
    return kernels.Transform(np.append(starts, order.size), families, *tables), order
