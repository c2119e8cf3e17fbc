"""The transform inside the kernels: `sum(x[k] exp(2 pi i j k / n))`, of one line in each vector lane.

Real and imaginary parts are apart, so no step moves a value between lanes. It works in place, by decimation
in frequency, and leaves its result in digit-reversed order. That costs nothing, since an entry of the lines
fills whole cache lines, and is read from where it lies.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..butterflies import SymbolicComplex, butterfly, fewest_radices, has_only_small_primes, roots
from .jit import Routine
from .pointers import Argument, Pointer
from .vectors import HAS_AVX512, VECTOR_BYTES, Value, loop

#: A butterfly takes two registers for each entry, and more for its twiddles. The last stage has no twiddles.
_RADICES, _LAST_RADICES = range(2, 9 if HAS_AVX512 else 8), (2, 3, 4, 5, 6, 7, 8, 9, 10, 12)
#: Lines of this length take 8 MiB a thread.
_MAX_LENGTH = 2**16
#: Entries that stay in a first cache of 32 KiB, beside their twiddles.
_CACHED_ENTRIES = 24 * 2**10 // (2 * VECTOR_BYTES)
#: Past the end of the lines: for the Nyquist term, for what fills up the last tile, and for aligning.
_SPARE_ENTRIES = 20


def covers(length: int) -> bool:
    """Whether the kernels transform lines of that length. SciPy does the rest."""
    return length <= _MAX_LENGTH and has_only_small_primes(length)


class Schedule(NamedTuple):
    """The tables for one length. Like all named tuples here, it holds pointers and values within a kernel."""

    length: Argument
    #: A row for each step: its routine's address, the first of its twiddles, the distance between a
    #: butterfly's entries, and the first entry and the one past the last.
    steps: Argument
    twiddles: Argument
    #: Where each entry of the result lies.
    places: Argument
    #: The inverse of `places`: which entry of the result lies at each place.
    entries: Argument

    def work_space(self, count: int = 1) -> np.ndarray:
        """Memory for `count` instances of `VectorLines`, a row for each."""
        dtype = self.twiddles.dtype
        return np.empty((count, (self.length + _SPARE_ENTRIES) * lanes(dtype)), dtype)


@functools.lru_cache(maxsize=64)
def schedule(length: int, dtype: np.dtype) -> Schedule:
    """The tables of a transform of complex numbers of that dtype."""
    radices = fewest_radices(length, _RADICES, _LAST_RADICES)
    spans = [math.prod(radices[stage + 1 :]) for stage in range(len(radices))]
    tables = [
        roots(np.outer(range(span), range(1, r)).ravel(), r * span, dtype) for r, span in zip(radices, spans)
    ]
    table_starts = np.cumsum([0, *map(len, tables)])

    def steps(stage: int, first: int, stop: int) -> Iterator[tuple[int, ...]]:
        """Depth first, so that each part is finished while it is in cache."""
        if stage == len(radices):
            return
        routine = _STEP.address(np.finfo(dtype).dtype, radices[stage], spans[stage] > 1)
        yield routine, table_starts[stage], spans[stage], first, stop
        parts = spans[stage] * max(1, _CACHED_ENTRIES // spans[stage])
        for start in range(first, stop, parts):
            yield from steps(stage + 1, start, min(start + parts, stop))

    places = np.arange(length).reshape(radices).T.ravel()
    table = np.array(list(steps(0, 0, length)), np.int64).reshape(-1, 5)
    return Schedule(length, table, np.concatenate([*tables, np.zeros(0, dtype)]), places, places.argsort())


def complex_dtype(real: np.dtype | str) -> np.dtype:
    return np.promote_types(real, np.complex64)


def lanes(dtype: np.dtype) -> int:
    """How many complex lines of that dtype are transformed together."""
    return 2 * VECTOR_BYTES // dtype.itemsize


# Within a kernel


class Complex(SymbolicComplex[Value]):
    """A complex number in each lane, or one for all lanes."""

    @classmethod
    def at(cls, table: Pointer, index: Value) -> Complex:
        return cls(table[2 * index], table[2 * index + 1])

    @classmethod
    def from_pairs(cls, low: Value, high: Value) -> Complex:
        """Split two vectors as a NumPy array holds them."""
        return cls(*(low.shuffle(high, range(part, 2 * low.lanes, 2)) for part in (0, 1)))

    def pairs(self) -> list[Value]:
        """Two vectors as a NumPy array holds them."""
        count = self.real.lanes
        return self.real.shuffle(self.imag, [i // 2 + i % 2 * count for i in range(2 * count)]).split(2)


class VectorLines:
    """Entry `k` of all the lines is a vector of real parts, followed by one of imaginary parts."""

    def __init__(self, work: Pointer) -> None:
        self.vectors, self.lanes = work.aligned(), work.lanes

    def __getitem__(self, entry: Value) -> Complex:
        at = self.vectors + entry * (2 * self.lanes)
        return Complex(at.vector(0), at.vector(self.lanes))

    def __setitem__(self, entry: Value, value: Complex) -> None:
        at = self.vectors + entry * (2 * self.lanes)
        at[0], at[self.lanes] = value.real, value.imag

    def set_several(self, first: Value, z: Complex) -> None:
        """Set the entries from that one on, from vectors that hold several."""
        count = z.real.lanes // self.lanes
        for i, parts in enumerate(zip(z.real.split(count), z.imag.split(count))):
            self[first + i] = Complex(*parts)

    def vector(self, index: Value) -> Value:
        """Real and imaginary parts count alike."""
        return self.vectors.vector(index * self.lanes)

    def set_vector(self, index: Value, vector: Value) -> None:
        self.vectors[index * self.lanes] = vector

    def clear(self, first: Value, stop: Value) -> None:
        for entry in loop(first, stop):
            self[entry] = Complex(self.vectors.zeros(), self.vectors.zeros())

    def transform(self, plan: Schedule) -> None:
        """Afterwards, entry `j` of the result is at `plan.places[j]`."""
        for step in loop(0, plan.steps.shape[0]):
            routine, table, *run = (plan.steps[5 * step + column] for column in range(5))
            _STEP.call(routine, self.vectors, plan.twiddles + 2 * table, *run)


def _step(
    radix: int, is_twiddled: bool, work: Pointer, twiddles: Pointer, span: Value, first: Value, stop: Value
) -> None:
    """The butterflies of one stage, within those entries. The last stage has a span of 1, and no twiddles."""
    lines = VectorLines(work)
    if not is_twiddled:
        for start in loop(first, stop, radix):
            for p, value in enumerate(butterfly([lines[start + q] for q in range(radix)])):
                lines[start + p] = value
        return
    for start in loop(first, stop, radix * span):
        for j in loop(0, span):
            entries = [start + j + q * span for q in range(radix)]
            for p, value in enumerate(butterfly([lines[entry] for entry in entries])):
                lines[entries[p]] = value * Complex.at(twiddles, j * (radix - 1) + (p - 1)) if p else value


_STEP = Routine(_step, pointers=2, indices=3)
