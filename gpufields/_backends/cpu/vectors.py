"""Arithmetic operators on LLVM vectors, for kernels that the auto-vectoriser leaves waiting on latency."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

I32 = ir.IntType(32)


def _operator(on_integers: str, on_floats: str = "") -> Any:
    def apply(self: Vector, other: Any) -> Vector:
        name = on_integers if self.is_integer else on_floats
        return Vector(self.builder, getattr(self.builder, name)(self.value, self.like(other).value))

    return apply


class Vector:
    """Each operation emits an instruction. Integers are unsigned, and wrap."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value
        self.element, self.lanes = value.type.element, value.type.count
        self.is_integer = isinstance(self.element, ir.IntType)

    @classmethod
    def spread(cls, builder: Any, scalar: Any, lanes: int) -> Vector:
        """One scalar in every lane."""
        one = cls(builder, builder.insert_element(ir.VectorType(scalar.type, lanes)(None), scalar, I32(0)))
        return one.shuffle(one, [0] * lanes)

    @classmethod
    def load(cls, builder: Any, pointer: Any, element: Any, lanes: int) -> Vector:
        kind = ir.VectorType(element, lanes)
        return cls(builder, builder.load(builder.bitcast(pointer, kind.as_pointer()), align=1, typ=kind))

    def store(self, pointer: Any) -> None:
        self.builder.store(self.value, self.builder.bitcast(pointer, self.value.type.as_pointer()), align=1)

    def like(self, other: Any) -> Vector:
        """A constant as a vector of this type; a vector as it is."""
        return (
            other
            if isinstance(other, Vector)
            else Vector(self.builder, self.value.type([other] * self.lanes))
        )

    __add__, __sub__, __mul__ = _operator("add", "fadd"), _operator("sub", "fsub"), _operator("mul", "fmul")
    __truediv__, __lshift__, __rshift__ = _operator("udiv", "fdiv"), _operator("shl"), _operator("lshr")
    __and__, __or__, __xor__ = _operator("and_"), _operator("or_"), _operator("xor")

    def __neg__(self) -> Vector:
        return Vector(self.builder, self.builder.fneg(self.value))

    def where(self, comparison: str, other: Any, chosen: Vector, otherwise: Vector) -> Vector:
        """`chosen` in the lanes where this integer vector compares so with `other`."""
        mask = self.builder.icmp_unsigned(comparison, self.value, self.like(other).value)
        return Vector(self.builder, self.builder.select(mask, chosen.value, otherwise.value))

    def convert(self, instruction: str, element: Any) -> Vector:
        kind = ir.VectorType(element, self.lanes)
        return Vector(self.builder, getattr(self.builder, instruction)(self.value, kind))

    def shuffle(self, other: Vector, order: Sequence[int]) -> Vector:
        mask = ir.VectorType(I32, len(order))(list(order))
        return Vector(self.builder, self.builder.shuffle_vector(self.value, other.value, mask))

    def call(self, intrinsic: str, *others: Any) -> Vector:
        """An LLVM intrinsic, such as "sqrt" or "fmuladd", with this vector as its first argument."""
        values = [self.value, *(self.like(other).value for other in others)]
        kind = ir.FunctionType(self.value.type, [self.value.type] * len(values))
        name = f"llvm.{intrinsic}.v{self.lanes}{self.element.intrinsic_name}"
        return Vector(
            self.builder,
            self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), values),
        )

    def polynomial(self, coefficients: Sequence[float]) -> Vector:
        """With the constant term first."""
        highest, *rest = reversed(coefficients)
        return functools.reduce(lambda total, c: total.call("fmuladd", self, c), rest, self.like(highest))
