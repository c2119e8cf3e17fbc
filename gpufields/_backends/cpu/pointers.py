"""Memory access for the CPU kernels: each method of a `Pointer` emits LLVM loads or stores.

This code runs once, at compile time (see `vectors.py`). A `Value` stands for a scalar or a SIMD vector at run
time, and a Python integer is a compile-time constant.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

from llvmlite import ir

from .vectors import (
    BUILDER,
    HAS_AVX512,
    INDEX,
    SINGLE,
    VECTOR_BYTES,
    VOID,
    WORD,
    Value,
    Variable,
    as_index,
    constant,
    either,
    lane_numbers,
    llvm_call,
    llvm_suffix,
    minimum,
    stack_slot,
    where,
)

#: The size of a cache line, in bytes.
CACHE_LINE = 64

#: The type of a member of a named tuple that is passed to a kernel. The caller supplies a NumPy array or a
#: number, and the kernel sees a `Pointer` or a `Value`.
Argument: TypeAlias = Any


class Pointer:
    """A run-time address. Offsets count elements, not bytes, and bounds are never checked.

    A pointer to an array also has its `shape` and `strides`, as run-time values. In a complex array the
    element is a real number: offsets and strides count reals, while `shape` counts complex entries. The
    element type and `lanes` are known at compile time.
    """

    def __init__(self, address: ir.Value, shape: Sequence[Value] = (), strides: Sequence[Value] = ()) -> None:
        self.emitted, self.shape, self.strides = address, shape, strides
        self.element = address.type.pointee
        self._bytes = 4 if self.element in (WORD, SINGLE) else 8
        #: The number of elements in one SIMD vector.
        self.lanes = VECTOR_BYTES // self._bytes

    @classmethod
    def on_stack(cls, element: ir.Type, size: int) -> Pointer:
        """Reserve `size` uninitialised elements on the stack, aligned for vectors."""
        address = stack_slot(element, size)
        address.align = VECTOR_BYTES
        return cls(address)

    def __add__(self, offset: Value | int) -> Pointer:
        return Pointer(BUILDER.get().gep(self.emitted, [as_index(offset).emitted]))

    def __getitem__(self, offset: Value | int) -> Value:
        return Value(BUILDER.get().load(self._at(offset)))

    def __setitem__(self, offset: Value | int, value: Value) -> None:
        """Store a scalar or a vector."""
        BUILDER.get().store(value.emitted, self._at(offset, value.emitted.type), align=self._bytes)

    def part(self, *indices: Value | int) -> Pointer:
        """Index the first axes, like `array[i, j]`, and return a pointer to the remaining subarray."""
        offset = sum(index * stride for index, stride in zip(indices, self.strides))
        return Pointer(self._at(offset), self.shape[len(indices) :], self.strides[len(indices) :])

    def zeros(self) -> Value:
        """Return a vector of zeros of this element type."""
        return constant(self.element, [0] * self.lanes)

    def vector(self, offset: Value | int, lanes: int = 0) -> Value:
        """Load consecutive elements from `offset` on: `lanes` of them, or by default one SIMD vector."""
        kind = ir.VectorType(self.element, lanes or self.lanes)
        return Value(BUILDER.get().load(self._at(offset, kind), align=self._bytes, typ=kind))

    def vector_before(self, end: Value, offset: Value) -> Value:
        """Load a vector at `offset`. Lanes at the offset `end` or beyond are not read, and are 0."""
        kind, result = ir.VectorType(self.element, self.lanes), Variable(self.zeros())
        for mask in self._masks(end - offset):
            if mask is None:
                result.set(self.vector(offset))
            else:
                operands = self._at(offset, kind), WORD(self._bytes), mask, kind(None)
                result.set(llvm_call(f"masked.load.{llvm_suffix(kind)}.p0", kind, *operands))
        return result.get()

    def store_before(self, end: Value, offset: Value, vector: Value) -> None:
        """Store a vector at `offset`, except for the lanes at the offset `end` or beyond."""
        kind = vector.emitted.type
        for mask in self._masks(end - offset):
            if mask is None:
                self[offset] = vector
            else:
                operands = vector.emitted, self._at(offset, kind), WORD(self._bytes), mask
                llvm_call(f"masked.store.{llvm_suffix(kind)}.p0", VOID, *operands)

    def gather(self, offsets: Pointer, lanes: int) -> Value:
        """Load the vector `self[offsets[:lanes]]`."""
        builder, vector = BUILDER.get(), ir.VectorType(self.element, lanes)(None)
        for lane in range(lanes):  # hardware gather instructions are no faster
            vector = builder.insert_element(vector, self[offsets[lane]].emitted, WORD(lane))
        return Value(vector)

    def scatter(self, offsets: Pointer, vector: Value) -> None:
        """Store lane `i` at `offsets[i]`. If several lanes have the same offset, the first wins."""
        for lane in reversed(range(vector.lanes)):
            self[offsets[lane]] = vector.lane(lane)

    def stream(self, offset: Value | int, vector: Value) -> None:
        """Store an aligned vector non-temporally: past the caches, without reading the old contents."""
        builder = BUILDER.get()
        store = builder.store(vector.emitted, self._at(offset, vector.emitted.type), align=VECTOR_BYTES)
        store.set_metadata("nontemporal", builder.module.add_metadata([WORD(1)]))

    def prefetch(self, offset: Value | int) -> None:
        """Start loading a cache line. A bad address is harmless."""
        for_reading, into_second_cache, as_data = WORD(0), WORD(2), WORD(1)
        address = self._at(offset, ir.IntType(8))
        llvm_call("prefetch.p0", VOID, address, for_reading, into_second_cache, as_data)

    def aligned(self) -> Pointer:
        """Round this address up to the start of a cache line."""
        builder = BUILDER.get()
        address = Value(builder.ptrtoint(self.emitted, INDEX))
        return self + ((address.like(0) - address) % CACHE_LINE) // self._bytes

    def _at(self, offset: Value | int, kind: ir.Type | None = None) -> ir.Value:
        address = BUILDER.get().gep(self.emitted, [as_index(offset).emitted])
        return address if kind is None else BUILDER.get().bitcast(address, kind.as_pointer())

    def _masks(self, count: Value) -> Iterator[ir.Value]:
        """Yield a mask of the first `count` lanes, for the caller to emit a masked access.

        Masks are slow without AVX-512, so there two branches are emitted. The first handles a full vector,
        and yields `None` for an unmasked access.
        """
        if HAS_AVX512:
            yield first_lanes(count, self.lanes).emitted
            return
        with either(count >= self.lanes) as (whole, partial):
            with whole:
                yield None
            with partial:
                yield first_lanes(count, self.lanes).emitted


def first_lanes(count: Value, lanes: int) -> Value:
    """Return a boolean vector that is true in its first `count` lanes. `count` may be out of range."""
    return lane_numbers(lanes) < minimum(where(count > 0, count, 0), lanes).convert("trunc", WORD)


def end_streaming() -> None:
    """Make what `Pointer.stream` stored visible to other threads."""
    BUILDER.get().fence("seq_cst")
