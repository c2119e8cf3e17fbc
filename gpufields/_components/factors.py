"""A whole field: the sum of independent components, plus the mean."""

import functools
import math
from dataclasses import dataclass
from typing import Any

from .._arrays import Array, Precision, Shape, total
from .._arrays.ops import ArrayOps
from .._arrays.tree import Node
from .._noise.stream import Source
from .smooth import Smooth, share_out
from .torus import Torus


@dataclass(frozen=True, eq=False)
class Factors(Node):
    """The components of a plan. The noise vector feeds the tori first, then the smooth parts."""

    shape: Shape
    tori: tuple[Torus, ...] = ()
    smooths: tuple[Smooth, ...] = ()
    #: Whether to subtract the value at the first grid point.
    anchored: bool = False
    dtype: Precision = "float64"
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
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def torus_noise_size(self) -> int:
        return sum(torus.noise_size for torus in self.tori)

    @functools.cached_property
    def smooth_noise_size(self) -> int:
        return sum(smooth.noise_size for smooth in self.smooths)

    @functools.cached_property
    def noise_size(self) -> int:
        return self.torus_noise_size + self.smooth_noise_size

    def reference(self, ops: ArrayOps, source: Source) -> Array:
        """A batch of fields, by the path that every back end can run and that tuned kernels must match."""
        parts = self.torus_fields(ops, source) + self.smooth_fields(ops, source)
        return self.finish(ops, self._sum(ops, parts, source.count))

    def torus_fields(self, ops: ArrayOps, source: Source, skip: int = 0) -> list[Array]:
        """The fields of each torus after the first `skip`."""
        fields, offset = [], sum(torus.noise_size for torus in self.tori[:skip])
        for torus in self.tori[skip:]:
            fields.append(torus.apply(ops, source, offset, self.dtype))
            offset += torus.noise_size
        return fields

    def smooth_fields(self, ops: ArrayOps, source: Source) -> list[Array]:
        if not self.smooths:
            return []
        xi = source.normals(ops, self.torus_noise_size, self.smooth_noise_size, self.dtype)
        return [smooth.apply(ops, share) for smooth, share in zip(self.smooths, self.smooth_shares(xi))]

    def smooth_shares(self, xi: Array) -> list[Array]:
        """The noise of each smooth part, from the noise of them all."""
        return list(share_out(xi, (smooth.noise_size for smooth in self.smooths)))

    def finish(self, ops: ArrayOps, fields: Array) -> Array:
        """Anchor the components' sum, and add the mean."""
        if self.anchored:
            fields = ops.anchor(fields)
        # Adding also copies the crop, which as a view would keep the whole torus alive.
        return fields + (0.0 if self.mean is None else self.mean)

    def covary(self, ops: ArrayOps, x: Array) -> Array:
        """The covariance matrix of the components' sum, times a batch of fields."""
        parts = [torus.covary(ops, x, self.dtype) for torus in self.tori]
        parts += [smooth.apply(ops, smooth.adjoint(ops, x)) for smooth in self.smooths]
        return self._sum(ops, parts, x.shape[0])

    def _sum(self, ops: ArrayOps, parts: list[Array], count: int) -> Array:
        return total(parts) if parts else ops.zeros((count, *self.shape), self.dtype)
