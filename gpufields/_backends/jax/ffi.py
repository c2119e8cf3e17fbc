"""A Python function that compiled programs call, through XLA's C interface for foreign functions.

JAX's own callbacks would cost each program its fast dispatch and its place in the persistent compilation
cache. The structures are the first members of those in XLA's `c_api.h`, whose minor versions only append.
"""

import ctypes
import functools
from collections.abc import Callable
from ctypes import CFUNCTYPE, POINTER, Structure, c_char_p, c_int, c_int64, c_size_t, c_uint32, c_void_p
from typing import Any, NamedTuple

import jax


class Call(NamedTuple):
    """One execution of a custom call."""

    #: The call's only attribute.
    job: bytes
    #: The addresses of XLA's buffers.
    operands: tuple[int, ...]
    results: tuple[int, ...]
    #: On a GPU, the CUDA stream on which the work must be queued.
    stream: int


Function = Callable[[Call], None]

_MAJOR_VERSION, _METADATA_EXTENSION, _INTERNAL_ERROR = 0, 1, 13


def _structure(**members: Any) -> Any:
    fields = [("struct_size", c_size_t), *members.items()]
    return type("Structure", (Structure,), {"_fields_": fields})


_Version = _structure(extension=c_void_p, major=c_int, minor=c_int)
_Metadata = _structure(version=_Version, traits=c_uint32)
_Extension = _structure(kind=c_int, following=c_void_p, metadata=POINTER(_Metadata))
_Error = _structure(extension=c_void_p, message=c_char_p, code=c_int)
_StreamRequest = _structure(extension=c_void_p, context=c_void_p, stream=c_size_t)
_Api = _structure(
    extension=c_void_p,
    version=_Version,
    internal=c_void_p,
    create_error=CFUNCTYPE(c_void_p, POINTER(_Error)),
    read_error=c_void_p,
    destroy_error=c_void_p,
    register_handler=c_void_p,
    get_stream=CFUNCTYPE(c_void_p, POINTER(_StreamRequest)),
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


def register(name: str, function: Function, platform: str) -> None:
    """Make `function` the target of that name. XLA raises if its interface has another major version."""
    jax.ffi.register_ffi_target(name, _handler(function, platform != "cpu"), platform=platform)


@functools.cache
def _handler(function: Function, is_gpu: bool) -> object:
    """What XLA calls. `function` runs out of Ctrl-C's reach, and on a CPU one call at a time.

    GPUs must not take turns: one call may wait for its stream, which may be waiting for another GPU.
    """
    from ..cpu.relay import entry_point  # needs llvmlite, which JAX's back end can do without

    def answer(frame: int) -> int:
        return _answer(function, _Frame.from_address(frame), is_gpu)

    return jax.ffi.pycapsule(entry_point(answer, in_turns=not is_gpu))


def _answer(function: Function, frame: Any, is_gpu: bool) -> int:
    """Serve one of XLA's requests. The result is 0, or the address of an error."""
    if frame.extension and frame.extension.contents.kind == _METADATA_EXTENSION:
        metadata, minor = frame.extension.contents.metadata.contents, frame.api.contents.version.minor
        metadata.version = _Version(ctypes.sizeof(_Version), None, _MAJOR_VERSION, minor)
        metadata.traits = 0
        return 0
    request = _StreamRequest(ctypes.sizeof(_StreamRequest), None, frame.context, 0)
    if is_gpu and (refusal := frame.api.contents.get_stream(request)):
        return int(refusal)
    try:
        string = frame.attributes.strings[0]
        job = ctypes.string_at(string[0], string[1])
        function(Call(job, _addresses(frame.operands), _addresses(frame.results), request.stream))
    except BaseException as error:  # XLA must get an answer, whatever happens
        message = f"gpufields: {type(error).__name__}: {error}".encode(errors="replace")
        details = _Error(ctypes.sizeof(_Error), None, message, _INTERNAL_ERROR)
        return int(frame.api.contents.create_error(details))
    return 0


def _addresses(buffers: Any) -> tuple[int, ...]:
    return tuple(buffer.contents.data for buffer in buffers.buffers[: buffers.count])
