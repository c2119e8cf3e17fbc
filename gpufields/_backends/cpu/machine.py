"""Compiles LLVM modules to machine code for this processor, and loads that code into the process."""

import ctypes
import functools
import os
import threading

import llvmlite.binding as llvm
from llvmlite import ir

from . import switch


def _features() -> str:
    """The processor's instruction sets that the kernels may use, in LLVM's notation: `+avx2,-avx512f`."""
    features = llvm.get_host_cpu_features()
    if switch.setting() == "avx2":
        features.update({name: False for name in features if "avx512" in name or "avx10" in name})
    return str(features.flatten())


#: LLVM's name for this processor's model.
PROCESSOR = llvm.get_host_cpu_name()
#: The instruction sets that the kernels may use.
FEATURES = _features()
#: LLVM's name for this architecture and operating system.
TRIPLE = llvm.get_process_triple()
#: The functions of Python's stable C API that compiled code may call.
_FROM_PYTHON = (
    "PyTuple_GetItem",
    "PyLong_AsLongLong",
    "PyFloat_AsDouble",
    "PyEval_SaveThread",
    "PyEval_RestoreThread",
    "PyGILState_Ensure",
    "PyGILState_Release",
    "PyThread_acquire_lock",
    "PyThread_get_thread_ident",
    "PyThread_release_lock",
)

#: The lock that callers of `object_code` and `load` must hold.
COMPILER_LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A fork waits until no thread is compiling, or the child would inherit a lock that nobody releases.
    # llvmlite's own lock covers other users of LLVM, such as Numba. It is taken last, as in a compilation.
    for _lock in llvm.ffi.lib._lock, COMPILER_LOCK:  # noqa: SLF001
        _release = functools.partial(_lock.__exit__, None, None, None)
        os.register_at_fork(before=_lock.__enter__, after_in_parent=_release, after_in_child=_release)


def object_code(module: ir.Module) -> bytes:
    """Optimise the module, and return it as the contents of an object file."""
    machine = _machine()
    module.triple, module.data_layout = TRIPLE, str(machine.target_data)
    with llvm.create_context() as context, llvm.parse_assembly(str(module), context) as parsed:
        parsed.verify()
        options = llvm.PipelineTuningOptions(speed_level=1)
        # The kernels are vectorised and unrolled by hand, so LLVM's attempts would only slow compilation.
        options.loop_unrolling = options.loop_vectorization = options.loop_interleaving = False
        passes = llvm.create_pass_builder(machine, options)
        passes.getModulePassManager().run(parsed, passes)
        return bytes(machine.emit_object(parsed))


def load(code: bytes, name: str) -> int:
    """Load an object file for the life of the process, and return the address of its function `name`."""
    engine = _engine()
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return int(engine.get_function_address(name))


@functools.cache
def _engine() -> llvm.ExecutionEngine:
    for name in _FROM_PYTHON:
        llvm.add_symbol(name, ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value)
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())


@functools.cache
def _machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(TRIPLE)
    relocation = "static" if target.name.startswith("x86") else "pic" if "ppc" in target.name else "default"
    return target.create_target_machine(PROCESSOR, FEATURES, opt=2, reloc=relocation, jit=True)
