"""Loads and stores, in the language of `vectors`."""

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
    WORD,
    Value,
    Variable,
    as_index,
    constant,
    counting,
    either,
    least,
    llvm_call,
    llvm_suffix,
    stack_slot,
    where,
)

CACHE_LINE = 64

#: What a kernel is given, in a named tuple. It is a NumPy array or number outside the kernel, and a `Pointer`
#: or a `Value` within it.
Argument: TypeAlias = Any


class Pointer:
    """An address, from which offsets count in elements. Nothing checks bounds.

    For an array it has the `shape` and `strides` too. A complex number is two real elements.
    """

    def __init__(self, address: ir.Value, shape: Sequence[Value] = (), strides: Sequence[Value] = ()) -> None:
        self.emitted, self.shape, self.strides = address, shape, strides
        self.element = address.type.pointee
        self._bytes = 4 if self.element in (WORD, SINGLE) else 8
        #: Elements in a register.
        self.lanes = VECTOR_BYTES // self._bytes

    @classmethod
    def on_stack(cls, element: ir.Type, size: int) -> Pointer:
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
        """As `array[i, j]`, which leaves the later axes."""
        offset = sum(index * stride for index, stride in zip(indices, self.strides))
        return Pointer(self._at(offset), self.shape[len(indices) :], self.strides[len(indices) :])

    def zeros(self) -> Value:
        return constant(self.element, [0] * self.lanes)

    def vector(self, offset: Value | int, lanes: int = 0) -> Value:
        kind = ir.VectorType(self.element, lanes or self.lanes)
        return Value(BUILDER.get().load(self._at(offset, kind), align=self._bytes, typ=kind))

    def vector_before(self, end: Value, offset: Value) -> Value:
        """As `vector`, with zeros from the offset `end` on, where nothing is read."""
        kind, result = ir.VectorType(self.element, self.lanes), Variable(self.zeros())
        for mask in self._masks(end - offset):
            if mask is None:
                result.set(self.vector(offset))
            else:
                operands = self._at(offset, kind), WORD(self._bytes), mask, kind(None)
                result.set(llvm_call(f"masked.load.{llvm_suffix(kind)}.p0", kind, *operands))
        return result.get()

    def store_before(self, end: Value, offset: Value, vector: Value) -> None:
        """Store the lanes that lie before the offset `end`."""
        kind = vector.emitted.type
        for mask in self._masks(end - offset):
            if mask is None:
                self[offset] = vector
            else:
                operands = vector.emitted, self._at(offset, kind), WORD(self._bytes), mask
                llvm_call(f"masked.store.{llvm_suffix(kind)}.p0", ir.VoidType(), *operands)

    def gather(self, offsets: Pointer, lanes: int) -> Value:
        """The elements at the first offsets of that table."""
        builder, vector = BUILDER.get(), ir.VectorType(self.element, lanes)(None)
        for lane in range(lanes):  # the processors' own gathers are no faster
            vector = builder.insert_element(vector, self[offsets[lane]].emitted, WORD(lane))
        return Value(vector)

    def scatter(self, offsets: Pointer, vector: Value) -> None:
        """The reverse of `gather`. Of lanes with one offset, the first is kept."""
        for lane in reversed(range(vector.lanes)):
            self[offsets[lane]] = vector.lane(lane)

    def stream(self, offset: Value | int, vector: Value) -> None:
        """Store an aligned vector past the caches, which spares reading what it replaces."""
        builder = BUILDER.get()
        store = builder.store(vector.emitted, self._at(offset, vector.emitted.type), align=VECTOR_BYTES)
        store.set_metadata("nontemporal", builder.module.add_metadata([WORD(1)]))

    def prefetch(self, offset: Value | int) -> None:
        """Start loading a cache line. A bad address is harmless."""
        for_reading, into_second_cache, as_data = WORD(0), WORD(2), WORD(1)
        address = self._at(offset, ir.IntType(8))
        llvm_call("prefetch.p0", ir.VoidType(), address, for_reading, into_second_cache, as_data)

    def aligned(self) -> Pointer:
        """The first address from here on at which a cache line starts."""
        builder = BUILDER.get()
        address = Value(builder.ptrtoint(self.emitted, INDEX))
        return self + ((address.like(0) - address) % CACHE_LINE) // self._bytes

    def _at(self, offset: Value | int, kind: ir.Type | None = None) -> ir.Value:
        address = BUILDER.get().gep(self.emitted, [as_index(offset).emitted])
        return address if kind is None else BUILDER.get().bitcast(address, kind.as_pointer())

    def _masks(self, count: Value) -> Iterator[ir.Value]:
        """A mask of the first `count` lanes. Where masks are slow, `None` first, in a branch for them all."""

        def mask() -> ir.Value:
            clipped = least(where(count > 0, count, 0), self.lanes).convert("trunc", WORD)
            return (counting(self.lanes) < clipped).emitted

        if HAS_AVX512:
            yield mask()
            return
        with either(count >= self.lanes) as (whole, partial):
            with whole:
                yield None
            with partial:
                yield mask()


def end_streaming() -> None:
    """Make what `Pointer.stream` stored visible to other threads."""
    BUILDER.get().fence("seq_cst")
