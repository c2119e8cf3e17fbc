"""The language of the CPU kernels: each operation on a `Value` emits an LLVM instruction.

A kernel is a Python function that runs once, when it is compiled. So Python's own loops and conditions
shape the code, while `loop` and `when` become part of it. The vectors are explicit because an automatic
vectoriser cannot be told to keep one line in each lane.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

from llvmlite import ir

from .machine import FEATURES

WORD, INDEX, SINGLE, DOUBLE = ir.IntType(32), ir.IntType(64), ir.FloatType(), ir.DoubleType()

#: AVX-512 has 32 registers of 64 bytes, and masks that cost nothing. AVX2 has 16 of 32 bytes, and so in
#: effect has NEON, which takes its registers two at a time.
HAS_AVX512 = "+avx512f" in FEATURES.split(",")
VECTOR_BYTES = 64 if HAS_AVX512 else 32

#: Where instructions go, while a kernel is being compiled.
BUILDER: contextvars.ContextVar[ir.IRBuilder] = contextvars.ContextVar("builder")


#: What arithmetic takes beside a `Value`: another, or a Python number.
Operand: TypeAlias = "Value | float"
_Branch: TypeAlias = contextlib.AbstractContextManager[None]
_Binary: TypeAlias = Callable[["Value", Operand], "Value"]


def _operator(on_integers: str, on_reals: str = "") -> _Binary:
    def apply(self: Value, other: Operand) -> Value:
        name = on_integers if self.is_integer else on_reals
        return Value(getattr(BUILDER.get(), name)(*_operands(self, other)))

    return apply


def _comparison(symbol: str) -> _Binary:
    def apply(self: Value, other: Operand) -> Value:
        builder = BUILDER.get()
        compare = {WORD: builder.icmp_unsigned, INDEX: builder.icmp_signed}
        return Value(compare.get(self.element, builder.fcmp_unordered)(symbol, *_operands(self, other)))

    return apply


class Value:
    """A scalar or a vector. A `WORD` is unsigned and wraps; an `INDEX` is signed."""

    def __init__(self, emitted: ir.Value) -> None:
        self.emitted = emitted
        is_vector = isinstance(emitted.type, ir.VectorType)
        self.element = emitted.type.element if is_vector else emitted.type
        #: 0 for a scalar.
        self.lanes = emitted.type.count if is_vector else 0
        self.is_integer = isinstance(self.element, ir.IntType)

    __add__, __sub__, __mul__ = _operator("add", "fadd"), _operator("sub", "fsub"), _operator("mul", "fmul")
    __truediv__, __floordiv__, __mod__ = _operator("", "fdiv"), _operator("udiv"), _operator("urem")
    __and__, __or__, __xor__ = _operator("and_"), _operator("or_"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("lshr")
    __radd__, __rmul__ = __add__, __mul__
    __lt__, __le__, __gt__, __ge__ = (_comparison(symbol) for symbol in ("<", "<=", ">", ">="))
    equals, differs = _comparison("=="), _comparison("!=")

    def __neg__(self) -> Value:
        return Value(BUILDER.get().fneg(self.emitted))

    def __invert__(self) -> Value:
        return Value(BUILDER.get().not_(self.emitted))

    def __bool__(self) -> bool:
        raise TypeError("this is known only when the kernel runs: use `when` or `where`")

    def like(self, other: Operand) -> Value:
        """A number or a scalar, in each lane of a value of this type; a vector as it is."""
        if not isinstance(other, Value):
            return constant(self.element, [other] * self.lanes if self.lanes else other)
        return other.spread(self.lanes) if self.lanes and not other.lanes else other

    def spread(self, lanes: int) -> Value:
        empty = ir.VectorType(self.element, lanes)(None)
        one = Value(BUILDER.get().insert_element(empty, self.emitted, WORD(0)))
        return one.shuffle(one, [0] * lanes)

    def convert(self, instruction: str, element: ir.Type) -> Value:
        kind = ir.VectorType(element, self.lanes) if self.lanes else element
        return Value(
            getattr(BUILDER.get(), instruction)(self.emitted, kind)
        )  # nothing, if it is of that kind

    def shuffle(self, other: Value, order: Sequence[int]) -> Value:
        """Those lanes, counted through this vector and then the other."""
        lanes = constant(WORD, list(order)).emitted
        return Value(BUILDER.get().shuffle_vector(self.emitted, other.emitted, lanes))

    def split(self, parts: int) -> list[Value]:
        size = self.lanes // parts
        return [self.shuffle(self, range(at, at + size)) for at in range(0, self.lanes, size)]

    def reversed(self) -> Value:
        return self.shuffle(self, range(self.lanes)[::-1])

    def lane(self, index: int) -> Value:
        return Value(BUILDER.get().extract_element(self.emitted, WORD(index)))

    def any(self) -> Value:
        """Whether a comparison holds in some lane."""
        builder, bits = BUILDER.get(), ir.IntType(self.lanes)
        return Value(builder.icmp_unsigned("!=", builder.bitcast(self.emitted, bits), bits(0)))

    def sqrt(self) -> Value:
        return llvm_call(f"sqrt.{llvm_suffix(self.emitted.type)}", self.emitted.type, self.emitted)

    def absolute(self) -> Value:
        return llvm_call(f"fabs.{llvm_suffix(self.emitted.type)}", self.emitted.type, self.emitted)

    def negated_by(self, words: Value) -> Value:
        """With its sign turned where the words' top bit is set."""
        signs = words & 2**31
        if self.element == DOUBLE:
            signs = signs.convert("zext", INDEX) << 32
        return (self.convert("bitcast", signs.element) ^ signs).convert("bitcast", self.element)

    def times_plus(self, factor: Operand, addend: Operand) -> Value:
        """`self * factor + addend`, in one instruction where the processor has it."""
        operands = _operands(self, factor, addend)
        return llvm_call(f"fmuladd.{llvm_suffix(operands[0].type)}", operands[0].type, *operands)

    def polynomial(self, coefficients: Sequence[float]) -> Value:
        """Evaluate a polynomial, given with the constant term first."""
        highest, *rest = reversed(coefficients)
        return functools.reduce(lambda total, c: total.times_plus(self, c), rest, self.like(highest))


def constant(element: ir.Type, numbers: object) -> Value:
    """A scalar; or from a list, a vector."""
    return Value((ir.VectorType(element, len(numbers)) if isinstance(numbers, list) else element)(numbers))


def counting(lanes: int) -> Value:
    """The words 0, 1, 2 and so on."""
    return constant(WORD, list(range(lanes)))


def joined(parts: Sequence[Value]) -> Value:
    """One vector from several, whose number is a power of two."""
    if len(parts) == 1:
        return parts[0]
    left, right = joined(parts[: len(parts) // 2]), joined(parts[len(parts) // 2 :])
    return left.shuffle(right, range(2 * left.lanes))


def transposed(rows: Sequence[Value]) -> list[Value]:
    """Transpose a square tile. Each round swaps one bit of the row's number with that bit of the lane's."""
    tile, size = list(rows), len(rows)
    for bit in (1 << power for power in range(size.bit_length() - 1)):
        low = [(lane ^ bit) + size if lane & bit else lane for lane in range(size)]
        high = [lane + size if lane & bit else lane ^ bit for lane in range(size)]
        for row in (row for row in range(size) if not row & bit):
            a, b = tile[row], tile[row | bit]
            tile[row], tile[row | bit] = a.shuffle(b, low), a.shuffle(b, high)
    return tile


def where(condition: Value, chosen: Operand, otherwise: Operand) -> Value:
    return Value(BUILDER.get().select(condition.emitted, *_operands(chosen, otherwise)))


def least(a: Value, b: Operand) -> Value:
    return where(a < b, a, b)


def _operands(*operands: Operand) -> list[ir.Value]:
    """Numbers and scalars, made to match the vectors among them."""
    widest = max((x for x in operands if isinstance(x, Value)), key=lambda x: x.lanes)
    return [widest.like(x).emitted for x in operands]


def as_index(number: Value | int) -> Value:
    return number if isinstance(number, Value) else constant(INDEX, number)


def llvm_suffix(kind: ir.Type) -> str:
    """How the name of an LLVM intrinsic spells that type."""
    is_vector = isinstance(kind, ir.VectorType)
    return f"v{kind.count}{kind.element.intrinsic_name}" if is_vector else str(kind.intrinsic_name)


def llvm_call(name: str, result: ir.Type, *operands: Any) -> Value:
    return Value(call_external(f"llvm.{name}", result, *operands))


def call_external(name: str, result: ir.Type, *operands: ir.Value) -> ir.Value:
    """Emit a call of an LLVM intrinsic, or of a function of Python's C interface that `machine` lists."""
    builder, signature = BUILDER.get(), ir.FunctionType(result, [x.type for x in operands])
    function = builder.module.globals.get(name) or ir.Function(builder.module, signature, name)
    return builder.call(function, operands)


def stack_slot(kind: ir.Type, count: int = 1) -> ir.Value:
    """The address of uninitialised stack memory, which is reserved once per call, even within a loop."""
    builder = BUILDER.get()
    with builder.goto_entry_block():
        return builder.alloca(kind, count)


# Control


def loop(start: Value | int, stop: Value | int, step: Value | int = 1) -> Iterator[Value]:
    """Like `range`, when the kernel runs. The body is emitted once, and so may not `break`."""
    builder = BUILDER.get()
    before = builder.block
    test, body, after = (builder.append_basic_block(f"loop.{name}") for name in ("test", "body", "after"))
    builder.branch(test)

    builder.position_at_end(test)
    index = builder.phi(INDEX)
    index.add_incoming(as_index(start).emitted, before)
    builder.cbranch((Value(index) < stop).emitted, body, after)

    builder.position_at_end(body)
    yield Value(index)
    index.add_incoming((Value(index) + step).emitted, builder.block)
    builder.branch(test).set_metadata("llvm.loop", _leave_as_written(builder.module))
    builder.position_at_end(after)


def _leave_as_written(module: ir.Module) -> ir.Function:
    """A loop's hints. Our vectors are explicit, so LLVM's own unrolling would only slow the compilation."""
    names = "llvm.loop.unroll.disable", "llvm.loop.disable_nonforced"
    hints = [module.add_metadata([name]) for name in names]
    node = ir.MDValue(module, hints, name=str(len(module.metadata)))
    node.operands = (node, *hints)  # LLVM wants it to name itself first
    return node


def when(condition: Value) -> _Branch:
    return BUILDER.get().if_then(condition.emitted)


def either(condition: Value) -> contextlib.AbstractContextManager[tuple[_Branch, _Branch]]:
    """Gives two context managers: for where the condition holds, and for where it does not."""
    return BUILDER.get().if_else(condition.emitted)


class Variable:
    """A value that a loop or a branch may replace. It stays in a register."""

    def __init__(self, initial: Value) -> None:
        self._slot = stack_slot(initial.emitted.type)
        self.set(initial)

    def get(self) -> Value:
        return Value(BUILDER.get().load(self._slot))

    def set(self, value: Value) -> None:
        BUILDER.get().store(value.emitted, self._slot)
