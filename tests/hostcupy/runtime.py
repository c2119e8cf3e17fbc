"""The CUDA runtime, on host memory."""

import ctypes as C
import itertools

from .native import replace
from .state import state


def install(devices):
    from cupy_backends.cuda.api import runtime

    # The functions below hold their own references, since module globals vanish at shutdown.
    libc, gpu, streams = C.CDLL(None), state, itertools.count(16, 16)
    libc.aligned_alloc.restype, libc.aligned_alloc.argtypes = C.c_void_p, [C.c_size_t] * 2
    libc.free.argtypes = [C.c_void_p]
    # Compute capability 8.0, 108 multiprocessors, and the shared memory of a block.
    attributes = {75: 8, 76: 0, 16: 108, 97: state.shared_bytes}

    def malloc(size, *_):
        address = libc.aligned_alloc(512, size + 512 - size % 512)
        C.memset(address, 0xFF, size * gpu.computes)  # NaN, so that a read of uninitialised memory shows
        gpu.blocks[address] = size
        return address

    def malloc_managed(size, *_):
        gpu.managed.add(address := malloc(size))
        return address

    def memory_type(address):
        return 3 if any(0 <= address - start < gpu.blocks[start] for start in gpu.managed) else 2

    def free(address):
        gpu.managed.discard(address)
        gpu.blocks.pop(address, None)
        libc.free(address)

    def memcpy(target, source, size, kind, stream=0):
        gpu.record(("H2H", "H2D", "D2H", "D2D", "D2D")[kind], "", size * (1 + (kind > 2)), stream)
        C.memmove(target, source, size)

    def memcpy_peer(target, _, source, __, size, stream=0):
        memcpy(target, source, size, 3, stream)

    def memset(address, value, size, stream=0):
        gpu.record("kernel", "memset", size, stream)
        C.memset(address, value, size)

    functions = {
        "getDevice": lambda: gpu.device,
        "setDevice": lambda device: setattr(gpu, "device", device),
        "getDeviceCount": lambda: devices,
        "deviceGetAttribute": lambda attribute, device: attributes.get(attribute, 0),
        "streamSynchronize": lambda stream: gpu.synchronise(stream),
        "streamIsCapturing": lambda stream: stream in gpu.capturing,
        "mallocManaged": malloc_managed,
        "driverGetVersion": lambda: 13000,
        "runtimeGetVersion": lambda: 13000,
        "getDeviceProperties": lambda device: {"name": b"host harness"},
        "streamWaitEvent": lambda stream, *_: gpu.record("wait", stream=stream),
        "memGetInfo": lambda: (max(0, gpu.total - sum(gpu.blocks.values())), gpu.total),
    }
    for names, function in (
        ("malloc hostAlloc", malloc),
        ("free freeHost", free),
        ("memcpy memcpyAsync", memcpy),
        ("memcpyPeer memcpyPeerAsync", memcpy_peer),
        ("memset memsetAsync", memset),
        (
            "streamCreate streamCreateWithFlags streamCreateWithPriority eventCreateWithFlags",
            lambda *_: next(streams),
        ),
        ("deviceSynchronize eventSynchronize", lambda *_: gpu.synchronise()),
        ("deviceCanAccessPeer eventQuery", lambda *_: 0),
        ("_ensure_context eventDestroy eventRecord streamDestroy", lambda *_: None),
    ):
        functions |= dict.fromkeys(names.split(), function)
    for name, function in functions.items():
        replace(runtime, name, function)
    attributes_of = runtime.PointerAttributes
    replace(runtime, "pointerGetAttributes", lambda at: attributes_of(gpu.device, at, 0, memory_type(at)))
    if hasattr(runtime, "pointerGetMemoryType"):  # CuPy 14.2 uses it, but 14.0 lacks it, and so we must not
        replace(runtime, "pointerGetMemoryType", memory_type)
        del runtime.pointerGetMemoryType


def watch_allocations(cupy):
    pool = cupy.get_default_memory_pool()

    def allocate(size):
        if pool.used_bytes() + size > state.hidden_limit:
            raise cupy.cuda.memory.OutOfMemoryError(size, pool.used_bytes(), int(state.hidden_limit))
        memory = pool.malloc(size)
        state.arrays[memory.ptr], state.peak = size, max(state.peak, pool.used_bytes())
        state.unsettled[memory.ptr] = cupy.cuda.get_current_stream().ptr
        return memory

    cupy.cuda.set_allocator(allocate)
