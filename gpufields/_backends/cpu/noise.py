"""Kernels that generate the standard normals of `_operators/noise/threefry.py`, several vectors at a time.

The Threefry cipher maps a field's key and a counter to two random 32-bit *words*. Box–Muller turns those into
a *block* of two normals, treated here as one complex number. Each SIMD lane computes one block, with no
branch or library call. Output arrays have one row per field, with the two normals interleaved.

The functions that take a `Value` or a `Pointer` are kernel code: Python that runs once, to emit LLVM
instructions (see `vectors.py`). Python integers, such as `lanes`, are compile-time constants, and `range`
loops are unrolled. Each `Value` and `Pointer`, including array shapes, exists only at run time, as do `loop`
and `when`.
"""

import functools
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
from .tasks import VALUES_PER_TASK, Workers, in_threads
from .vectors import INDEX, SINGLE, VECTOR_BYTES, WORD, Value, joined, lane_numbers, loop, minimum, where

#: The two 32-bit words of a key, of a block's counter or of Threefry's result; scalars or vectors.
Words = tuple[Value, Value]
#: The number of words in a SIMD vector.
WORD_LANES = VECTOR_BYTES // 4
#: The number of blocks that Box–Muller converts together. Its steps depend on each other, so four vectors are
#: interleaved to hide their latency.
BLOCKS_AT_ONCE = 4 * WORD_LANES
#: The number of blocks that `_fill_row` takes through one stage before it starts the next.
_BLOCKS_PER_STAGE = 4 * BLOCKS_AT_ONCE


def states_of(stream: Stream) -> np.ndarray:
    """Return the stream's state with one row per field, or a single row that all fields share.

    A row has four words: the seed's high and low words, and those of a field's index.
    """
    return np.ascontiguousarray(stream.state).reshape(-1, 4)


def field_keys(states: Pointer, fields: Value) -> Words:
    """Emit the keys `threefry(seed, index)` of `fields`, a scalar or vector of positions in the batch."""
    has_own = states.shape[0] > 1
    rows, steps = where(has_own, 4 * fields, 0), where(has_own, 0, fields).convert("trunc", WORD)
    if fields.lanes:
        table = Pointer.on_stack(INDEX, fields.lanes)
        table[0] = rows
        state = [(states + word).gather(table, fields.lanes) for word in range(4)]
    else:
        state = [states[rows + word] for word in range(4)]
    low = steps + state[3]
    return threefry(state[0], state[1], where(low < steps, low.like(1), 0) + state[2], low)


def scaled_normals(words: Words, scale: Value) -> Complex:
    """Emit the Box–Muller transform of two random words, times `scale`."""
    return _from_polar(scale * _radius(words[0], scale.element), words[1])


def words_of(keys: Words, blocks: Value) -> Words:
    """Emit the two random words for each 32-bit counter in `blocks`."""
    return threefry(*keys, blocks.like(0), blocks)


def interleaved_words(keys: Words, counters: list[Words]) -> Iterator[Words]:
    """Emit Threefry for each vector of counters, with each step emitted for all vectors before the next.

    A NumPy array of objects does the interleaving, at compile time. Given one very long vector instead, LLVM
    would finish its registers one after another.
    """
    high, low = np.array(counters, object).T
    return zip(*threefry(*keys, high, low))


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


def _fill_row(
    row: Pointer, keys: Words, counters_at: Callable[[Value], Words], scale: Pointer | None
) -> None:
    """Fill a complex row with normals, times `scale` if that is given.

    `counters_at(i)` gives the vector of counters for the blocks from `i` on. Threefry, Box–Muller and the
    store have separate loops, since in one long loop LLVM would compute the vectors one after another.
    """
    size, values = row.shape[0], Pointer.on_stack(row.element, 2 * _BLOCKS_PER_STAGE)
    x0, x1, factors = (Pointer.on_stack(kind, _BLOCKS_PER_STAGE) for kind in (WORD, WORD, row.element))
    for first in loop(0, size, _BLOCKS_PER_STAGE):
        count = minimum(size - first, _BLOCKS_PER_STAGE)
        for at in loop(0, count, BLOCKS_AT_ONCE):
            starts = [at + part for part in range(0, BLOCKS_AT_ONCE, WORD_LANES)]
            counters = [counters_at(first + start) for start in starts]
            for start, words in zip(starts, interleaved_words(keys, counters)):
                x0[start], x1[start] = words
            for start in (at + part for part in range(0, BLOCKS_AT_ONCE, row.lanes)):
                factors[start] = scale.vector_before(size, first + start) if scale else row.zeros() + 1.0
        for at in loop(0, count, BLOCKS_AT_ONCE):
            radial, angular, factor = (x.vector(at, BLOCKS_AT_ONCE) for x in (x0, x1, factors))
            values[2 * at] = joined(scaled_normals((radial, angular), factor).pairs())
        for at in loop(0, 2 * count, row.lanes):
            row.store_before(2 * size, 2 * first + at, values.vector(at))


@Kernel
def _fill(out: Pointer, scale: Pointer, states: Pointer, first_field: Value, first_block: Value) -> None:
    """Fill `out[i, j]` with block `first_block + j` of field `first_field + i`, times `scale[i, j]`.

    `scale` may have a single row, which all fields share.
    """

    def counters_at(at: Value) -> Words:
        low = lane_numbers(WORD_LANES) + (first_block + at).convert("trunc", WORD)
        return low.like(0), low

    for row in loop(0, out.shape[0]):
        keys = field_keys(states, first_field + row)
        _fill_row(out.part(row), keys, counters_at, scale.part(row % scale.shape[0]))


def scaled(source: Source, scale: np.ndarray, workers: Workers) -> np.ndarray:
    """Return each field's first normals as complex numbers, times `scale`, with shape `(count, size)`.

    `scale` has the shape `(count, size)` or `(1, size)`.
    """
    dtype, size = complex_dtype(source.dtype), scale.shape[1]
    if not isinstance(source, Stream):
        return source.xi[:, : 2 * size].view(dtype) * scale
    out = np.empty((source.count, size), dtype)
    _fill_in_threads(out, scale, source, workers)
    return out


def _fill_in_threads(out: np.ndarray, scale: np.ndarray | None, stream: Stream, workers: Workers) -> None:
    count, size = out.shape
    rows_per_task, tasks_per_row = max(1, VALUES_PER_TASK // max(size, 1)), math.ceil(size / VALUES_PER_TASK)

    def task(index: int) -> None:
        row, at = index // tasks_per_row * rows_per_task, index % tasks_per_row * VALUES_PER_TASK
        rows, columns = slice(row, row + rows_per_task), slice(at, at + VALUES_PER_TASK)
        if scale is None:
            factors = _ones(out.real.dtype)
        else:
            factors = scale[rows if len(scale) > 1 else slice(None), columns]
        _fill(out[rows, columns], factors, states_of(stream), row, stream.offset // 2 + at)

    in_threads(task, math.ceil(count / rows_per_task) * tasks_per_row, workers)


@functools.cache
def _ones(dtype: np.dtype) -> np.ndarray:
    return np.ones((1, VALUES_PER_TASK), dtype)


def normals(stream: Stream, size: int, workers: Workers, out: np.ndarray | None = None) -> np.ndarray:
    """Return each field's first `size` normals. `out` is used if it is given and they form whole blocks."""
    blocks, wanted = blocks_for(stream.offset, size)
    if out is None or 2 * len(blocks) != size:
        out = np.empty((stream.count, 2 * len(blocks)), stream.dtype)
    _fill_in_threads(out.view(complex_dtype(stream.dtype)), None, stream, workers)
    return out if out.shape[1] == size else out[:, wanted]


@Kernel
def _fill_lines(out: Pointer, keys: Pointer, blocks: Pointer) -> None:
    """Fill each row of `out` with the normals for its row of `keys`, at the counters `blocks`.

    `blocks` has a row of high words and a row of low words, padded to whole vectors.
    """
    for row in loop(0, out.shape[0]):
        key = keys.part(row)[0], keys.part(row)[1]
        _fill_row(out.part(row), key, lambda at: (blocks.vector(at), blocks.part(1).vector(at)), None)


class LatticeNoise:
    """A compiled `NoiseLines.normals`. Calling it returns the normals of lines `first` up to `stop`."""

    def __init__(self, lines: NoiseLines, dtype: Precision) -> None:
        self._keys, self._size, self._dtype = np.stack(lines.keys(), axis=1), lines.along.steps, dtype
        self._blocks = np.zeros((2, self._size + BLOCKS_AT_ONCE), np.uint32)
        self._blocks[:, : self._size] = lines.along.counters()

    def __call__(self, first: int = 0, stop: int | None = None) -> np.ndarray:
        keys = self._keys[first:stop]
        out = np.empty((len(keys), self._size), complex_dtype(self._dtype))
        _fill_lines(out, keys, self._blocks)
        return out.view(self._dtype)
