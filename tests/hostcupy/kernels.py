"""Kernels, built by g++ and run one thread after another."""

import ctypes as C
import functools
import math
import re
import shutil
import threading
from pathlib import Path

from . import native, runtime
from .state import state

#: The default linker takes as long as the compiler.
_LINKER = ["-fuse-ld=gold"] if shutil.which("ld.gold") else []
_MAX_DYNAMIC_SHARED_SIZE_BYTES = 8
_handles = []
#: The dynamic shared memory that each kernel has been allowed, where that is not the default.
_shared_limits = {}
#: The addresses that the running kernel was given.
_operands = []
#: A kernel's thread indices and arguments are global variables, so launches from two threads must queue.
_queue = threading.Lock()


def header(name):
    return "".join(Path(__file__).with_name(each).read_text() for each in ("builtins.h", name))


def for_host(source):
    """CUDA source, less the syntax that no macro can turn into C++."""
    source = re.sub(r'#include [<"]cupy/(complex|carray|atomics|math_constants)\.\w+[>"]', "", source)
    source = re.sub(r"extern __shared__ (\w+) (\w+)\[\];", r"\1* \2 = (\1*)dynamic_shared;", source)
    # As a macro, __noinline__ would break the standard library's headers.
    return re.sub(r"__noinline__|__launch_bounds__\(.*?\)", "", source)


@functools.cache
def _shim():
    """The path that `-include` takes; g++ finds the precompiled header beside it."""
    text = "#undef _FORTIFY_SOURCE\n" + header("shim.h")  # fortified code may not jump between stacks
    return native.build(text, state.optimisation, "-x", "c++-header", suffix=".h.gch").removesuffix(".gch")


def _compile(source, options=(), *_, **__):
    import cupy

    host = for_host(source)
    names = re.findall(r"__global__\s+void\s+(\w+)", host)
    state.modules.append(names[0])
    barriers = int("__syncthreads" in source)
    for name in names:
        host += f'\nextern "C" long host_{name}(const unsigned* d, void** p, long (*size)(const void*)) '
        host += f"{{ return launch({name}, d, p, {barriers}, size); }}"
    module = cupy.cuda.function.Module()
    flags = state.optimisation, "-shared", "-fno-gnu-unique", "-include", _shim(), *_LINKER
    module.load_file(native.build(host, *flags))
    return module


def _handle(value):
    _handles.append(value)
    return len(_handles)


def _get_function(module, name):
    function = getattr(_handles[module - 1], f"host_{name}")
    function.restype = C.c_long
    return _handle((name, function))


@C.CFUNCTYPE(C.c_long, C.c_void_p)
def _allocation_size(address):
    _operands.append(address)
    return state.arrays.get(address, 0)


def _set_attribute(function, attribute, value):
    if attribute == _MAX_DYNAMIC_SHARED_SIZE_BYTES and value <= state.shared_bytes:
        _shared_limits[function] = value


def _launch(function, *arguments):
    name, kernel = _handles[function - 1]
    stream = arguments[7]
    grid, block = arguments[:3], arguments[3:6]
    if min(grid + block) < 1 or grid[0] >= 2**31 or max(grid[1:]) > 65535 or math.prod(block) > 1024:
        state.refused.append(f"{name} with grid {grid} and block {block}")
        return
    if arguments[6] > _shared_limits.get(function, 48 * 1024):
        state.refused.append(f"{name} with {arguments[6]} bytes of shared memory")
        return
    with _queue:
        sizes = arguments[0] * state.computes, *arguments[1:7]
        moved = kernel((C.c_uint * 7)(*sizes), C.c_void_p(arguments[8]), _allocation_size)
        if any(state.unsettled.get(address, stream) != stream for address in _operands):
            state.races.append(name)
        if stream in state.capturing:
            state.captured.update(_operands)
        _operands.clear()
    state.record("kernel", name, moved, stream)


def install():
    from cupy_backends.cuda.api import driver

    native.replace(driver, "moduleLoad", lambda path: _handle(C.CDLL(path)))
    native.replace(driver, "moduleGetFunction", _get_function)
    native.replace(driver, "launchKernel", _launch)
    native.replace(driver, "funcSetAttribute", _set_attribute)
    native.replace(driver, "funcGetAttribute", lambda attribute, function: 0)
    native.replace(driver, "moduleUnload", lambda module: None)
    import cupy

    cupy.cuda.compiler._compile_module_with_cache = _compile
    runtime.watch_allocations(cupy)
