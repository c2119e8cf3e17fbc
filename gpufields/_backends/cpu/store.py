"""Compiled kernels on disk. An entry that cannot be read or written costs a compilation, never a draw."""

import contextlib
import functools
import hashlib
import os
import pickle
import uuid
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from ..._noise import threefry


class KernelCache(FunctionCache):
    """Numba's cache, in Numba's directories, with files of our own."""

    def __init__(self, function: Callable[..., None]) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(Path(self._cache_path), self._impl.filename_base)

    def _index_key(self, signature: object, codegen: Any) -> Any:
        """Numba's own would pickle the function's closure, which differs from run to run."""
        return signature, codegen.magic_tuple()

    def load_overload(self, signature: object, context: object) -> Any:
        with contextlib.suppress(Exception):
            # Unlike Numba's own method, this does not import all that a compilation needs, which takes 0.4 s.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        return None

    def save_overload(self, signature: object, kernel: object) -> None:
        with contextlib.suppress(Exception):
            self._save_overload(signature, kernel)


class _CheckedFiles:
    """One file for each signature and processor, so that processes have no shared index to race on.

    A file starts with a checksum of its contents, its key and the sources: damaged machine code would crash.
    """

    def __init__(self, folder: Path, function_name: str) -> None:
        self.folder, self.function_name = folder, function_name

    def load(self, key: Hashable) -> Any:
        stored, size = self._path(key).read_bytes(), hashlib.sha256().digest_size
        checksum, contents = stored[:size], stored[size:]
        return pickle.loads(contents) if checksum == _checksum(key, contents) else None

    def save(self, key: Hashable, kernel: object) -> None:
        contents, draft = dumps(kernel), self.folder / f"{uuid.uuid4().hex}.tmp"
        try:
            draft.write_bytes(_checksum(key, contents) + contents)
            os.replace(draft, self._path(key))
        finally:
            draft.unlink(missing_ok=True)

    def _path(self, key: Hashable) -> Path:
        signature_and_processor = hashlib.sha256(repr(key).encode()).hexdigest()
        return self.folder / f"{self.function_name}.{signature_and_processor[:16]}.nbc"


def _checksum(key: Hashable, contents: bytes) -> bytes:
    return hashlib.sha256(_sources() + repr(key).encode() + contents).digest()


@functools.cache
def _sources() -> bytes:
    """A digest of all that shapes the machine code. Numba itself would watch only the kernel's own file."""
    paths = [*sorted(Path(__file__).parent.glob("*.py")), Path(threefry.__file__)]
    return hashlib.sha256(numba.__version__.encode() + b"".join(map(Path.read_bytes, paths))).digest()
