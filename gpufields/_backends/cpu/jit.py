"""How the CPU kernels are compiled and called."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from ..._machine.signals import postponed
from .pointers import Pointer
from .vectors import BUILDER, Value


class Kernel:
    """A function in the language of `vectors`, compiled on first use to run without the GIL.

    It is called with arrays, integers, floats and named tuples of those, and sees pointers and values. The
    first argument's dtype chooses the compiled form, so the other types and dimensions must follow from it.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        self.function = function
        self._entries: dict[np.dtype, Callable[..., None]] = {}
        #: Numba's objects, which own the machine code.
        self.dispatchers: list[Any] = []

    def __call__(self, *arguments: Any) -> None:
        dtype = arguments[0].dtype
        if dtype not in self._entries:
            with postponed(), global_compiler_lock:  # LLVM's callbacks would swallow an interruption
                if dtype not in self._entries:  # another thread may have been first
                    self._entries[dtype] = self._compile(_numba_type(arguments))
        self._entries[dtype](arguments)

    def _compile(self, argument_types: types.Type) -> Callable[..., None]:
        def generate(
            context: numba.core.base.BaseContext,
            builder: ir.IRBuilder,
            signature: numba.core.typing.Signature,
            arguments: Any,
        ) -> None:
            token = BUILDER.set(builder)
            try:
                self.function(*_wrapped(context, argument_types, arguments[0]))
            finally:
                BUILDER.reset(token)

        @intrinsic
        def body(typing: object, arguments: object) -> Any:
            return types.void(arguments), generate

        def entry(arguments: Any) -> None:
            body(arguments)

        # Numba names machine code after this, and kernels from different runs meet in one process.
        entry.__qualname__ = f"{self.function.__module__.rpartition('.')[2]}.{self.function.__name__}"
        dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, _nrt=False)(entry)
        with contextlib.suppress(Exception):  # no writable directory, or a Numba with other internals
            from .store import KernelCache

            dispatcher._cache = KernelCache(entry)  # noqa: SLF001
        self.dispatchers.append(dispatcher)
        return dispatcher.compile((argument_types,))


def _numba_type(argument: object) -> types.Type:
    """The same for all arrays of a dtype and dimension, whatever their strides."""
    if isinstance(argument, np.ndarray):
        return types.Array(numba.from_dtype(argument.dtype), argument.ndim, "A", readonly=True)
    if isinstance(argument, tuple):
        members = [_numba_type(member) for member in argument]
        return (
            types.NamedTuple(members, type(argument))
            if hasattr(argument, "_fields")
            else types.Tuple(members)
        )
    return types.float64 if isinstance(argument, float) else types.int64


def _wrapped(context: numba.core.base.BaseContext, kind: types.Type, emitted: ir.Value) -> Any:
    """An argument as the kernel sees it."""
    builder = BUILDER.get()
    if isinstance(kind, types.BaseTuple):
        members = [
            _wrapped(context, *pair) for pair in zip(kind, cgutils.unpack_tuple(builder, emitted, len(kind)))
        ]
        return kind.instance_class(*members) if isinstance(kind, types.BaseNamedTuple) else members
    if not isinstance(kind, types.Array):
        return Value(emitted)
    array = context.make_array(kind)(context, builder, emitted)
    element = getattr(kind.dtype, "underlying_float", kind.dtype)
    shape, strides = (map(Value, cgutils.unpack_tuple(builder, x)) for x in (array.shape, array.strides))
    address = builder.bitcast(array.data, context.get_value_type(element).as_pointer())
    return Pointer(address, list(shape), [stride // (element.bitwidth // 8) for stride in strides])
