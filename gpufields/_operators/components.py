"""A whole field: the sum of independent components, plus the mean."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._arrays import Array, Precision, Shape, total
from .._arrays.ops import ArrayOps
from .._arrays.tree import Node, static, trainable
from .._noise.stream import Source
from .extra import Extra
from .smooth import Smooth, share_out
from .torus import Torus


class Components(Node):
    """The components of a plan. The noise vector feeds the tori, then the smooth parts, then the extras."""

    shape: Shape = static()
    tori: tuple[Torus, ...] = ()
    smooths: tuple[Smooth, ...] = ()
    #: Whether to subtract the value at the first grid point.
    anchored: bool = static(default=False)
    dtype: Precision = static(default="float64")
    #: `None`, a scalar, or an array of `shape`.
    mean: Any = trainable(default=None)
    extras: tuple[Extra, ...] = ()
    #: Where their normals start among a field's, if other variables' come first. It is even.
    offset: int = static(default=0)

    def __add__(self, other: "Components") -> "Components":
        """The sum of two independent fields without a mean."""
        return replace(
            self,
            tori=self.tori + other.tori,
            smooths=self.smooths + other.smooths,
            extras=self.extras + other.extras,
            anchored=self.anchored or other.anchored,
        )

    @property
    def traced(self) -> bool:
        return any(torus.traced for torus in self.tori)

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
        return self.torus_noise_size + self.smooth_noise_size + sum(x.noise_size for x in self.extras)

    @property
    def smooth_offset(self) -> int:
        return self.offset + self.torus_noise_size

    @property
    def extra_work_values(self) -> int:
        """For one field: the extras' sum, and the noise and temporaries of the largest."""
        return max((2 * self.points + x.noise_size + x.work_values for x in self.extras), default=0)

    def reference(self, ops: ArrayOps, source: Source) -> Array:
        """A batch of fields, by the path that every back end can run and that tuned kernels must match."""
        parts = self.torus_fields(ops, source) + self.smooth_fields(ops, source)
        parts += self.extra_fields(ops, functools.partial(source.normals, ops))
        return self.finish(ops, self._sum(ops, parts, source.count))

    def torus_fields(self, ops: ArrayOps, source: Source, skip: int = 0) -> list[Array]:
        """The fields of each torus after the first `skip`."""
        fields, offset = [], self.offset + sum(torus.noise_size for torus in self.tori[:skip])
        for torus in self.tori[skip:]:
            fields.append(torus.apply(ops, source, offset, self.dtype))
            offset += torus.noise_size
        return fields

    def smooth_fields(self, ops: ArrayOps, source: Source) -> list[Array]:
        if not self.smooths:
            return []
        xi = source.normals(ops, self.smooth_offset, self.smooth_noise_size, self.dtype)
        return [smooth.apply(ops, share) for smooth, share in zip(self.smooths, self.smooth_shares(xi))]

    def extra_fields(self, ops: ArrayOps, normals: Callable[[int, int, Precision], Array]) -> list[Array]:
        """The sum of the extras, if there are any. `normals` takes an offset, a size and a dtype."""
        sizes = [extra.noise_size for extra in self.extras]
        offsets = itertools.accumulate(sizes, initial=self.smooth_offset + self.smooth_noise_size)
        fields = (
            extra.apply(ops, normals(offset, size, self.dtype), self.dtype)
            for extra, offset, size in zip(self.extras, offsets, sizes)
        )
        return [total(fields)] if self.extras else []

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
        parts += [extra.covary(ops, x, self.dtype) for extra in self.extras]
        parts += [smooth.apply(ops, smooth.adjoint(ops, x)) for smooth in self.smooths]
        return self._sum(ops, parts, x.shape[0])

    def _sum(self, ops: ArrayOps, parts: list[Array], count: int) -> Array:
        return total(parts) if parts else ops.zeros((count, *self.shape), self.dtype)
