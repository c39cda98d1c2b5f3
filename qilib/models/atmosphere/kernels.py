"""The compiled loops: transform to the grid, work out sums of products, and transform back.

The whole grid never exists. A pair of latitude circles is made, used and projected back while it is
in the processor's cache. Its points come in mirror-image sets of eight, so only an octant is
transformed. They go through the products in tiles, which hold a short row of points for each field.
"""

from typing import NamedTuple

import numpy as np

from qilib.checks import Array
from qilib.models.atmosphere.lanes import load, prefetch, repeated, store
from qilib.models.atmosphere.water import Column, all_processes
from qilib.models.compiling import compiled

NOTHING = -1  # in place of k, this makes a term linear: c * row[j]
LANES = 8  # neighbouring points that are handled at once
TWO_LANES = 2 * LANES
TILE = 4 * LANES  # those and their mirror images, in one hemisphere

# These loops allocate nothing. Numba would still count references to each slice, in every block.
bare = compiled(_nrt=False, error_model="numpy")
inlined = compiled(inline="always")


class Transform(NamedTuple):
    """The harmonics on one octant. Their symmetries give the rest.

    They are gathered into eight families, by whether they change sign under λ → −λ, under
    λ → λ + π and across the equator, and within a family into groups of one zonal wave.
    """

    group_starts: np.ndarray  # (groups + 1,), among the harmonics
    family_starts: np.ndarray  # (9,), among the groups
    legendre: Array  # (harmonics, northern latitudes)
    fourier: Array  # (groups, longitudes from 0 to π/2), padded with zeros to whole lanes
    turned: Array  # its transpose, with `LANES` more columns


class Program(NamedTuple):
    """Instructions ``row[i] = Σ c * row[j] * other[k]``, which set each row once.

    ``other`` is the basic state in a linear program, and otherwise the rows themselves.
    """

    sums: np.ndarray  # (instructions, 3): i, and its first and last terms
    terms: np.ndarray  # (terms, 3): j, k, and which of the factors is c
    factors: Array  # (northern latitudes, 2 hemispheres, factors)
    inputs: tuple[int, int]  # the first row, and how many
    outputs: tuple[int, int]
    linear: bool


class Bands(NamedTuple):
    """A sparse matrix, as short diagonals that each serve `LANES` rows."""

    starts: np.ndarray  # (blocks of rows + 1,), among the diagonals
    columns: np.ndarray  # (diagonals,), of the first entry, plus LANES
    values: Array  # (diagonals, LANES)
    rows: int


class Room(NamedTuple):
    """Flat scratch space, with a margin. Fresh memory at every step can double its cost."""

    vector: Array
    spectral: Array
    waves: Array
    projected: Array
    values_in: Array
    values_out: Array
    north: Array
    south: Array


@compiled()
def banded(matrix: Bands, x: Array, scale: float, room: Room) -> Array:
    """Return the product of a matrix and ``scale * x``, in ``room.spectral``."""
    source, result = room.vector, room.spectral
    source[:LANES], source[LANES + len(x) : 2 * LANES + len(x)] = 0, 0
    for i in range(len(x)):
        source[np.uint64(LANES + i)] = scale * x[i]
    for block in range(len(matrix.starts) - 1):
        total = repeated(source[0], LANES)
        for n in range(matrix.starts[block], matrix.starts[block + 1]):
            total += load(matrix.values, n * LANES, LANES) * load(source, matrix.columns[n], LANES)
        store(result, block * LANES, total)
    return result[: matrix.rows]


@bare
def through_the_grid(
    transform: Transform, program: Program, base: Array, room: Room, column: Column | None
) -> None:
    """Run a program on ``room.spectral``: from fields (harmonics, inputs) to (harmonics, outputs).

    Their rows are padded to whole lanes. ``base`` has a row for each tile. A linear program reads
    it; any other fills it. With a ``column``, the moist physics acts on each tile first.
    """
    groups, families, legendre, fourier, turned = transform
    (count, quarter), (harmonics, half) = fourier.shape, legendre.shape
    inputs, outputs = program.inputs[1], program.outputs[1]
    given = _shaped(room.spectral, (harmonics, padded(inputs)))
    # Each latitude's outputs take the place of its inputs, which are still in the cache.
    waves = _shaped(room.waves, (half, count, padded(max(inputs, outputs))))
    waves_in, waves_out = waves[:, :, : padded(inputs)], waves[:, :, : padded(outputs)]
    values_in = _shaped(room.values_in, (8, inputs, quarter))
    values_out = _shaped(room.values_out, (8, outputs, quarter))
    result = _shaped(room.spectral, (harmonics, padded(outputs)))

    for group in range(count):
        first, last = groups[group], groups[group + 1]
        _product(legendre[first:last].T, given[first:last], waves_in[:, group])
    for latitude in range(half):
        for family in range(8):
            first, last = families[family], families[family + 1]
            amplitudes = waves_in[latitude, first:last, :inputs]
            _product(amplitudes.T, fourier[first:last], values_in[family])
        for point in range(0, quarter, LANES):
            tile = 2 * (latitude * quarter + point) // LANES
            _to_tiles(values_in, point, room.north, room.south, program.inputs[0])
            if column is not None:
                _moisten(column, latitude, program, room.north)
                _moisten(column, latitude, program, room.south)
            _run(program, program.factors[latitude, 0], room.north, base[tile])
            _run(program, program.factors[latitude, 1], room.south, base[tile + 1])
            _from_tiles(values_out, point, room.north, room.south, program.outputs[0])
        for family in range(8):
            first, last = families[family], families[family + 1]
            projected = _shaped(room.projected, (outputs, padded(last - first)))
            _product(values_out[family], turned[:, first:], projected)
            _transpose(projected, waves_out[latitude, first:last])
    for group in range(count):
        first, last = groups[group], groups[group + 1]
        _product(legendre[first:last], waves_out[:, group], result[first:last])


@compiled()
def padded(count: int) -> int:
    """Round up to whole lanes."""
    return -(-count // LANES) * LANES


@compiled()
def by_degree(x: Array, matrices: Array) -> Array:
    """Multiply the rows of each degree of a flat state by that degree's matrix, on the right."""
    rows = x.reshape(-1, matrices.shape[1])
    result = np.empty(rows.shape)
    for n in range(len(matrices)):
        np.dot(rows[n**2 : (n + 1) ** 2], matrices[n], result[n**2 : (n + 1) ** 2])
    return result.reshape(-1)


@bare
def _moisten(column: Column, latitude: int, program: Program, tile: Array) -> None:
    """Run the physics, which reads the last of the inputs and sets the rows before the outputs."""
    count, read, written = 2 * len(column.sigma), program.inputs[1], program.outputs[0]
    rows = _shaped(tile, (written, TILE))
    secant = column.secants[latitude]
    all_processes(column, secant, rows[read - count - 4 : read], rows[written - count :])


@inlined
def _run(program: Program, factors: Array, rows: Array, base: Array) -> None:
    sums, terms, other = program.sums, program.terms, base if program.linear else rows
    for n in range(len(sums)):
        if program.linear:  # basic states come from main memory, so send for the next tile's
            for lane in range(0, TILE, LANES):
                prefetch(base, len(base) + n * TILE + lane)
        total = repeated(rows.dtype.type(0), TILE)
        for term in range(sums[n, 1], sums[n, 2]):
            j, k, c = terms[term, 0], terms[term, 1], terms[term, 2]
            product = load(rows, j * TILE, TILE)
            if k != NOTHING:
                product = product * load(other, k * TILE, TILE)
            total += repeated(factors[np.uint64(c)], TILE) * product
        store(rows, sums[n, 0] * TILE, total)
    if not program.linear:
        for start in range(0, len(base), TILE):
            store(base, start, load(rows, start, TILE))


@bare
def _product(a: Array, b: Array, out: Array) -> None:
    """Set ``out`` = a @ b, as far as its columns go, which are whole lanes.

    On matrices this small BLAS can spend as long rearranging them as multiplying.
    """
    columns = out.shape[1]
    wide = columns - columns % TWO_LANES if out.itemsize == 4 else 0  # twice as many fit
    for row in range(0, len(out), 6):
        for column in range(0, wide, TWO_LANES):
            _six_rows(a, b, out, row, column, TWO_LANES)
        for column in range(wide, columns, LANES):
            _six_rows(a, b, out, row, column, LANES)


@inlined
def _six_rows(a: Array, b: Array, out: Array, row: int, column: int, width: int) -> None:
    """Make one block of a product, in registers. A row beyond the last repeats that."""
    last = len(out) - 1
    i0, i1, i2 = row, min(row + 1, last), min(row + 2, last)
    i3, i4, i5 = min(row + 3, last), min(row + 4, last), min(row + 5, last)
    s0 = s1 = s2 = s3 = s4 = s5 = repeated(a.dtype.type(0), width)
    for k in range(a.shape[1]):
        some = load(b, k * (b.strides[0] // b.itemsize) + column, width)
        s0 += repeated(a[i0, k], width) * some
        s1 += repeated(a[i1, k], width) * some
        s2 += repeated(a[i2, k], width) * some
        s3 += repeated(a[i3, k], width) * some
        s4 += repeated(a[i4, k], width) * some
        s5 += repeated(a[i5, k], width) * some
    for i, total in ((i0, s0), (i1, s1), (i2, s2), (i3, s3), (i4, s4), (i5, s5)):
        store(out, i * (out.strides[0] // out.itemsize) + column, total)


@inlined
def _transpose(source: Array, target: Array) -> None:
    for i in range(len(target)):
        for j in range(len(source)):
            target[i, j] = source[j, i]
        for j in range(len(source), target.shape[1]):
            target[i, j] = 0


@inlined
def _to_tiles(values: Array, point: int, north: Array, south: Array, row: int) -> None:
    """Turn the eight families into the eight octants, by sums and differences."""
    _, fields, quarter = values.shape
    for field in range(fields):
        start, step, place = field * quarter + point, fields * quarter, (row + field) * TILE
        even, odd = _mixed(values, start, step), _mixed(values, start + 4 * step, step)
        _put(north, south, place, place, LANES, even, odd)


@inlined
def _from_tiles(values: Array, point: int, north: Array, south: Array, row: int) -> None:
    """Apply the transpose of `_to_tiles`."""
    _, fields, quarter = values.shape
    for field in range(fields):
        start, step, place = field * quarter + point, fields * quarter, (row + field) * TILE
        northern, southern = _mixed(north, place, LANES), _mixed(south, place, LANES)
        _put(values, values, start, start + 4 * step, step, northern, southern)


@bare
def _mixed(array: Array, start: int, step: int) -> tuple:
    a, b = load(array, start, LANES), load(array, start + step, LANES)
    c, d = load(array, start + 2 * step, LANES), load(array, start + 3 * step, LANES)
    return (a + b) + (c + d), (a - b) + (c - d), (a + b) - (c + d), (a - b) - (c - d)


@bare
def _put(sums: Array, differences: Array, i: int, j: int, step: int, a: tuple, b: tuple) -> None:
    for n in range(4):
        store(sums, i + n * step, a[n] + b[n])
        store(differences, j + n * step, a[n] - b[n])


@inlined
def _shaped(flat: Array, shape: tuple) -> Array:
    size = 1
    for length in shape:
        size *= length
    return flat[:size].reshape(shape)
