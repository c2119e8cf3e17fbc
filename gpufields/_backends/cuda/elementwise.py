"""Compiles a Python function marked `@elementwise` into a single CUDA kernel, instead of one per operation.

The function is called once with symbolic `Variable`s in place of its arrays. Each operation on them appends a
C statement to a `Program`, which becomes the body of a `cupy.ElementwiseKernel`.
"""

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
    """Call `function` as one kernel. Arrays and floats are its inputs; other arguments are compiled in."""
    real = np.result_type(*(x.dtype for x in arguments if isinstance(x, cupy.ndarray)))
    arguments = tuple(real.type(x) if isinstance(x, float) else x for x in arguments)
    inputs = [x for x in arguments if _is_input(x)]
    return _kernel(function, tuple(_Input(x.dtype) if _is_input(x) else x for x in arguments))(*inputs)


class _Input(NamedTuple):
    """A placeholder for an argument that is passed to the kernel at run time."""

    dtype: np.dtype


def _is_input(x: object) -> bool:
    return isinstance(x, cupy.ndarray | np.floating)


@functools.cache
def _kernel(function: Callable[..., Any], signature: tuple[object, ...]) -> cupy.ElementwiseKernel:
    """Build the kernel. `signature` has an `_Input` or a constant for each argument of the function."""
    program = Program()
    arguments = [
        Variable(program, f"in{k}", x.dtype) if isinstance(x, _Input) else x for k, x in enumerate(signature)
    ]
    result = function(*arguments)
    results = result if isinstance(result, tuple) else (result,)
    return cupy.ElementwiseKernel(
        ", ".join(f"{x.dtype.name} {x.name}" for x in arguments if isinstance(x, Variable)),
        ", ".join(f"{x.dtype.name} out{k}" for k, x in enumerate(results)),
        "\n".join([*program.lines, *(f"out{k} = {x.name};" for k, x in enumerate(results))]),
        f"gpufields_{function.__name__.lstrip('_')}",
    )


def _operation(template: str, is_comparison: bool = False) -> Callable[..., Variable]:
    """Make a function that emits the C expression `template`, with its operands cast to a common type."""

    def apply(*operands: Variable | float) -> Variable:
        variables = [x for x in operands if isinstance(x, Variable)]
        dtype = np.result_type(*(x.dtype for x in variables))
        texts = (f"{_C_TYPES[dtype.name]}({_c_expression(x)})" for x in operands)
        return variables[0].program.assign(
            template.format(*texts), np.dtype(bool) if is_comparison else dtype
        )

    return apply


def _c_expression(x: Variable | float) -> str:
    """The C text of a variable or a number."""
    return x.name if isinstance(x, Variable) else 'nan("")' if math.isnan(x) else repr(float(x))


def _operators(symbol: str) -> tuple[Callable[..., Variable], Callable[..., Variable]]:
    """Make the methods for a binary operator and its reflection, such as `__add__` and `__radd__`."""
    return _operation(f"{{0}} {symbol} {{1}}"), _operation(f"{{1}} {symbol} {{0}}")


class Variable:
    """A C variable in the generated kernel. Arithmetic on it emits a statement and returns a new variable."""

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
        raise TypeError("an elementwise function cannot branch on an array's values: use `where`")

    def __array_namespace__(self) -> Program:
        return self.program


class Program:
    """The statements of a kernel. It also acts as the array-API namespace of its variables."""

    float32, float64 = np.dtype("float32"), np.dtype("float64")
    exp, expm1, log, log1p, sqrt, sin, cos, abs = (
        staticmethod(_operation(f"{name}({{}})"))
        for name in ("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "fabs")
    )
    # Unlike C's fmin and fmax, `minimum` and `maximum` propagate NaN.
    minimum = staticmethod(_operation("({0} < {1} || {0} != {0}) ? {0} : {1}"))
    maximum = staticmethod(_operation("({0} > {1} || {0} != {0}) ? {0} : {1}"))
    where = staticmethod(_operation("{} != 0 ? {} : {}"))

    def __init__(self) -> None:
        self.lines: list[str] = []

    def assign(self, expression: str, dtype: np.dtype) -> Variable:
        """Append a statement that assigns the C `expression` to a new variable, and return that variable."""
        variable = Variable(self, f"t{len(self.lines)}", dtype)
        self.lines.append(f"const {_C_TYPES[dtype.name]} {variable.name} = {expression};")
        return variable

    def astype(self, x: Variable, dtype: np.dtype, copy: bool = True) -> Variable:
        return self.assign(x.name, dtype)
