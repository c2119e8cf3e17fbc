"""Whether the CPU kernels are used: what the user asked for, and what this installation can do."""

import functools
import os

from ..._support.arguments import checks

_SWITCH = "GPUFIELDS_CPU_KERNELS"


@functools.cache
def setting() -> str:
    """The switch is read once per process, because kernels of different vector widths cannot be mixed."""
    return checks.choice(os.environ.get(_SWITCH) or "auto", _SWITCH, ["auto", "avx2", "never"])


def kernel_obstacle() -> str:
    """The reason why the CPU kernels are not used, or an empty string."""
    return f"{_SWITCH} is 'never'" if setting() == "never" else compiler_obstacle()


@functools.cache
def compiler_obstacle() -> str:
    """The reason why this process cannot compile and run machine code, or an empty string."""
    try:
        import llvmlite.binding as llvm

        llvm.check_jit_execution()  # a security policy may forbid executable memory
    except (ImportError, OSError) as error:
        return f"llvmlite is unavailable ({error})"
    return ""
