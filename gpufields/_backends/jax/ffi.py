"""A Python function that compiled programs call, through XLA's C interface for foreign functions.

JAX's own callbacks would cost each program its fast dispatch and its place in the persistent compilation
cache. The structures are the first members of those in XLA's `c_api.h`, whose minor versions only append.
"""

import ctypes
from collections.abc import Callable
from ctypes import CFUNCTYPE, POINTER, Structure, c_char_p, c_int, c_int64, c_size_t, c_uint32, c_void_p
from typing import Any

import jax

#: It takes the call's one attribute, which is a string, and the addresses of its operands and of its result.
Function = Callable[[bytes, tuple[int, ...], int], None]

_MAJOR_VERSION, _METADATA_EXTENSION, _INTERNAL_ERROR = 0, 1, 13


def _structure(**members: Any) -> Any:
    fields = [("struct_size", c_size_t), *members.items()]
    return type("Structure", (Structure,), {"_fields_": fields})


_Version = _structure(extension=c_void_p, major=c_int, minor=c_int)
_Metadata = _structure(version=_Version, traits=c_uint32)
_Extension = _structure(kind=c_int, following=c_void_p, metadata=POINTER(_Metadata))
_Error = _structure(extension=c_void_p, message=c_char_p, code=c_int)
_Api = _structure(
    extension=c_void_p, version=_Version, internal=c_void_p, create_error=CFUNCTYPE(c_void_p, POINTER(_Error))
)
_Buffer = _structure(extension=c_void_p, dtype=c_int, data=c_size_t)
_Buffers = _structure(extension=c_void_p, count=c_int64, kinds=c_void_p, buffers=POINTER(POINTER(_Buffer)))
#: Each string is its address and its length.
_Attributes = _structure(
    extension=c_void_p, count=c_int64, kinds=c_void_p, names=c_void_p, strings=POINTER(POINTER(c_size_t))
)
_Frame = _structure(
    extension=POINTER(_Extension),
    api=POINTER(_Api),
    context=c_void_p,
    stage=c_int,
    operands=_Buffers,
    results=_Buffers,
    attributes=_Attributes,
)
#: XLA holds only the addresses of these.
_HANDLERS: list[object] = []


def register(name: str, function: Function) -> None:
    """Make it the CPU's target of that name. XLA raises if its interface has another major version."""

    @CFUNCTYPE(c_void_p, POINTER(_Frame))
    def handler(pointer: Any) -> int | None:
        frame = pointer.contents
        if frame.extension and frame.extension.contents.kind == _METADATA_EXTENSION:
            metadata, minor = frame.extension.contents.metadata.contents, frame.api.contents.version.minor
            metadata.version, metadata.traits = (
                _Version(ctypes.sizeof(_Version), None, _MAJOR_VERSION, minor),
                0,
            )
            return None
        try:
            string = frame.attributes.strings[0]
            function(
                ctypes.string_at(string[0], string[1]), _addresses(frame.operands), *_addresses(frame.results)
            )
        except BaseException as error:  # nothing may unwind through XLA
            message = f"{name}: {type(error).__name__}: {error}".encode()
            return frame.api.contents.create_error(
                _Error(ctypes.sizeof(_Error), None, message, _INTERNAL_ERROR)
            )
        return None

    _HANDLERS.append(handler)
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")


def _addresses(buffers: Any) -> tuple[int, ...]:
    return tuple(buffer.contents.data for buffer in buffers.buffers[: buffers.count])
