"""An `elementwise` function as one kernel. It runs once, on terms that write down what is done to them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import cupy
import numpy as np

from ..._support.arrays import LibraryArray

_C_TYPES = {"bool": "bool", "float32": "float", "float64": "double"}


def run(function: Callable[..., Any], *arguments: Any) -> LibraryArray:
    """Arrays and floats are the kernel's inputs. Any other argument is compiled into it."""
    real = np.result_type(*(x.dtype for x in arguments if isinstance(x, cupy.ndarray)))
    arguments = tuple(real.type(x) if isinstance(x, float) else x for x in arguments)
    inputs = [x for x in arguments if _is_input(x)]
    return _kernel(function, tuple(_Input(x.dtype) if _is_input(x) else x for x in arguments))(*inputs)


class _Input(NamedTuple):
    dtype: np.dtype


def _is_input(x: object) -> bool:
    return isinstance(x, cupy.ndarray | np.floating)


@functools.cache
def _kernel(function: Callable[..., Any], kinds: tuple[object, ...]) -> cupy.ElementwiseKernel:
    program = Program()
    arguments = [
        Term(program, f"in{k}", x.dtype) if isinstance(x, _Input) else x for k, x in enumerate(kinds)
    ]
    result = function(*arguments)
    results = result if isinstance(result, tuple) else (result,)
    return cupy.ElementwiseKernel(
        ", ".join(f"{x.dtype.name} {x.name}" for x in arguments if isinstance(x, Term)),
        ", ".join(f"{x.dtype.name} out{k}" for k, x in enumerate(results)),
        "\n".join([*program.lines, *(f"out{k} = {x.name};" for k, x in enumerate(results))]),
        f"gpufields_{function.__name__.lstrip('_')}",
    )


def _operation(template: str, is_test: bool = False) -> Callable[..., Term]:
    def apply(*operands: Term | float) -> Term:
        terms = [x for x in operands if isinstance(x, Term)]
        dtype = np.result_type(*(x.dtype for x in terms))
        texts = (f"{_C_TYPES[dtype.name]}({_text(x)})" for x in operands)
        return terms[0].program.assign(template.format(*texts), np.dtype(bool) if is_test else dtype)

    return apply


def _text(x: Term | float) -> str:
    return x.name if isinstance(x, Term) else 'nan("")' if math.isnan(x) else repr(float(x))


def _operators(symbol: str) -> tuple[Callable[..., Term], Callable[..., Term]]:
    """For a term on the left, and for one on the right."""
    return _operation(f"{{0}} {symbol} {{1}}"), _operation(f"{{1}} {symbol} {{0}}")


class Term:
    """A variable of the kernel."""

    def __init__(self, program: Program, name: str, dtype: np.dtype) -> None:
        self.program, self.name, self.dtype = program, name, dtype

    (__add__, __radd__), (__sub__, __rsub__) = _operators("+"), _operators("-")
    (__mul__, __rmul__), (__truediv__, __rtruediv__) = _operators("*"), _operators("/")
    __neg__, __pow__, __and__ = _operation("-{}"), _operation("pow({}, {})"), _operation("{} && {}")
    __lt__, __le__, __gt__, __ge__ = (
        _operation(f"{{}} {test} {{}}", True) for test in ("<", "<=", ">", ">=")
    )
    times_plus = _operation("{} * {} + {}")

    def __bool__(self) -> bool:
        raise TypeError("this is known only when the kernel runs: use `where`")

    def __array_namespace__(self) -> Program:
        return self.program


class Program:
    """The kernel's statements, and the functions of the array API that can add to them."""

    float32, float64 = np.dtype("float32"), np.dtype("float64")
    exp, expm1, log, log1p, sqrt, sin, cos, abs = (
        staticmethod(_operation(f"{name}({{}})"))
        for name in ("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "fabs")
    )
    # Unlike C's own, these keep a NaN.
    minimum = staticmethod(_operation("({0} < {1} || {0} != {0}) ? {0} : {1}"))
    maximum = staticmethod(_operation("({0} > {1} || {0} != {0}) ? {0} : {1}"))
    where = staticmethod(_operation("{} != 0 ? {} : {}"))

    def __init__(self) -> None:
        self.lines: list[str] = []

    def assign(self, expression: str, dtype: np.dtype) -> Term:
        term = Term(self, f"t{len(self.lines)}", dtype)
        self.lines.append(f"const {_C_TYPES[dtype.name]} {term.name} = {expression};")
        return term

    def astype(self, x: Term, dtype: np.dtype, copy: bool = True) -> Term:
        return self.assign(x.name, dtype)
