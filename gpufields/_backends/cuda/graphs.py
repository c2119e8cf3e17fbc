"""Keeps memory alive for CUDA graphs, so that a user can capture a draw and replay it.

A replay uses the addresses that were recorded during capture. If a draw's temporaries went back to CuPy's
pool, a replay would overwrite whichever arrays received those addresses next. So a captured call allocates
from a private `Arena`. The arena, and everything else that the call reads, is kept until CUDA destroys the
graph.
"""

import collections
import contextlib
import ctypes
import functools
import sys
from collections.abc import Iterator
from ctypes import byref, c_int, c_int64, c_uint, c_uint64, c_void_p

import cupy

from ..._support.machine.cache import CACHE
from .arena import Arena

#: CU_USER_OBJECT_NO_DESTRUCTOR_SYNC, the only flag that a user object may have.
_NO_DESTRUCTOR_SYNC = c_uint(1)
#: CU_GRAPH_USER_OBJECT_MOVE, which hands our reference over to the graph.
_MOVE_REFERENCE = c_uint(1)


class _GraphMemory:
    """The memory that one graph uses. A CUDA "user object" on the graph signals when it can be freed."""

    def __init__(self, graph: c_void_p) -> None:
        #: An arena per stream, since the streams of one graph may run at the same time.
        self.arenas = collections.defaultdict[int, Arena](functools.partial(Arena, cupy.cuda.get_allocator()))
        #: The arrays, cuFFT plans and other objects that the graph's kernels use.
        self.kept: list[object] = []
        #: A timestamp that stays zero until the graph, its executables and their launches are all gone.
        self.destroyed_at = c_int64(0)
        # CUDA calls the user object's destructor on a thread of its own, where waiting for the GIL could
        # deadlock. So the destructor is C's time(pointer): it has the right signature, needs no GIL, and
        # writes a non-zero number to `destroyed_at`.
        clock = getattr(ctypes.cdll.msvcrt, "_time64") if sys.platform == "win32" else ctypes.CDLL(None).time  # noqa: B009
        user_object, one = c_void_p(), c_uint(1)
        _call(
            "cuUserObjectCreate",
            byref(user_object),
            byref(self.destroyed_at),
            clock,
            one,
            _NO_DESTRUCTOR_SYNC,
        )
        _call("cuGraphRetainUserObject", graph, user_object, one, _MOVE_REFERENCE)


#: The memory of each graph, by the identifier of its capture.
_GRAPHS: dict[int, _GraphMemory] = {}
# Never free the dictionary: CUDA may destroy a graph, and write to `destroyed_at`, while Python shuts down.
ctypes.pythonapi.Py_IncRef(ctypes.py_object(_GRAPHS))


def is_capturing() -> bool:
    return bool(cupy.cuda.get_current_stream().is_capturing())


def keep(*objects: object) -> None:
    """Keep the objects alive as long as the graph that the current stream is capturing, if there is one."""
    if is_capturing():
        _current().kept.extend(objects)


@contextlib.contextmanager
def allocating_for_graph() -> Iterator[None]:
    """Allocate from an arena of the graph that the current stream is capturing."""
    with cupy.cuda.using_allocator(_current().arenas[cupy.cuda.get_current_stream().ptr].malloc):
        yield


def free_destroyed() -> None:
    """Give back the memory of the graphs that CUDA has destroyed."""
    for capture, memory in list(_GRAPHS.items()):
        if memory.destroyed_at.value:
            _GRAPHS.pop(capture, None)


CACHE.on_clear.append(free_destroyed)


def _current() -> _GraphMemory:
    """Find or create the memory of the graph that the current stream is capturing."""
    stream, status, capture, graph = cupy.cuda.get_current_stream(), c_int(), c_uint64(), c_void_p()
    _call(
        "cuStreamGetCaptureInfo_v2",
        c_void_p(stream.ptr),
        byref(status),
        byref(capture),
        byref(graph),
        None,
        None,
    )
    if capture.value not in _GRAPHS:
        _GRAPHS[capture.value] = _GraphMemory(graph)
    return _GRAPHS[capture.value]


def _call(name: str, *arguments: object) -> None:
    """Call a function of the driver that CuPy does not wrap."""
    if status := getattr(_driver(), name)(*arguments):
        raise cupy.cuda.driver.CUDADriverError(status)


@functools.cache
def _driver() -> ctypes.CDLL:
    return ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
