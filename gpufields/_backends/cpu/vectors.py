"""A small language for writing CPU kernels in Python: each operation on a `Value` emits LLVM code.

A kernel is a Python function that runs only once, at compile time, to generate machine code.

- Python numbers and lists exist at compile time. Python's `for ... in range` unrolls the code, and `if`
  chooses which code to emit.
- A `Value` stands for a scalar or a SIMD vector that exists at run time. `loop`, `when` and `either` emit
  run-time loops and branches, and a `Variable` carries a value out of them.

For example, this emits one loop whose body has two additions, for a pointer `x`:

    total = Variable(x.zeros())
    for i in loop(0, size, 2 * x.lanes):
        for j in range(2):
            total.set(total.get() + x.vector(i + j * x.lanes))

A *lane* is one element of a vector. Vectors are explicit because the kernels run one whole FFT in each lane,
which an automatic vectoriser cannot be told to do.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

from llvmlite import ir

from .machine import FEATURES

#: The type uint32, for random bits and lane numbers.
WORD = ir.IntType(32)
#: The type int64, for sizes and offsets.
INDEX = ir.IntType(64)
#: The type float32.
SINGLE = ir.FloatType()
#: The type float64.
DOUBLE = ir.DoubleType()
VOID = ir.VoidType()

#: Whether the kernels use AVX-512, which has 32 registers of 64 bytes and masked loads at no extra cost. AVX2
#: has 16 registers of 32 bytes. So in effect has NEON, whose registers are used in pairs.
HAS_AVX512 = "+avx512f" in FEATURES.split(",")
#: The size of one SIMD vector.
VECTOR_BYTES = 64 if HAS_AVX512 else 32

#: The builder that receives the instructions of the kernel being compiled.
BUILDER: contextvars.ContextVar[ir.IRBuilder] = contextvars.ContextVar("builder")


#: An operand of arithmetic: a run-time `Value`, or a Python number, which becomes a constant.
Operand: TypeAlias = "Value | float"
_Branch: TypeAlias = contextlib.AbstractContextManager[None]
_Binary: TypeAlias = Callable[["Value", Operand], "Value"]


def _operator(on_integers: str, on_reals: str = "") -> _Binary:
    """Return a `Value` method that emits the named LLVM instruction, for integers or for floats."""

    def apply(self: Value, other: Operand) -> Value:
        name = on_integers if self.is_integer else on_reals
        return Value(getattr(BUILDER.get(), name)(*_operands(self, other)))

    return apply


def _comparison(symbol: str) -> _Binary:
    """Return a `Value` method that emits a comparison, giving one boolean per lane."""

    def apply(self: Value, other: Operand) -> Value:
        builder = BUILDER.get()
        compare = {WORD: builder.icmp_unsigned, INDEX: builder.icmp_signed}
        return Value(compare.get(self.element, builder.fcmp_unordered)(symbol, *_operands(self, other)))

    return apply


class Value:
    """A scalar or a vector at run time. Its type and number of lanes are known at compile time.

    Scalars and Python numbers broadcast against vectors. A `WORD` is unsigned and wraps around. An `INDEX`
    compares as signed, but `//`, `%` and `>>` treat both as unsigned. Use `equals` and `differs` for `==` and
    `!=`.
    """

    def __init__(self, emitted: ir.Value) -> None:
        self.emitted = emitted
        is_vector = isinstance(emitted.type, ir.VectorType)
        self.element = emitted.type.element if is_vector else emitted.type
        #: The number of lanes, or 0 for a scalar.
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
        raise TypeError("a Value is known only when the kernel runs: use `when` or `where` instead of `if`")

    def like(self, other: Operand) -> Value:
        """Broadcast a Python number or a scalar to this value's lanes. A vector is returned unchanged."""
        if not isinstance(other, Value):
            return constant(self.element, [other] * self.lanes if self.lanes else other)
        return other.spread(self.lanes) if self.lanes and not other.lanes else other

    def spread(self, lanes: int) -> Value:
        """Broadcast this scalar to a vector."""
        empty = ir.VectorType(self.element, lanes)(None)
        one = Value(BUILDER.get().insert_element(empty, self.emitted, WORD(0)))
        return one.shuffle(one, [0] * lanes)

    def convert(self, instruction: str, element: ir.Type) -> Value:
        """Cast each lane to `element` with the named LLVM instruction, unless it has that type already.

        The kernels use `zext` and `trunc` (widen or narrow an integer), `uitofp` and `sitofp` (unsigned or
        signed integer to float), `fptrunc` (narrow a float) and `bitcast` (reinterpret the bits).
        """
        kind = ir.VectorType(element, self.lanes) if self.lanes else element
        return Value(getattr(BUILDER.get(), instruction)(self.emitted, kind))

    def shuffle(self, other: Value, order: Sequence[int]) -> Value:
        """Return `concatenate([self, other])[order]`."""
        lanes = constant(WORD, list(order)).emitted
        return Value(BUILDER.get().shuffle_vector(self.emitted, other.emitted, lanes))

    def split(self, parts: int) -> list[Value]:
        """Split this vector into `parts` equal, shorter vectors."""
        size = self.lanes // parts
        return [self.shuffle(self, range(at, at + size)) for at in range(0, self.lanes, size)]

    def lane(self, index: int) -> Value:
        return Value(BUILDER.get().extract_element(self.emitted, WORD(index)))

    def any(self) -> Value:
        """Return whether any lane of this boolean vector is true."""
        builder, bits = BUILDER.get(), ir.IntType(self.lanes)
        return Value(builder.icmp_unsigned("!=", builder.bitcast(self.emitted, bits), bits(0)))

    def sqrt(self) -> Value:
        return llvm_call(f"sqrt.{llvm_suffix(self.emitted.type)}", self.emitted.type, self.emitted)

    def absolute(self) -> Value:
        return llvm_call(f"fabs.{llvm_suffix(self.emitted.type)}", self.emitted.type, self.emitted)

    def negated_by(self, words: Value) -> Value:
        """Negate the lanes in which the top bit of `words` is set."""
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
    """Return a constant scalar, or a constant vector if `numbers` is a list."""
    return Value((ir.VectorType(element, len(numbers)) if isinstance(numbers, list) else element)(numbers))


def lane_numbers(lanes: int) -> Value:
    """Return the vector of words `[0, 1, ..., lanes - 1]`."""
    return constant(WORD, list(range(lanes)))


def joined(parts: Sequence[Value]) -> Value:
    """Concatenate vectors of equal length, whose number must be a power of two."""
    if len(parts) == 1:
        return parts[0]
    left, right = joined(parts[: len(parts) // 2]), joined(parts[len(parts) // 2 :])
    return left.shuffle(right, range(2 * left.lanes))


def transposed(rows: Sequence[Value]) -> list[Value]:
    """Transpose a square matrix of vectors. Each round swaps one bit of the row and lane numbers."""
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


def minimum(a: Value, b: Operand) -> Value:
    return where(a < b, a, b)


def _operands(*operands: Operand) -> list[ir.Value]:
    """Broadcast Python numbers and scalars to the vectors among the operands."""
    widest = max((x for x in operands if isinstance(x, Value)), key=lambda x: x.lanes)
    return [widest.like(x).emitted for x in operands]


def as_index(number: Value | int) -> Value:
    """Convert a Python integer to a constant `INDEX`. A `Value` is returned unchanged."""
    return number if isinstance(number, Value) else constant(INDEX, number)


def llvm_suffix(kind: ir.Type) -> str:
    """Return the spelling of a type in the names of LLVM's intrinsics, such as `v8f32`."""
    is_vector = isinstance(kind, ir.VectorType)
    return f"v{kind.count}{kind.element.intrinsic_name}" if is_vector else str(kind.intrinsic_name)


def llvm_call(name: str, result: ir.Type, *operands: Any) -> Value:
    """Emit a call of the intrinsic `llvm.<name>`, whose result has the type `result`."""
    return Value(call_external(f"llvm.{name}", result, *operands))


def call_external(name: str, result: ir.Type, *operands: ir.Value) -> ir.Value:
    """Emit a call of an LLVM intrinsic, or of a function of Python's C interface that `machine` lists."""
    builder, signature = BUILDER.get(), ir.FunctionType(result, [x.type for x in operands])
    function = builder.module.globals.get(name) or ir.Function(builder.module, signature, name)
    return builder.call(function, operands)


def call_at(address: Value, result: ir.Type, *arguments: Any) -> ir.Value:
    """Emit a call of the C function at `address`. The arguments are `Value`s or `Pointer`s."""
    builder, operands = BUILDER.get(), [x.emitted for x in arguments]
    signature = ir.FunctionType(result, [x.type for x in operands])
    return builder.call(builder.inttoptr(address.emitted, signature.as_pointer()), operands)


def stack_slot(kind: ir.Type, count: int = 1) -> ir.Value:
    """The address of uninitialised stack memory, which is reserved once per call, even within a loop."""
    builder = BUILDER.get()
    with builder.goto_entry_block():
        return builder.alloca(kind, count)


# Run-time control flow


def loop(start: Value | int, stop: Value | int, step: Value | int = 1) -> Iterator[Value]:
    """Emit a run-time loop over `range(start, stop, step)`, for use in a `for` statement.

    The Python body runs once, to emit the body of the loop, and so must not `break`.
    """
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
    builder.branch(test)
    builder.position_at_end(after)


def when(condition: Value) -> _Branch:
    """Emit a run-time `if`. The code emitted inside `with when(condition):` runs only if it holds."""
    return BUILDER.get().if_then(condition.emitted)


def either(condition: Value) -> contextlib.AbstractContextManager[tuple[_Branch, _Branch]]:
    """Emit a run-time `if`/`else`. Entering the result gives one context manager for each branch."""
    return BUILDER.get().if_else(condition.emitted)


class Variable:
    """A run-time variable, which loops and branches can assign to. LLVM keeps it in a register."""

    def __init__(self, initial: Value) -> None:
        self._slot = stack_slot(initial.emitted.type)
        self.set(initial)

    def get(self) -> Value:
        return Value(BUILDER.get().load(self._slot))

    def set(self, value: Value) -> None:
        BUILDER.get().store(value.emitted, self._slot)
