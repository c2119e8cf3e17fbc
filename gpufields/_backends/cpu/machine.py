"""From LLVM's instructions to an address that can be called, for the processor that Numba is set to.

Numba's own compiler would take three times as long, on passes that explicit vector code does not need.
"""

import ctypes
import functools

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core import codegen

_NAME, _FEATURES = numba.config.CPU_NAME, numba.config.CPU_FEATURES
PROCESSOR = llvm.get_host_cpu_name() if _NAME is None else _NAME
FEATURES = codegen.get_host_cpu_features() if _FEATURES is None else _FEATURES
TRIPLE = llvm.get_process_triple()
#: The functions of Python's stable interface that a kernel calls.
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


def object_code(module: ir.Module) -> bytes:
    machine = _machine()
    module.triple, module.data_layout = TRIPLE, str(machine.target_data)
    with llvm.create_context() as context, llvm.parse_assembly(str(module), context) as parsed:
        parsed.verify()
        passes = llvm.create_pass_builder(machine, llvm.PipelineTuningOptions(speed_level=1))
        passes.getModulePassManager().run(parsed, passes)
        return bytes(machine.emit_object(parsed))


def load(code: bytes, name: str) -> int:
    """The address of that function. It stays for the life of the process."""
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
    codegen.initialize_llvm()
    target = llvm.Target.from_triple(TRIPLE)
    relocation = "static" if target.name.startswith("x86") else "pic" if "ppc" in target.name else "default"
    return target.create_target_machine(PROCESSOR, FEATURES, opt=2, reloc=relocation, jit=True)
