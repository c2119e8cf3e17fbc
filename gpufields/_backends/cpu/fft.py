"""The complex FFT of the CPU kernels: `y[j] = Σ_k x[k] exp(2 pi i j k / n)`, for several lines at once.

Each lane of a SIMD vector holds a different line, and real and imaginary parts are in separate vectors, so no
step moves data between lanes. The algorithm is in-place mixed-radix decimation in frequency. The result stays
in digit-reversed order, and is read through a table. That costs nothing, because each entry of the lines
fills whole cache lines.

The second half of this file is Python that runs once, to emit LLVM vector code (see `vectors.py`). The radix
and the number of lanes are Python integers at compile time. The length, the twiddle factors and the sequence
of steps are run-time data, in a `Schedule`, so one compiled kernel serves every length.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from ..butterflies import SymbolicComplex, butterfly, fewest_radices, has_only_small_primes, roots
from .jit import ELEMENTS, compiled
from .pointers import Argument, Pointer
from .vectors import HAS_AVX512, INDEX, VECTOR_BYTES, VOID, Value, call_at, loop

#: The radices whose butterflies fit in the registers, with two per entry and more for the twiddle factors.
_RADICES = range(2, 9 if HAS_AVX512 else 8)
#: The radices for the last stage, which can be larger because it has no twiddle factors.
_LAST_RADICES = (2, 3, 4, 5, 6, 7, 8, 9, 10, 12)
#: The longest transform. Its work space takes 8 MiB per thread.
_MAX_LENGTH = 2**16
#: The number of entries that fill 24 KiB of a 32 KiB L1 cache. The rest is for the twiddle factors.
_CACHED_ENTRIES = 24 * 2**10 // (2 * VECTOR_BYTES)
#: Extra entries in the work space: for the Nyquist term, for padding to whole vectors, and for alignment.
_SPARE_ENTRIES = 20


def covers(length: int) -> bool:
    """Return whether the kernels can transform lines of this length. SciPy handles other lengths."""
    return length <= _MAX_LENGTH and has_only_small_primes(length)


class Schedule(NamedTuple):
    """The tables for an FFT of one length, like a plan in FFTW.

    The members are arrays and integers in Python, and `Pointer`s and `Value`s inside a kernel.
    """

    length: Argument
    #: One row per call of `_step`, with five columns: the routine's address, the offset of its twiddle
    #: factors, the distance between a butterfly's entries, the first entry, and the end of the entries.
    steps: Argument
    twiddles: Argument
    #: The digit-reversal table: `y[j]` is at `places[j]` in the work space.
    places: Argument
    #: The inverse of `places`: position `p` in the work space holds `y[entries[p]]`.
    entries: Argument

    def work_space(self, count: int = 1) -> np.ndarray:
        """Allocate memory for `count` instances of `VectorLines`, one per row."""
        dtype = self.twiddles.dtype
        return np.empty((count, (self.length + _SPARE_ENTRIES) * lanes(dtype)), dtype)


@functools.lru_cache(maxsize=64)
def schedule(length: int, dtype: np.dtype) -> Schedule:
    """Build the tables for an FFT of this length and complex dtype."""
    radices = fewest_radices(length, _RADICES, _LAST_RADICES)
    spans = [math.prod(radices[stage + 1 :]) for stage in range(len(radices))]
    tables = [
        roots(np.outer(range(span), range(1, r)).ravel(), r * span, dtype) for r, span in zip(radices, spans)
    ]
    table_starts = np.cumsum([0, *map(len, tables)])

    def steps(stage: int, first: int, stop: int) -> Iterator[tuple[int, ...]]:
        """Yield the steps depth first, so that each sub-transform is finished while it is in the cache."""
        if stage == len(radices):
            return
        routine = _compiled_step(np.finfo(dtype).dtype.name, radices[stage], spans[stage] > 1)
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
    """Return the number of lines that are transformed together, for this complex dtype."""
    return 2 * VECTOR_BYTES // dtype.itemsize


# The rest of this file emits LLVM code.


class Complex(SymbolicComplex[Value]):
    """A run-time complex number, as two `Value`s: vectors with one number per lane, or scalars."""

    @classmethod
    def at(cls, table: Pointer, index: Value) -> Complex:
        """Load the scalar `table[index]` from a complex array."""
        return cls(table[2 * index], table[2 * index + 1])

    @classmethod
    def from_pairs(cls, low: Value, high: Value) -> Complex:
        """De-interleave two consecutive vectors in NumPy's layout (real, imaginary, real, ...)."""
        return cls(*(low.shuffle(high, range(part, 2 * low.lanes, 2)) for part in (0, 1)))

    def pairs(self) -> list[Value]:
        """Interleave the parts into two consecutive vectors in NumPy's layout."""
        count = self.real.lanes
        return self.real.shuffle(self.imag, [i // 2 + i % 2 * count for i in range(2 * count)]).split(2)


class VectorLines:
    """The work space of the FFT: one complex line per lane, indexed by position along the lines.

    The layout is `[entry, real or imaginary, lane]`, so `lines[k]` is a vector of real parts followed by a
    vector of imaginary parts.
    """

    def __init__(self, work: Pointer) -> None:
        self.vectors, self.lanes = work.aligned(), work.lanes

    def __getitem__(self, entry: Value) -> Complex:
        at = self.vectors + entry * (2 * self.lanes)
        return Complex(at.vector(0), at.vector(self.lanes))

    def __setitem__(self, entry: Value, value: Complex) -> None:
        at = self.vectors + entry * (2 * self.lanes)
        at[0], at[self.lanes] = value.real, value.imag

    def vector(self, index: Value) -> Value:
        """Load vector `index`: `2 k` has the real parts of entry `k`, and `2 k + 1` its imaginary parts."""
        return self.vectors.vector(index * self.lanes)

    def set_vector(self, index: Value, vector: Value) -> None:
        self.vectors[index * self.lanes] = vector

    def clear(self, first: Value, stop: Value) -> None:
        """Set the entries from `first` up to `stop` to zero."""
        for entry in loop(first, stop):
            self[entry] = Complex(self.vectors.zeros(), self.vectors.zeros())

    def transform(self, plan: Schedule) -> None:
        """Emit the FFT, in place. Afterwards, entry `j` of the result is at `plan.places[j]`."""
        for step in loop(0, plan.steps.shape[0]):
            routine, table, *run = (plan.steps[5 * step + column] for column in range(5))
            call_at(routine, VOID, self.vectors, plan.twiddles + 2 * table, *run)


def _step(
    radix: int, is_twiddled: bool, work: Pointer, twiddles: Pointer, span: Value, first: Value, stop: Value
) -> None:
    """Emit one stage's butterflies, on the entries from `first` up to `stop`.

    `span` is the distance between a butterfly's entries. The last stage has a span of 1 and no twiddle
    factors.
    """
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


def _compiled_step(real: str, radix: int, is_twiddled: bool) -> int:
    """Return the address of one version of `_step`. All kernels call it, so it is compiled only once."""

    def emit(work: ir.Value, twiddles: ir.Value, *run: ir.Value) -> None:
        _step(radix, is_twiddled, Pointer(work), Pointer(twiddles), *map(Value, run))

    signature = ir.FunctionType(VOID, [ELEMENTS[real].as_pointer()] * 2 + [INDEX] * 3)
    return compiled(f"fft.step.{real}.{radix}.{is_twiddled}", signature, emit)
