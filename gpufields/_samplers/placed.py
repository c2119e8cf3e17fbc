"""`Placed`, the base class of all samplers: a back end, a device, resource limits, and the method `to`.

A sampler is moved or unpickled by calling its constructor again, with the result of `_arguments`.
"""

from __future__ import annotations

import contextlib
import importlib
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias, TypeVar

import numpy as np

from .. import _backends
from .._backends.base import Backend
from .._embedding.report import Report
from .._errors import LackingError
from .._models.base import Variables
from .._support.arguments import checks
from .._support.arguments.types import BACKENDS, BackendLike, Device, DType, Sharding
from .._support.arrays.ops import ArrayOps
from .._support.arrays.tree import PyTree
from .._support.machine import threads

#: The keyword arguments of a constructor.
Arguments: TypeAlias = dict[str, Any]
#: The settings that determine the fields, apart from the grid and the seed, to be written as file attributes.
Provenance: TypeAlias = dict[str, object]
_P = TypeVar("_P", bound="Placed")


@dataclass(frozen=True)
class Resources:
    """A sampler's back end and its limits on memory and threads. None of these changes the fields."""

    backend: Backend
    max_memory: int | None
    sharding: Sharding | None
    #: Excluded from comparison, since JAX would recompile when it changes. A back end that needs it has a
    #: copy.
    workers: int | None = field(compare=False)

    @classmethod
    def checked(
        cls, backend: object, device: object, max_memory: object, workers: object, sharding: Sharding | None
    ) -> Self:
        max_threads = None if workers is None else checks.size(workers, "workers")
        limit = None if max_memory is None else checks.byte_count(max_memory, "max_memory", at_least=1)
        resolved = _backends.resolve(backend, device, max_threads)
        if sharding is not None:
            resolved.sharded(sharding).shards()  # raises if the back end cannot use this sharding
        return cls(resolved, limit, sharding, max_threads)

    @contextlib.contextmanager
    def setting_up(self) -> Iterator[None]:
        """A context for set-up: on the device, with limited threads, and eager even under `jit`."""
        ops = self.backend.ops
        with ops.scope(), ops.eager(), threads.limited(self.workers):
            yield


class Placed(PyTree):
    """An object that draws fields on one device."""

    _resources: Resources
    _tol: float
    #: The object that represents this sampler in `torch.compile`, or `None` on other back ends.
    _handle: Any = None
    #: Whether this sampler was unpickled. Some checks are then skipped, so that older pickles still load.
    _is_stored = False
    #: Advice for users who ask for a member that only other kinds of sampler have. Each key lists such
    #: members, separated by spaces, and its value goes into the error message.
    _remedies: ClassVar[dict[str, str]] = {}

    @property
    def backend(self) -> str:
        """The name of the back end in use."""
        return self._ops.name

    @property
    @abstractmethod
    def dtype(self) -> np.dtype:
        """The precision of the fields."""

    @property
    @abstractmethod
    def report(self) -> Report: ...

    def to(
        self, backend: BackendLike | None = None, device: Device | None = None, dtype: DType | None = None
    ) -> Self:
        """Return a sampler of the same fields on another back end or device, or in another precision.

        Parameters
        ----------
        backend, device, dtype : optional
            The new settings; see `Sampler`. Those that are omitted stay the same, except that a new back end
            uses its own default device.

        Returns
        -------
        sampler
            A new object of the same class. Set-up is repeated, unless the plan is already cached for that
            device.

        Examples
        --------
        >>> import gpufields as gf
        >>> sampler = gf.Sampler(gf.Exponential(length=5), gf.Grid((30, 20)))
        >>> single = sampler.to(dtype="float32")
        >>> single.dtype, bool(abs(single.sample(seed=0) - sampler.sample(seed=0)).max() < 1e-5)
        (dtype('float32'), True)
        """
        arguments = with_imported_backend(self._arguments())
        if backend is not None and _backends.resolve(backend, device).ops.name != self.backend:
            arguments |= {"backend": backend, "device": device}
        elif device is not None:
            arguments["device"] = device
        elif self._resources.sharding is not None:
            arguments["sharding"] = self._resources.sharding
        return type(self)(**arguments | ({} if dtype is None else {"dtype": dtype}))

    # For subclasses to define or extend

    def _arguments(self) -> Arguments:
        """The constructor arguments that rebuild this sampler.

        Pickles store these rather than the plan, because they are small and do not depend on the release.
        """
        limits = {"max_memory": self._resources.max_memory, "workers": self._resources.workers}
        return {"dtype": self.dtype.name} | limits | self._resources.backend.arguments()

    def _provenance(self) -> Provenance:
        """The file attributes. Subclasses add the model and the mean, and entries of `None` are omitted."""
        report = self.report
        return {
            "method": report.method,
            "exact": int(report.exact),
            "stationary": int(report.stationary),
            "covariance_error": float(report.covariance_error),
            "tol": self._tol,
        }

    # For subclasses to use

    @property
    def _ops(self) -> ArrayOps:
        return self._resources.backend.ops

    @property
    def _placement(self) -> str:
        """The back end and dtype, as the end of a `repr`."""
        return f"backend={self.backend!r}, dtype={self.dtype.name!r}"

    if not TYPE_CHECKING:  # a type checker would otherwise accept every attribute name

        def __getattr__(self, name: str) -> object:
            remedy = next((text for names, text in self._remedies.items() if name in names.split()), None)
            if remedy is None:
                return object.__getattribute__(self, name)  # raises the usual AttributeError
            raise LackingError(f"{type(self).__name__} has no {name}: {remedy}")


def with_imported_backend(arguments: Arguments) -> Arguments:
    """Import the back end if it is an array-API namespace, which `_arguments` gives by its module's name."""
    if arguments["backend"] in BACKENDS:
        return arguments
    return arguments | {"backend": importlib.import_module(arguments["backend"])}


def restored(kind: type[_P], arguments: Arguments) -> _P:
    """Rebuild a sampler of class `kind` from the arguments in its pickle."""
    sampler = kind.__new__(kind)
    sampler._is_stored = True
    kind.__init__(sampler, **with_imported_backend(arguments))
    return sampler


# Accessors that let other modules read private members


def arguments_of(sampler: Placed) -> Arguments:
    return sampler._arguments()


def provenance(sampler: Placed) -> Provenance:
    return {name: value for name, value in sampler._provenance().items() if value is not None}


def variables_in(sampler: Placed) -> Variables:
    return getattr(sampler, "variables", ())  # only a `BaseSampler` can have several
