"""How the CPU kernels are compiled and called."""

import ctypes
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock

from ..._machine.signals import postponed
from . import machine, store
from .pointers import Pointer
from .vectors import BUILDER, DOUBLE, INDEX, SINGLE, WORD, Value

_OBJECT = ir.IntType(8).as_pointer()
#: The start of NumPy's `PyArrayObject`, after Python's own header: data, dimensions, shape and strides.
_ARRAY = ir.LiteralStructType([_OBJECT, WORD, INDEX.as_pointer(), INDEX.as_pointer()])
_ELEMENTS = {"float32": SINGLE, "float64": DOUBLE, "uint32": WORD, "int32": WORD, "int64": INDEX}


class Kernel:
    """A function in the language of `vectors`, compiled on first use to run without the GIL.

    It is called with arrays, integers, floats and named tuples of those, and sees pointers and values. The
    first argument's dtype chooses the compiled form, so the other types and dimensions must follow from it.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        self.function = function
        self._entries: dict[np.dtype, Callable[..., None]] = {}

    def __call__(self, *arguments: Any) -> None:
        dtype = arguments[0].dtype
        if dtype not in self._entries:

            def emit(given: ir.Value) -> None:
                unpacked = _unpacked(given, arguments)
                state = _python("PyEval_SaveThread", _OBJECT)
                self.function(*unpacked)
                _python("PyEval_RestoreThread", ir.VoidType(), state)

            address = _compiled(_name(self.function, dtype), _kinds(arguments), [_OBJECT], emit)
            self._entries[dtype] = ctypes.PYFUNCTYPE(None, ctypes.py_object)(address)
        self._entries[dtype](arguments)


class Routine:
    """A function that kernels call by its address, so that they share one compilation of it.

    It takes the constants that it is compiled for; then `pointers` pointers to reals, and `indices` indices.
    """

    def __init__(self, function: Callable[..., None], pointers: int, indices: int) -> None:
        self.function, self._pointers, self._indices = function, pointers, indices

    def address(self, real: np.dtype, *constants: int) -> int:
        def emit(*given: ir.Value) -> None:
            pointers, indices = given[: self._pointers], given[self._pointers :]
            self.function(*constants, *map(Pointer, pointers), *map(Value, indices))

        name = _name(self.function, real, *constants)
        return _compiled(name, (), self._parameters(_ELEMENTS[real.name]), emit)

    def call(self, address: Value, *arguments: Any) -> None:
        """Within a kernel."""
        builder = BUILDER.get()
        kind = ir.FunctionType(ir.VoidType(), self._parameters(arguments[0].element))
        builder.call(builder.inttoptr(address.emitted, kind.as_pointer()), [x.emitted for x in arguments])

    def _parameters(self, real: ir.Type) -> list[ir.Type]:
        return [real.as_pointer()] * self._pointers + [INDEX] * self._indices


_ADDRESSES: dict[str, int] = {}


def _compiled(name: str, kinds: Hashable, parameters: list[ir.Type], emit: Callable[..., None]) -> int:
    """The address of a function, from this process, from the disk or from the compiler."""
    with postponed(), global_compiler_lock:  # an interruption would leave LLVM half way
        if name not in _ADDRESSES:
            code = store.load(name, kinds)
            if code is None:
                code = machine.object_code(_module(name, parameters, emit))
                store.save(name, kinds, code)
            _ADDRESSES[name] = machine.load(code, name)
        return _ADDRESSES[name]


def _module(name: str, parameters: list[ir.Type], emit: Callable[..., None]) -> ir.Module:
    module = ir.Module(name)
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), parameters), name)
    function.attributes.add("nounwind")
    builder = ir.IRBuilder(function.append_basic_block("entry"))
    token = BUILDER.set(builder)
    try:
        emit(*function.args)
    finally:
        BUILDER.reset(token)
    builder.ret_void()
    return module


def _name(function: Callable[..., None], *variant: object) -> str:
    return ".".join([function.__module__.rpartition(".")[2], function.__name__, *map(str, variant)])


def _kinds(argument: object) -> Hashable:
    """All that the machine code takes for granted about an argument."""
    if isinstance(argument, np.ndarray):
        return argument.dtype.name, argument.ndim
    return tuple(map(_kinds, argument)) if isinstance(argument, tuple) else isinstance(argument, float)


def _unpacked(given: ir.Value, example: object) -> Any:
    """Emit the code that reads a Python object like that one. It returns what the kernel sees."""
    if isinstance(example, np.ndarray):
        return _pointer_into(given, example)
    if isinstance(example, float):
        return Value(_python("PyFloat_AsDouble", DOUBLE, given))
    if not isinstance(example, tuple):
        return Value(_python("PyLong_AsLongLong", INDEX, given))
    members = [
        _unpacked(_python("PyTuple_GetItem", _OBJECT, given, INDEX(index)), member)
        for index, member in enumerate(example)
    ]
    return type(example)(*members) if hasattr(example, "_fields") else members


def _pointer_into(array: ir.Value, example: np.ndarray) -> Pointer:
    builder, real = BUILDER.get(), example.real.dtype
    body = builder.bitcast(builder.gep(array, [INDEX(object.__basicsize__)]), _ARRAY.as_pointer())
    data, _, shape, strides = (builder.load(builder.gep(body, [WORD(0), WORD(k)])) for k in range(4))
    axes = range(example.ndim)
    return Pointer(
        builder.bitcast(data, _ELEMENTS[real.name].as_pointer()),
        [Pointer(shape)[axis] for axis in axes],
        [Pointer(strides)[axis] // real.itemsize for axis in axes],
    )


def _python(name: str, result: ir.Type, *operands: ir.Value) -> ir.Value:
    builder, kind = BUILDER.get(), ir.FunctionType(result, [x.type for x in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)
