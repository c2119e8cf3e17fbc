"""A whole field: the sum of independent components, plus the mean."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from .._arrays import Array, Shape
from .._tree import Node
from .smooth import Smooth
from .torus import Torus

if TYPE_CHECKING:
    from .._backends.base import Backend
    from .._noise import Source


class Law(Protocol):
    """An affine map from noise to fields."""

    @property
    def shape(self) -> Shape: ...

    @property
    def dtype(self) -> str: ...

    @property
    def noise_size(self) -> int: ...

    def work_bytes(self, backend: Backend, source: Source) -> int:
        """The temporary memory that one field needs."""

    def apply(self, backend: Backend, source: Source, out: Array = None) -> Array:
        """A batch of fields. A tuned kernel writes them into `out`, if given, and returns it."""


@dataclass(frozen=True, eq=False)
class Factors(Node):
    """The components of a plan. The noise vector feeds the tori first, then the smooth parts."""

    shape: Shape
    tori: tuple[Torus, ...] = ()
    smooths: tuple[Smooth, ...] = ()
    #: Whether to subtract the value at the first grid point.
    anchored: bool = False
    dtype: str = "float64"
    #: `None`, a scalar, or an array of `shape`.
    mean: Any = None
    #: Whether the amplitudes were computed from traced model parameters.
    traced: bool = False

    _children = ("tori", "smooths", "mean")
    _structure = ("shape", "anchored", "dtype", "traced")

    @property
    def _parameters(self) -> tuple[str, ...]:
        return ("mean", "tori") if self.traced else ("mean",)

    @property
    def noise_size(self) -> int:
        return sum(part.noise_size for part in self.tori + self.smooths)

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def torus_noise(self) -> int:
        return sum(torus.noise_size for torus in self.tori)

    def work_bytes(self, backend: Backend, source: Source) -> int:
        return backend.work_bytes(self, source)

    def apply(self, backend: Backend, source: Source, out: Array = None) -> Array:
        return backend.synthesise(self, source, out)

    def smooth_noise(self, backend: Backend, source: Source) -> list[Array]:
        noise, offset = [], self.torus_noise
        for smooth in self.smooths:
            noise.append(source.normals(backend, offset, smooth.noise_size, self.dtype))
            offset += smooth.noise_size
        return noise

    def torus_fields(self, backend: Backend, source: Source, skip: int = 0) -> list[Array]:
        offsets = [sum(torus.noise_size for torus in self.tori[:k]) for k in range(len(self.tori))]
        return [t.apply(backend, source, o, self.dtype) for t, o in zip(self.tori[skip:], offsets[skip:])]

    def smooth_fields(self, backend: Backend, source: Source) -> list[Array]:
        return [s.apply(backend, xi) for s, xi in zip(self.smooths, self.smooth_noise(backend, source))]

    def reference(self, backend: Backend, source: Source) -> Array:
        """The one path that every back end can run, and that tuned kernels must reproduce."""
        parts = self.torus_fields(backend, source) + self.smooth_fields(backend, source)
        return self.finish(backend, self._sum(backend, parts, source.count))

    def finish(self, backend: Backend, total: Array) -> Array:
        if self.anchored:
            total = backend.anchor(total)
        # Adding also copies the crop, which as a view would keep the whole torus alive.
        return total + (0.0 if self.mean is None else self.mean)

    def covary(self, backend: Backend, x: Array) -> Array:
        """The covariance matrix of the components' sum, times a batch of fields."""
        parts = [torus.covary(backend, x, self.dtype) for torus in self.tori]
        parts += [smooth.apply(backend, smooth.adjoint(backend, x)) for smooth in self.smooths]
        return self._sum(backend, parts, x.shape[0])

    def _sum(self, backend: Backend, parts: list[Array], count: int) -> Array:
        return sum(parts[1:], parts[0]) if parts else backend.zeros((count, *self.shape), self.dtype)
