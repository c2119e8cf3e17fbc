"""A kernel on real threads with real barriers, under ThreadSanitizer or AddressSanitizer."""

import ctypes as C
import os
import struct
import subprocess

import numpy as np

from . import kernels, native


class SanitizerError(AssertionError):
    pass


def launch(source, name, blocks, threads, shared_bytes, arguments, sanitizer):
    """Run a one-dimensional launch on copies of the harness's arrays, and copy them back."""
    program = f"{kernels.for_host(source)}\nint main() {{ return run({name}); }}"
    flags = "-std=c++20", "-O0", f"-fsanitize={sanitizer}"
    header = native.build(kernels.header("threads.h"), *flags, "-x", "c++-header", suffix=".h.gch")
    executable = native.build(program, *flags, "-include", header.removesuffix(".gch"), suffix=".exe")

    extents = list(dict.fromkeys(_extent(x) for x in arguments if not isinstance(x, np.generic)))
    message = struct.pack("4Q", blocks, threads, shared_bytes, len(extents))
    for address, size in extents:
        message += struct.pack("Q", size) + C.string_at(address, size)
    for x in arguments:
        word = x if isinstance(x, np.generic) else np.uint64(extents.index(_extent(x)) + 1)
        message += word.tobytes().ljust(8, b"\0")

    # The sanitizers need a fixed address space. Leak checks need ptrace, which containers often forbid.
    environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0", "TSAN_OPTIONS": "halt_on_error=1"}
    done = subprocess.run(["setarch", "-R", executable], input=message, capture_output=True, env=environment)
    if done.returncode:
        raise SanitizerError(f"{name}: {done.stderr.decode()[:3000]}")
    first = 0
    for address, size in extents:
        C.memmove(address, done.stdout[first : first + size], size)
        first += size


def _extent(array):
    """The address and the bytes from an array's first value to its last."""
    assert min(array.strides, default=0) >= 0
    return array.data.ptr, array.itemsize + sum((n - 1) * step for n, step in zip(array.shape, array.strides))
