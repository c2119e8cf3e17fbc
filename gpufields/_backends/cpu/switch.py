"""Decides whether the compiled CPU kernels are used, from the environment and the installation."""

import functools
import os

from ..._support.arguments import checks

#: The variable that selects the kernels: "auto" (the default), "avx2" (no AVX-512) or "never" (plain NumPy).
_ENVIRONMENT_VARIABLE = "GPUFIELDS_CPU_KERNELS"


@functools.cache
def setting() -> str:
    """Return the variable's value. It is read once, as all kernels must assume the same vector width."""
    return checks.choice(
        os.environ.get(_ENVIRONMENT_VARIABLE) or "auto", _ENVIRONMENT_VARIABLE, ["auto", "avx2", "never"]
    )


def kernel_obstacle() -> str:
    """The reason why the CPU kernels are not used, or an empty string."""
    return f"{_ENVIRONMENT_VARIABLE} is 'never'" if setting() == "never" else compiler_obstacle()


@functools.cache
def compiler_obstacle() -> str:
    """The reason why this process cannot compile and run machine code, or an empty string."""
    try:
        import llvmlite.binding as llvm

        llvm.check_jit_execution()  # a security policy may forbid executable memory
    except (ImportError, OSError) as error:
        return f"llvmlite is unavailable ({error})"
    return ""
