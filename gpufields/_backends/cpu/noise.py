"""Kernels that generate the standard normals of `_operators/noise/threefry.py`, several vectors at a time.

The Threefry cipher maps a field's key and a counter to two random 32-bit *words*. Box–Muller turns those into
a *block* of two normals, treated here as one complex number. Each SIMD lane computes one block, with no
branch or library call. Output arrays have one row per field, with the two normals interleaved.

The functions that take a `Value` or a `Pointer` are kernel code: Python that runs once, to emit LLVM
instructions (see `vectors.py`). Python integers, such as `lanes`, are compile-time constants, and `range`
loops are unrolled. Each `Value` and `Pointer`, including array shapes, exists only at run time, as do `loop`
and `when`.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from llvmlite import ir

from ..._operators.noise.lattice import NoiseLines
from ..._operators.noise.stream import Source, Stream, blocks_for
from ..._operators.noise.threefry import cos_sin_series, threefry
from ..._support.arrays import Precision
from .fft import Complex, complex_dtype
from .jit import Kernel
from .pointers import Pointer
from .tasks import VALUES_PER_TASK, Workers, in_tiles
from .vectors import INDEX, SINGLE, VECTOR_BYTES, WORD, Value, joined, lane_numbers, loop, minimum, where

#: The two 32-bit words of a key, of a block's counter or of Threefry's result; scalars or vectors.
Words = tuple[Value, Value]
#: The number of words in a SIMD vector.
WORD_LANES = VECTOR_BYTES // 4
#: The number of blocks that Box–Muller converts together. Its steps depend on each other, so four vectors are
#: interleaved to hide their latency.
BLOCKS_AT_ONCE = 4 * WORD_LANES
#: The number of blocks that `normals_in_stages` takes through one stage before it starts the next. Threefry
#: needs eight independent vectors to fill four execution units.
_BLOCKS_PER_STAGE = 8 * WORD_LANES


def states_of(stream: Stream) -> np.ndarray:
    """Return the stream's state with one row per field, or a single row that all fields share.

    A row has four words: the seed's high and low words, and those of a field's index.
    """
    return np.ascontiguousarray(stream.state).reshape(-1, 4)


def field_keys(states: Pointer, fields: Value) -> Words:
    """Emit the keys `threefry(seed, index)` of `fields`, a vector of positions in the batch."""
    has_own, rows = states.shape[0] > 1, Pointer.on_stack(INDEX, fields.lanes)
    rows[0], steps = where(has_own, 4 * fields, 0), where(has_own, 0, fields).convert("trunc", WORD)
    state = [(states + word).gather(rows, fields.lanes) for word in range(4)]
    low = steps + state[3]
    return threefry(state[0], state[1], where(low < steps, low.like(1), 0) + state[2], low)


def normals_in_stages(
    count: Value,
    like: Pointer,
    keys: Words,
    counters_at: Callable[[Value], Words],
    scale_at: Callable[[Value], Value],
) -> Iterator[tuple[Value, Complex]]:
    """Emit a loop over `count` blocks, which yields `i` and the `BLOCKS_AT_ONCE` blocks from `i` on.

    `counters_at(i)` gives one vector of counters from block `i` on, and `scale_at(i)` one vector of factors
    for the normals, which have the precision of `like`. Threefry and Box–Muller are separate stages, because
    a processor cannot overlap the iterations of one long loop.
    """
    x0, x1, factors = (Pointer.on_stack(kind, _BLOCKS_PER_STAGE) for kind in (WORD, WORD, like.element))
    for first in loop(0, count, _BLOCKS_PER_STAGE):
        size = minimum(count - first, _BLOCKS_PER_STAGE)
        # NumPy's arrays of objects emit each step for all vectors before the next step. Given one very long
        # vector instead, LLVM would finish its registers one after another.
        starts = range(0, _BLOCKS_PER_STAGE, WORD_LANES)
        high, low = np.array([counters_at(first + start) for start in starts], object).T
        for start, *words in zip(starts, *threefry(*keys, high, low)):
            x0[start], x1[start] = words
        # Spare factors repeat the last, since uninitialised ones could be subnormal, which is slow.
        for at in loop(0, _BLOCKS_PER_STAGE, like.lanes):
            factors[at] = scale_at(first + minimum(at, size - 1))
        for at in loop(0, size, BLOCKS_AT_ONCE):
            radial, angular, factor = (x.vector(at, BLOCKS_AT_ONCE) for x in (x0, x1, factors))
            yield first + at, _from_polar(factor * _radius(radial, like.element), angular)


def _radius(x0: Value, real: ir.Type) -> Value:
    """Emit `sqrt(-2 log u)` for `u = (x0 + 1/2) / 2^32`, with a logarithm made of vector instructions."""
    single = real == SINGLE
    integer = WORD if single else INDEX
    mantissa_bits = 23 if single else 52
    log_terms = 5 if single else 10  # of the series of atanh, to reach round-off
    # The bit patterns of 1 and sqrt(1/2), as integers.
    one, root_half = np.array([1, 0.5**0.5], "f" if single else "d").view("u4" if single else "u8").tolist()

    # u = 2^-e (1 + f) with 1 + f in [sqrt(1/2), sqrt(2)), and log(1 + f) = 2 atanh(f / (2 + f)).
    bits = x0.convert("uitofp", real).times_plus(2.0**-32, 2.0**-33).convert("bitcast", integer) + (
        one - root_half
    )
    f = ((bits & (2**mantissa_bits - 1)) + root_half).convert("bitcast", real) - 1.0
    e = (bits.like(one >> mantissa_bits) - (bits >> mantissa_bits)).convert("trunc", WORD)
    if single:  # near 1, compute f = u - 1 from the signed word, without rounding u first
        f = where(e.equals(0), x0.convert("sitofp", real).times_plus(2.0**-32, 2.0**-33), f)
    s = f / (f + 2.0)
    series = (s * s).polynomial([-4 / (2 * k + 1) for k in range(log_terms)])
    square = s.times_plus(series, e.convert("sitofp", real) * (2 * math.log(2)))  # -2 log u
    return square.sqrt()


def _from_polar(radius: Value, x1: Value) -> Complex:
    """Emit `radius * exp(2 pi i x1 / 2^32)`."""
    real = radius.element
    # Reduce the angle to [-pi / 4, pi / 4) exactly, in integers. The top two bits of `quarters` count the
    # multiples of pi / 2 that are removed.
    quarters = x1 + 2**29
    angle = (x1 - (quarters & 3 << 30)).convert("sitofp", real) * (2 * math.pi / 2**32)
    cos, sin = map((angle * angle).polynomial, cos_sin_series("float32" if real == SINGLE else "float64"))
    sin *= angle
    is_odd = quarters << 1 >= 2**31
    return Complex(where(is_odd, -sin, cos), where(is_odd, cos, sin)).scaled(radius.negated_by(quarters))


def _fill_row(row: Pointer, keys: Words, counters_at: Callable[[Value], Words]) -> None:
    """Fill a complex row with normals. `counters_at(i)` gives a vector of counters from block `i` on."""
    size, values = row.shape[0], Pointer.on_stack(row.element, 2 * BLOCKS_AT_ONCE)
    for first, z in normals_in_stages(size, row, keys, counters_at, lambda _: row.zeros() + 1.0):
        values[0] = joined(z.pairs())  # LLVM would compute each vector only just before a masked store
        for at in loop(0, 2 * minimum(size - first, BLOCKS_AT_ONCE), row.lanes):
            row.store_before(2 * size, 2 * first + at, values.vector(at))


@Kernel
def _fill(out: Pointer, states: Pointer, first_field: Value, first_block: Value) -> None:
    """Fill `out[i, j]` with block `first_block + j` of field `first_field + i`."""

    def counters_at(at: Value) -> Words:
        low = lane_numbers(WORD_LANES) + (first_block + at).convert("trunc", WORD)
        return low.like(0), low

    for row in loop(0, out.shape[0]):
        high, low = field_keys(states, (first_field + row).spread(1))
        _fill_row(out.part(row), (high.lane(0), low.lane(0)), counters_at)


def normals(stream: Stream, size: int, workers: Workers, out: np.ndarray | None = None) -> np.ndarray:
    """Return each field's first `size` normals. `out` is used if it is given and they form whole blocks."""
    blocks, wanted = blocks_for(stream.offset, size)
    if out is None or 2 * len(blocks) != size:
        out = np.empty((stream.count, 2 * len(blocks)), stream.dtype)
    pairs = out.view(complex_dtype(stream.dtype))

    def task(fields: slice, columns: slice) -> None:
        _fill(pairs[fields, columns], states_of(stream), fields.start, blocks.start + columns.start)

    in_tiles(task, stream.count, len(blocks), VALUES_PER_TASK, workers)
    return out if out.shape[1] == size else out[:, wanted]


def scaled(source: Source, scale: np.ndarray, workers: Workers) -> np.ndarray:
    """Return each field's first normals as complex numbers, times `scale`, with shape `(count, size)`.

    `scale` has the shape `(count, size)` or `(1, size)`.
    """
    dtype, size = complex_dtype(source.dtype), 2 * scale.shape[1]
    if not isinstance(source, Stream):
        return source.xi[:, :size].view(dtype) * scale
    z = normals(source, size, workers).view(dtype)
    return np.multiply(z, scale, out=z)


@Kernel
def _fill_lines(out: Pointer, keys: Pointer, blocks: Pointer) -> None:
    """Fill each row of `out` with the normals for its row of `keys`, at the counters `blocks`.

    `blocks` has a row of high words and a row of low words, padded to whole vectors.
    """
    for row in loop(0, out.shape[0]):
        key = keys.part(row)[0], keys.part(row)[1]
        _fill_row(out.part(row), key, lambda at: (blocks.vector(at), blocks.part(1).vector(at)))


def lattice_normals(lines: NoiseLines, dtype: Precision) -> Callable[[slice], np.ndarray]:
    """Return a function that computes a slice of the rows of `lines.normals`."""
    keys, size = np.stack(lines.keys(), axis=1), lines.along.steps
    blocks = np.zeros((2, size + _BLOCKS_PER_STAGE), np.uint32)
    blocks[:, :size] = lines.along.counters()

    def normals_of(run: slice) -> np.ndarray:
        out = np.empty((len(keys[run]), size), complex_dtype(dtype))
        _fill_lines(out, keys[run], blocks)
        return out.view(dtype)

    return normals_of
