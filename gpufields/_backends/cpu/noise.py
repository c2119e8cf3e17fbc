"""The noise stream within a kernel: no branch, no library call, and several vectors at a time."""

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
from .tasks import BLOCK, Workers, in_threads
from .vectors import INDEX, SINGLE, VECTOR_BYTES, WORD, Value, counting, joined, least, loop, where

#: The two 32-bit words of a key, of a block's counter or of Threefry's result; scalars or vectors.
Words = tuple[Value, Value]
#: The words in a vector.
WORD_LANES = VECTOR_BYTES // 4
#: Blocks that become normals together. The steps form a long chain, so one vector would wait on itself.
BLOCKS_AT_ONCE = 4 * WORD_LANES
#: Blocks that pass through each stage of `_fill_row` before the next stage.
_RUN = 4 * BLOCKS_AT_ONCE


def states_of(stream: Stream) -> np.ndarray:
    """The stream's state as the kernels take it: a row for each field, or one for them all."""
    return np.ascontiguousarray(stream.state).reshape(-1, 4)


def field_keys(states: Pointer, fields: Value) -> Words:
    """The keys of those fields of a stream, counted from its first."""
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
    """`threefry.box_muller` times `scale`."""
    return _turned(scale * _radius(words[0], scale.element), words[1])


def words_of(keys: Words, blocks: Value) -> Words:
    return threefry(*keys, blocks.like(0), blocks)


def interleaved_words(keys: Words, counters: list[Words]) -> Iterator[Words]:
    """Threefry of each vector of counters. Each step is emitted for all the vectors before the next step.

    Given one very long vector instead, LLVM would finish its registers one after another.
    """
    high, low = np.array(counters, object).T
    return zip(*threefry(*keys, high, low))


def _radius(x0: Value, real: ir.Type) -> Value:
    """`sqrt(-2 log u)`, with a logarithm that is made of vector instructions."""
    single = real == SINGLE
    whole = WORD if single else INDEX
    mantissa = 23 if single else 52
    log_terms = 5 if single else 10  # of the series of atanh, to reach round-off
    one, root_half = np.array([1, 0.5**0.5], "f" if single else "d").view("u4" if single else "u8").tolist()

    # u = 2^-e (1 + f) with 1 + f in [sqrt(1/2), sqrt(2)), and log(1 + f) = 2 atanh(f / (2 + f)).
    bits = x0.convert("uitofp", real).times_plus(2.0**-32, 2.0**-33).convert("bitcast", whole) + (
        one - root_half
    )
    f = ((bits & (2**mantissa - 1)) + root_half).convert("bitcast", real) - 1.0
    e = (bits.like(one >> mantissa) - (bits >> mantissa)).convert("trunc", WORD)
    if single:  # u - 1, before u is rounded
        f = where(e.equals(0), x0.convert("sitofp", real).times_plus(2.0**-32, 2.0**-33), f)
    s = f / (f + 2.0)
    series = (s * s).polynomial([-4 / (2 * k + 1) for k in range(log_terms)])
    energy = s.times_plus(series, e.convert("sitofp", real) * (2 * math.log(2)))  # -2 log u
    return energy.sqrt()


def _turned(radius: Value, x1: Value) -> Complex:
    """The point at that distance from 0, and at `x1 / 2^32` of a turn."""
    real = radius.element
    # Reduce the angle to within an eighth of a turn, exactly, in integers. The top bits count quarters.
    quarters = x1 + 2**29
    angle = (x1 - (quarters & 3 << 30)).convert("sitofp", real) * (2 * math.pi / 2**32)
    cos, sin = map((angle * angle).polynomial, cos_sin_series("float32" if real == SINGLE else "float64"))
    sin *= angle
    is_odd = quarters << 1 >= 2**31
    return Complex(where(is_odd, -sin, cos), where(is_odd, cos, sin)).scaled(radius.negated_by(quarters))


def _fill_row(
    row: Pointer, keys: Words, counters_at: Callable[[Value], Words], scale: Pointer | None
) -> None:
    """Fill a complex row with normals, times any `scale`. `counters_at(i)` counts the blocks from `i` on.

    Each stage has a loop of its own. In one long loop, LLVM would compute the vectors one after another.
    """
    size, values = row.shape[0], Pointer.on_stack(row.element, 2 * _RUN)
    x0, x1, factors = (Pointer.on_stack(kind, _RUN) for kind in (WORD, WORD, row.element))
    for first in loop(0, size, _RUN):
        count = least(size - first, _RUN)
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
    def counters_at(at: Value) -> Words:
        low = counting(WORD_LANES) + (first_block + at).convert("trunc", WORD)
        return low.like(0), low

    for row in loop(0, out.shape[0]):
        keys = field_keys(states, first_field + row)
        _fill_row(out.part(row), keys, counters_at, scale.part(row % scale.shape[0]))


def scaled(source: Source, scale: np.ndarray, workers: Workers) -> np.ndarray:
    """The first pairs of each field's normals, as complex numbers, times a row of `scale`.

    That has a row for each field, or one for them all.
    """
    dtype, size = complex_dtype(source.dtype), scale.shape[1]
    if not isinstance(source, Stream):
        return source.xi[:, : 2 * size].view(dtype) * scale
    out = np.empty((source.count, size), dtype)
    _fill_in_threads(out, scale, source, workers)
    return out


def _fill_in_threads(out: np.ndarray, scale: np.ndarray | None, stream: Stream, workers: Workers) -> None:
    count, size = out.shape
    rows_a_task, tasks_a_row = max(1, BLOCK // max(size, 1)), math.ceil(size / BLOCK)

    def task(index: int) -> None:
        row, at = index // tasks_a_row * rows_a_task, index % tasks_a_row * BLOCK
        rows, columns = slice(row, row + rows_a_task), slice(at, at + BLOCK)
        if scale is None:
            factors = _ones(out.real.dtype)
        else:
            factors = scale[rows if len(scale) > 1 else slice(None), columns]
        _fill(out[rows, columns], factors, states_of(stream), row, stream.offset // 2 + at)

    in_threads(task, math.ceil(count / rows_a_task) * tasks_a_row, workers)


@functools.cache
def _ones(dtype: np.dtype) -> np.ndarray:
    return np.ones((1, BLOCK), dtype)


def normals(stream: Stream, size: int, workers: Workers, out: np.ndarray | None = None) -> np.ndarray:
    """The first normals of each field; in `out`, if that is given and they are whole blocks."""
    blocks, wanted = blocks_for(stream.offset, size)
    if out is None or 2 * len(blocks) != size:
        out = np.empty((stream.count, 2 * len(blocks)), stream.dtype)
    _fill_in_threads(out.view(complex_dtype(stream.dtype)), None, stream, workers)
    return out if out.shape[1] == size else out[:, wanted]


@Kernel
def _fill_lines(out: Pointer, keys: Pointer, blocks: Pointer) -> None:
    """`keys` has a row for each line. `blocks` has the high words and the low, padded to whole vectors."""
    for row in loop(0, out.shape[0]):
        key = keys.part(row)[0], keys.part(row)[1]
        _fill_row(out.part(row), key, lambda at: (blocks.vector(at), blocks.part(1).vector(at)), None)


class LatticeNoise:
    """As `Lines.normals`, for any of the lines."""

    def __init__(self, lines: NoiseLines, dtype: Precision) -> None:
        self._keys, self._size, self._dtype = np.stack(lines.keys(), axis=1), lines.along.steps, dtype
        self._blocks = np.zeros((2, self._size + BLOCKS_AT_ONCE), np.uint32)
        self._blocks[:, : self._size] = lines.along.counters()

    def __call__(self, first: int = 0, stop: int | None = None) -> np.ndarray:
        keys = self._keys[first:stop]
        out = np.empty((len(keys), self._size), complex_dtype(self._dtype))
        _fill_lines(out, keys, self._blocks)
        return out.view(self._dtype)
