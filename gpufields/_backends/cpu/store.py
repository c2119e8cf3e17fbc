"""Compiled kernels on disk. An entry that cannot be read or written costs a compilation, never a draw.

Each has a file of its own, so processes have no shared index to race on. A file starts with a checksum of its
contents, its arguments, the processor and the sources: damaged machine code would crash.
"""

import contextlib
import functools
import hashlib
import os
import sys
import uuid
from collections.abc import Hashable
from pathlib import Path

import llvmlite
from numba.core.caching import FunctionCache

from ..._noise import threefry
from .. import butterflies
from . import machine

_TARGET = repr((machine.TRIPLE, machine.PROCESSOR, machine.FEATURES, sys.implementation.cache_tag))


def load(name: str, kinds: Hashable) -> bytes | None:
    with contextlib.suppress(OSError):
        stored, size = _path(name).read_bytes(), hashlib.sha256().digest_size
        checksum, code = stored[:size], stored[size:]
        if checksum == _checksum(name, kinds, code):
            return code
    return None


def save(name: str, kinds: Hashable, code: bytes) -> None:
    with contextlib.suppress(OSError):
        path = _path(name)
        draft = path.with_name(f"{uuid.uuid4().hex}.tmp")
        try:
            draft.write_bytes(_checksum(name, kinds, code) + code)
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)


def _path(name: str) -> Path:
    return _folder() / f"{name}.{hashlib.sha256(_TARGET.encode()).hexdigest()[:16]}.nbc"


@functools.cache
def _folder() -> Path:
    """Where Numba would keep this module's functions."""
    try:
        return Path(FunctionCache(load).cache_path)
    except RuntimeError as error:
        raise OSError("no folder can be written to") from error


def _checksum(name: str, kinds: Hashable, code: bytes) -> bytes:
    key = name, kinds, _TARGET, llvmlite.__version__, object.__basicsize__
    return hashlib.sha256(_sources() + repr(key).encode() + code).digest()


@functools.cache
def _sources() -> bytes:
    """A digest of all the code that shapes the machine code."""
    paths = [*sorted(Path(__file__).parent.glob("*.py")), Path(threefry.__file__), Path(butterflies.__file__)]
    return hashlib.sha256(b"".join(map(Path.read_bytes, paths))).digest()
