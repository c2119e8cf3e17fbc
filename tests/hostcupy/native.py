"""Building shared libraries, and patching CuPy's compiled modules."""

import ctypes as C
import hashlib
import importlib.util
import os
import re
import subprocess
import tempfile
import uuid
from pathlib import Path

import numpy as np

CUPY = importlib.util.find_spec("cupy") and Path(importlib.util.find_spec("cupy").origin).parent
CACHE = Path(tempfile.gettempdir(), f"gpufields-hostcupy-{getattr(os, 'getuid', int)()}")
_TYPES = {
    "int": C.c_int,
    "unsigned int": C.c_uint,
    "size_t": C.c_size_t,
    "intptr_t": C.c_ssize_t,
    "PyObject *": C.py_object,
}


def build(source, *flags, suffix=".so"):
    """Compile with g++, once for each distinct input."""
    CACHE.mkdir(mode=0o700, exist_ok=True)
    out = CACHE / (hashlib.sha256(repr((source, flags)).encode()).hexdigest()[:24] + suffix)
    if not out.exists():
        folders = ("", "cupy/_cccl/thrust", "cupy/_cccl/libcudacxx")
        includes = [f"-I{CUPY / '_core/include' / folder}" for folder in folders]
        partial = f"{out}.{uuid.uuid4().hex}"  # other processes and threads may be building the same
        text = Path(f"{partial}.cc")
        text.write_text(source)
        command = ["g++", "-std=c++17", "-w", "-fPIC", *includes, *flags, text, "-o", partial]
        done = subprocess.run(command, capture_output=True, text=True)
        text.unlink()
        if done.returncode:
            raise RuntimeError(f"g++ failed:\n{done.stderr[:3000]}")
        os.replace(partial, out)
    return str(out)


def library(soname, source, user, **callbacks):
    """Load a stand-in for `soname`. What the module `user` links but `source` lacks returns an error."""
    prefix = soname.removeprefix("lib").partition(".")[0]
    linked = {
        name.decode() for name in re.findall(rb"\0(%b[A-Z]\w+)(?=\0)" % prefix.encode(), user.read_bytes())
    }
    missing = "".join(
        f"int {name}() {{ return 16; }}\n" for name in sorted(linked) if f" {name}(" not in source
    )
    CACHE.mkdir(mode=0o700, exist_ok=True)
    script, partial = CACHE / f"{soname}.map", CACHE / f"{soname}.{os.getpid()}"
    partial.write_text(f"{soname} {{ global: *; }};")
    partial.replace(script)
    text = f'#include <stddef.h>\nextern "C" {{\n{source}\n{missing}}}'
    loaded = C.CDLL(build(text, "-shared", f"-Wl,-soname,{soname},--version-script,{script}"), C.RTLD_GLOBAL)
    for name, callback in callbacks.items():
        C.c_void_p.in_dll(loaded, name).value = C.cast(_immortal(callback), C.c_void_p).value


def replace(module, name, function):
    """Swap a cpdef function, both for Python callers and for the Cython modules that import it."""
    api = C.pythonapi
    api.PyCapsule_GetName.restype, api.PyCapsule_GetName.argtypes = C.c_char_p, [C.py_object]
    api.PyCapsule_SetPointer.argtypes = [C.py_object, C.c_void_p]
    capsule = module.__pyx_capi__[name]
    result, parameters = re.fullmatch(r"(.*?) ?\((.*)\)", api.PyCapsule_GetName(capsule).decode()).groups()
    parameters = re.sub(r"(, )?int __pyx_skip_dispatch.*|^void$", "", parameters)
    result = "PyObject *" if result.startswith("struct __pyx_obj") else result
    callback = C.PYFUNCTYPE(_TYPES[result], *[_TYPES[p] for p in parameters.split(", ") if p])(function)
    api.PyCapsule_SetPointer(capsule, C.cast(_immortal(callback), C.c_void_p))
    setattr(module, name, function)


def _immortal(callback):
    C.pythonapi.Py_IncRef(C.py_object(callback))  # CuPy still calls it while the interpreter shuts down
    return callback


def view(address, count, dtype):
    return np.frombuffer((C.c_char * (count * np.dtype(dtype).itemsize)).from_address(address), dtype)
