"""Compiles Python functions that emit LLVM code (see `vectors.py`), and calls the resulting kernels.

The dtypes and numbers of dimensions of a kernel's arrays are fixed at compile time. Shapes, strides and
scalar arguments are read at run time. The machine code unpacks the Python objects itself, which keeps a call
cheap.
"""

import contextlib
import ctypes
import functools
import operator
import uuid
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
from llvmlite import ir

from ..._support.arrays import Shape
from ..._support.arrays.tree import arrays
from ..._support.machine.signals import postponed
from . import machine, store
from .pointers import Pointer
from .vectors import BUILDER, DOUBLE, INDEX, SINGLE, VOID, WORD, Value, call_external, when

_BYTE = ir.IntType(8)
#: The C type `PyObject *`, and any other opaque pointer.
_OBJECT = _BYTE.as_pointer()
#: The start of NumPy's `PyArrayObject`, after Python's header: data, ndim, shape, strides, base and dtype.
_ARRAY = ir.LiteralStructType([_OBJECT, WORD, INDEX.as_pointer(), INDEX.as_pointer(), _OBJECT, _OBJECT])
#: The start of NumPy's `PyArray_Descr`, after Python's header: type, kind, char and byteorder.
_DTYPE = ir.LiteralStructType([_OBJECT, _BYTE, _BYTE, _BYTE])
#: The LLVM type for each supported dtype. A complex array is seen as an array of its real dtype.
ELEMENTS = {"float32": SINGLE, "float64": DOUBLE, "uint32": WORD, "int32": WORD, "int64": INDEX}
#: A kernel's return value after it has run.
_ACCEPTED = WORD(1)
#: A kernel's return value if an array has the wrong dtype or number of dimensions.
_REFUSED = WORD(0)
#: The advice in errors about arrays, which occur only if the user has altered those of a sampler.
_REMEDY = "do not cast or reshape a sampler's arrays; for another precision, use sampler.to(dtype=...)"


class Kernel:
    """A decorator that compiles a code-emitting function on first use, and runs it without the GIL.

    The caller passes arrays, integers, floats and named tuples of those. The function sees them as `Pointer`s
    and `Value`s. One version is compiled per dtype of the first argument, and raises a `TypeError` for arrays
    whose dtype or number of dimensions differs from the first call's. The caller must check their lengths,
    with `check_shape`. Keyword arguments are compile-time constants: each value has a version of its own.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        self.function = function
        self.name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._entries: dict[Hashable, Callable[..., int]] = {}

    def __call__(self, *arguments: Any, **constants: Any) -> None:
        version = arguments[0].dtype, *constants.values()
        if not (entry := self._entries.get(version)):
            name = ".".join([self.name, *(getattr(part, "__name__", str(part)) for part in version)])
            entry = self._entries[version] = self._entry(name, arguments, constants)
        if not entry(arguments):
            raise self._refusal(arguments)

    def _entry(self, name: str, arguments: tuple[Any, ...], constants: dict[str, Any]) -> Callable[..., int]:
        """Compile the kernel for arguments like these, and return its entry point."""
        reals = {x.real.dtype for x in arrays(arguments) if isinstance(x, np.ndarray)}
        if not all(real.name in ELEMENTS for real in reals) or sum(real.kind == "f" for real in reals) > 1:
            raise self._refusal(arguments)

        def emit(given: ir.Value) -> ir.Value:
            unpacked = _unpacked(given, arguments)
            with gil_released():
                self.function(*unpacked, **constants)
            return _ACCEPTED

        address = compiled(name, ir.FunctionType(WORD, [_OBJECT]), emit, _kinds(arguments))
        return ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object)(address)

    def _refusal(self, arguments: tuple[Any, ...]) -> TypeError:
        found = ", ".join(f"{x.dtype}{list(x.shape)}" for x in arrays(arguments) if isinstance(x, np.ndarray))
        return TypeError(f"the kernel {self.name} cannot take the arrays {found}: {_REMEDY}")


def check_shape(name: str, array: np.ndarray, *shapes: Shape) -> None:
    """Raise unless the array has one of these shapes, since a kernel could read beyond its end."""
    if array.shape not in shapes:
        raise ValueError(f"{name} must have shape {shapes[0]}, got {array.shape}: {_REMEDY}")


#: A function that emits a body, given the LLVM parameters. It returns the body's result, or `None` for void.
Emit = Callable[..., ir.Value | None]
#: The address of each function that this process has loaded, by name.
_ADDRESSES: dict[str, int] = {}


def compiled(name: str, signature: ir.FunctionType, emit: Emit, kinds: Hashable = ()) -> int:
    """Return the address of a function: already loaded, read from the disk cache, or newly compiled."""
    with postponed(), machine.COMPILER_LOCK:  # an interruption would leave LLVM inconsistent
        if name not in _ADDRESSES:
            code = store.load(name, kinds)
            if code is None:
                code = machine.object_code(_module(name, signature, emit))
                store.save(name, kinds, code)
            _ADDRESSES[name] = machine.load(code, name)
        return _ADDRESSES[name]


def compiled_for_this_process(signature: ir.FunctionType, emit: Emit) -> int:
    """Compile a function and return its address. It embeds this process's addresses, so is not cached."""
    name = f"function.{uuid.uuid4().hex}"
    with postponed(), machine.COMPILER_LOCK:
        return machine.load(machine.object_code(_module(name, signature, emit)), name)


def _module(name: str, signature: ir.FunctionType, emit: Emit) -> ir.Module:
    """Build an LLVM module with one function, whose body `emit` generates."""
    module = ir.Module(name)
    function = ir.Function(module, signature, name)
    function.attributes.add("nounwind")
    builder = ir.IRBuilder(function.append_basic_block("entry"))
    token = BUILDER.set(builder)
    try:
        result = emit(*function.args)
    finally:
        BUILDER.reset(token)
    if result is None:
        builder.ret_void()
    else:
        builder.ret(result)
    return module


def _kinds(argument: object) -> Hashable:
    """Describe what the machine code assumes about an argument: its nesting, types and dimensions."""
    if isinstance(argument, np.ndarray):
        return argument.dtype.name, argument.ndim
    return tuple(map(_kinds, argument)) if isinstance(argument, tuple) else isinstance(argument, float)


def _unpacked(given: ir.Value, example: object) -> Any:
    """Emit code that unpacks the Python object `given`, which has the same structure as `example`.

    The result has a `Pointer` in place of each array, and a `Value` in place of each number.
    """
    if isinstance(example, np.ndarray):
        return _pointer_into(given, example)
    if isinstance(example, float):
        return Value(call_external("PyFloat_AsDouble", DOUBLE, given))
    if not isinstance(example, tuple):
        return Value(call_external("PyLong_AsLongLong", INDEX, given))
    members = [
        _unpacked(call_external("PyTuple_GetItem", _OBJECT, given, INDEX(index)), member)
        for index, member in enumerate(example)
    ]
    return type(example)(*members) if hasattr(example, "_fields") else members


def _pointer_into(array: ir.Value, example: np.ndarray) -> Pointer:
    """Emit the code that reads an array, and refuses it unless it has the example's type and dimensions."""
    builder, real = BUILDER.get(), example.real.dtype
    data, ndim, shape, strides, _, dtype = _members(array, _ARRAY)
    char, byteorder = (Value(x).convert("zext", WORD) for x in _members(dtype, _DTYPE)[2:])
    # C's integer types overlap, so one dtype can have several characters.
    chars = [each for each in np.typecodes["All"] if np.dtype(each) == example.dtype]
    has_other_type = functools.reduce(operator.and_, (char.differs(ord(each)) for each in chars))
    is_swapped = byteorder.equals(ord(real.newbyteorder().byteorder))
    with when(has_other_type | is_swapped | Value(ndim).differs(example.ndim)):
        builder.ret(_REFUSED)
    axes = range(example.ndim)
    return Pointer(
        builder.bitcast(data, ELEMENTS[real.name].as_pointer()),
        [Pointer(shape)[axis] for axis in axes],
        [Pointer(strides)[axis] // real.itemsize for axis in axes],
    )


def _members(python_object: ir.Value, layout: ir.LiteralStructType) -> list[ir.Value]:
    """Emit the loads of the C members that follow an object's header."""
    builder = BUILDER.get()
    body = builder.bitcast(builder.gep(python_object, [INDEX(object.__basicsize__)]), layout.as_pointer())
    return [builder.load(builder.gep(body, [WORD(0), WORD(k)])) for k in range(len(layout))]


@contextlib.contextmanager
def gil_released() -> Iterator[None]:
    """The code that is emitted within the block runs without the GIL."""
    thread_state = call_external("PyEval_SaveThread", _OBJECT)
    yield
    call_external("PyEval_RestoreThread", VOID, thread_state)
