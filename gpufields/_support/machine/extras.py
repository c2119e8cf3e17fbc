"""Optional dependencies, imported when they are first needed."""

import importlib
from types import ModuleType


def optional(module: str, extra: str) -> ModuleType:
    """Import an optional dependency. If it is missing, the error names the pip `extra` that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"this needs {package}: install it, or gpufields' [{extra}] extra") from error
