"""Lets a compiled JAX program call a Python function, through XLA's foreign function interface (FFI).

JAX's own callbacks are avoided because they disable a program's fast dispatch and its persistent compilation
cache. The ctypes structures here declare only the leading members of those in XLA's `c_api.h`. That is safe
because minor versions of the interface only append members.
"""

import atexit
import contextlib
import ctypes
import functools
import warnings
from collections.abc import Callable
from ctypes import CFUNCTYPE, POINTER, Structure, c_char_p, c_int, c_int64, c_size_t, c_uint32, c_void_p
from typing import Any, NamedTuple

import jax

from ..cpu import switch

#: The name of the custom call, on every platform.
TARGET = "gpufields_draw"


class Call(NamedTuple):
    """The arguments that the Python function receives for one execution of a custom call."""

    #: The call's only attribute: a pickled description of the draw.
    job: bytes
    #: The addresses of XLA's input buffers.
    operands: tuple[int, ...]
    #: The addresses of XLA's output buffers.
    results: tuple[int, ...]
    #: The CUDA stream on which the work must be queued, or 0 on a CPU.
    stream: int


Function = Callable[[Call], None]

#: The major version of XLA's interface that the structures below describe.
_MAJOR_VERSION = 0
#: The kind of extension with which XLA asks for a handler's metadata, instead of running it.
_METADATA_EXTENSION = 1
#: XLA's status code for an internal error.
_INTERNAL_ERROR = 13


def _structure(**members: Any) -> Any:
    """Make a ctypes structure with these members, after the `struct_size` that starts each of XLA's."""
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
#: The call's attributes. Each entry of `strings` points to an address and a length.
_Attributes = _structure(
    extension=c_void_p, count=c_int64, kinds=c_void_p, names=c_void_p, strings=POINTER(POINTER(c_size_t))
)
#: The call frame: the one argument that XLA passes to a handler.
_Frame = _structure(
    extension=POINTER(_Extension),
    api=POINTER(_Api),
    context=c_void_p,
    stage=c_int,
    operands=_Buffers,
    results=_Buffers,
    attributes=_Attributes,
)


@functools.cache
def register(function: Function, platform: str) -> str:
    """Make `function` the platform's handler, once. Return the reason if that fails, and otherwise ""."""
    if obstacle := switch.compiler_obstacle():  # XLA enters the handler through code that llvmlite compiles
        return obstacle
    try:
        jax.ffi.register_ffi_target(TARGET, _handler(function, platform != "cpu"), platform=platform)
    except RuntimeError as error:  # the major version of XLA's interface differs
        obstacle = f"this JAX cannot call gpufields' kernels ({error})"
        warnings.warn(f"{obstacle}: XLA draws the same fields, more slowly", RuntimeWarning, stacklevel=2)
        return obstacle
    atexit.register(_wait_for_programs, platform.lower())
    return ""


def _wait_for_programs(platform: str) -> None:
    """Wait at exit for running programs, since one that called Python during its shutdown would abort it.

    A device runs programs in order, so it is enough to wait for a new, trivial one.
    """
    with contextlib.suppress(Exception):
        jax.block_until_ready([jax.device_put(0, each) + 1 for each in jax.local_devices(backend=platform)])


@functools.cache
def _handler(function: Function, is_gpu: bool) -> object:
    """Wrap `function` as a C function pointer for XLA, in a capsule.

    Ctrl-C cannot interrupt `function`. On a CPU, calls run one at a time. On GPUs they must be able to
    overlap: a call may wait for its stream, which may in turn be waiting for another GPU.
    """
    from ..cpu.relay import entry_point  # imported late, since it needs the optional llvmlite

    def answer(frame: int) -> int:
        return _handle_request(function, _Frame.from_address(frame), is_gpu)

    return jax.ffi.pycapsule(entry_point(answer, in_turns=not is_gpu))


def _handle_request(function: Function, frame: Any, is_gpu: bool) -> int:
    """Report the handler's metadata or run `function`, as the frame asks. Returns 0 or an error's address."""
    if frame.extension and frame.extension.contents.kind == _METADATA_EXTENSION:
        metadata, minor = frame.extension.contents.metadata.contents, frame.api.contents.version.minor
        metadata.version = _Version(ctypes.sizeof(_Version), None, _MAJOR_VERSION, minor)
        metadata.traits = 0
        return 0
    request = _StreamRequest(ctypes.sizeof(_StreamRequest), None, frame.context, 0)
    if is_gpu and (stream_error := frame.api.contents.get_stream(request)):
        return int(stream_error)
    try:
        string = frame.attributes.strings[0]
        job = ctypes.string_at(string[0], string[1])
        function(Call(job, _addresses(frame.operands), _addresses(frame.results), request.stream))
    except BaseException as error:  # no exception may escape into XLA
        message = f"gpufields: {type(error).__name__}: {error}".encode(errors="replace")
        details = _Error(ctypes.sizeof(_Error), None, message, _INTERNAL_ERROR)
        return int(frame.api.contents.create_error(details))
    return 0


def _addresses(buffers: Any) -> tuple[int, ...]:
    return tuple(buffer.contents.data for buffer in buffers.buffers[: buffers.count])
