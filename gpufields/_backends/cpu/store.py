"""The disk cache of compiled kernels. If an entry cannot be read or written, the kernel is recompiled.

Each kernel has its own file, so processes have no shared index to race on. A file is a SHA-256 checksum
followed by machine code. It is loaded only if no other user could have written it, and the checksum matches.
"""

import contextlib
import functools
import hashlib
import os
import stat
import sys
import uuid
from collections.abc import Hashable
from pathlib import Path

import llvmlite
import platformdirs

from ..._operators.noise import threefry
from .. import butterflies
from . import machine

#: The environment variable that overrides the cache's folder.
_FOLDER_VARIABLE = "GPUFIELDS_CACHE_DIR"


def load(name: str, kinds: Hashable) -> bytes | None:
    """Return a kernel's machine code, or `None` if there is no valid entry.

    `kinds` describes the argument types that the code must have been compiled for.
    """
    with contextlib.suppress(OSError), _path(name).open("rb") as file:
        _check_private(file.name, os.fstat(file.fileno()))
        checksum, code = file.read(hashlib.sha256().digest_size), file.read()
        if checksum == _checksum(name, kinds, code):
            return code
    return None


def save(name: str, kinds: Hashable, code: bytes) -> None:
    """Write a kernel's machine code atomically, ignoring file system errors."""
    with contextlib.suppress(OSError):
        path = _path(name)
        draft = path.with_name(f"{uuid.uuid4().hex}.tmp")
        try:
            draft.touch(mode=0o600)
            draft.write_bytes(_checksum(name, kinds, code) + code)
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)


def describe() -> str:
    """Where kernels are stored, or why they are not."""
    try:
        return f"stored in {_folder()}"
    except OSError as error:
        return f"compiled anew in each process ({error}): set {_FOLDER_VARIABLE} to a folder of your own"


def _path(name: str) -> Path:
    return _folder() / f"{name}.kernel"


def _folder() -> Path:
    """Create and check the private folder for this user and build. Its parent may be shared with others."""
    try:
        root = os.environ.get(_FOLDER_VARIABLE) or platformdirs.user_cache_dir("gpufields", appauthor=False)
        folder = Path(root).expanduser() / f"kernels-{_build_digest().hex()[:16]}"
    except RuntimeError as error:
        raise OSError("the home folder is unknown") from error
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    _check_private(str(folder), folder.stat())
    return folder


def _user() -> int | None:
    """Return the user's ID, or `None` on Windows, where access lists keep the default folder private."""
    return os.geteuid() if hasattr(os, "geteuid") else None


def _check_private(path: str, status: os.stat_result) -> None:
    if _user() is not None and (status.st_uid != _user() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)):
        raise PermissionError(f"other users can write to {path}")


def _checksum(name: str, kinds: Hashable, code: bytes) -> bytes:
    return hashlib.sha256(_build_digest() + repr((name, kinds)).encode() + code).digest()


@functools.cache
def _build_digest() -> bytes:
    """Hash the user's ID and everything that affects the machine code: processor, versions and sources."""
    processor = machine.TRIPLE, machine.PROCESSOR, machine.FEATURES
    versions = llvmlite.__version__, sys.implementation.cache_tag, object.__basicsize__
    paths = [*sorted(Path(__file__).parent.glob("*.py")), Path(threefry.__file__), Path(butterflies.__file__)]
    sources = b"".join(map(Path.read_bytes, paths))
    return hashlib.sha256(repr((_user(), processor, versions)).encode() + sources).digest()
