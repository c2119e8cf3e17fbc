"""What samplers, families and unbounded fields all share: a place to work, and a way to move elsewhere."""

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

#: The keywords of a constructor.
Arguments: TypeAlias = dict[str, Any]
#: What decides fields beside the grid and the seed, as values that any file format can hold.
Provenance: TypeAlias = dict[str, object]
_P = TypeVar("_P", bound="Placed")


@dataclass(frozen=True)
class Resources:
    """Where a sampler works, and within what limits. None of it changes the fields."""

    backend: Backend
    max_memory: int | None
    sharding: Sharding | None
    #: JAX compares resources to decide whether to compile again. Where threads matter, the back end has them.
    workers: int | None = field(compare=False)

    @classmethod
    def checked(
        cls, backend: object, device: object, max_memory: object, workers: object, sharding: Sharding | None
    ) -> Self:
        most_threads = None if workers is None else checks.size(workers, "workers")
        limit = None if max_memory is None else checks.byte_count(max_memory, "max_memory", at_least=1)
        resolved = _backends.resolve(backend, device, most_threads)
        if sharding is not None:
            resolved.sharded(sharding).shards()  # raises for one that it cannot use
        return cls(resolved, limit, sharding, most_threads)

    @contextlib.contextmanager
    def setting_up(self) -> Iterator[None]:
        """Work on the device, with bounded threads, and at once even under `jit`."""
        ops = self.backend.ops
        with ops.scope(), ops.eager(), threads.limited(self.workers):
            yield


class Placed(PyTree):
    """A source of fields on one device."""

    _resources: Resources
    _tol: float
    #: From `Backend.handle_for`.
    _handle: Any = None
    #: Whether it was unpickled. What an earlier release stored must open, even if it would be refused now.
    _is_stored = False
    #: For names that other kinds of sampler have, separated by blanks: what to do here instead.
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
        """A sampler of the same fields, on another back end or device, or in another precision.

        Parameters
        ----------
        backend, device, dtype : optional
            As for `Sampler`. What is left out stays; but another back end starts from its own default device.

        Returns
        -------
        Of the same class
            It is set up anew, unless its plan is cached there. This one is left as it is.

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
        """Those that make it again. They are small, and outlast any change of the operators' layout."""
        limits = {"max_memory": self._resources.max_memory, "workers": self._resources.workers}
        return {"dtype": self.dtype.name} | limits | self._resources.backend.arguments()

    def _provenance(self) -> Provenance:
        """A subclass adds the model and the mean. Entries of `None` are left out of files."""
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
        """The last arguments in a `repr`."""
        return f"backend={self.backend!r}, dtype={self.dtype.name!r}"

    if not TYPE_CHECKING:  # a type checker would take any name to exist

        def __getattr__(self, name: str) -> object:
            remedy = next((text for names, text in self._remedies.items() if name in names.split()), None)
            if remedy is None:
                return object.__getattribute__(self, name)  # for its usual error
            raise LackingError(f"{type(self).__name__} has no {name}: {remedy}")


def with_imported_backend(arguments: Arguments) -> Arguments:
    """A pickle holds an array-API namespace by its name."""
    if arguments["backend"] in BACKENDS:
        return arguments
    return arguments | {"backend": importlib.import_module(arguments["backend"])}


def restored(kind: type[_P], arguments: Arguments) -> _P:
    """A sampler of that class, from the arguments in its pickle."""
    sampler = kind.__new__(kind)
    sampler._is_stored = True
    kind.__init__(sampler, **with_imported_backend(arguments))
    return sampler


# What the rest of the package may ask, beyond the public members


def arguments_of(sampler: Placed) -> Arguments:
    return sampler._arguments()


def provenance(sampler: Placed) -> Provenance:
    return {name: value for name, value in sampler._provenance().items() if value is not None}


def variables_in(sampler: Placed) -> Variables:
    return getattr(sampler, "variables", ())  # only a `BaseSampler` can have several
