"""Sums of independent fields, for the back ends that have their own FFT kernels (CPU and CUDA).

A typical operator `A` is a sum of components. A `Torus` is a circulant embedding: an FFT on a periodic grid,
cropped to the user's grid. A `Smooth` is a long-range component, computed at a few nodes and interpolated to
the grid. The FFT kernels add the other components and the mean while they store a torus's field, so that the
result is written only once. This module arranges that fusion for `A xi` and `A Aᵀ x`, and also routes `Aᵀ x`
to the kernels.
"""

import math
from abc import abstractmethod
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple, Self

from .._operators.components import Components, unanchored
from .._operators.noise.stream import Given, Source, Stream
from .._operators.operator import Operator, Scale, Steps, split_columns
from .._operators.smooth import Smooth
from .._operators.torus import Torus
from .._support.arrays import LibraryArray, Shape, precision_of
from .base import Backend


class Fusable(NamedTuple):
    """The components of a sum, grouped by type in the order in which they consume noise."""

    shape: Shape
    tori: list[Torus]
    smooths: list[Smooth]
    #: The components that have no fused kernel.
    others: Components
    #: Whether each field's value at the first grid point is subtracted from the field.
    anchored: bool

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def smooth_noise_size(self) -> int:
        return sum(smooth.noise_size for smooth in self.smooths)

    @property
    def scales(self) -> list[Scale]:
        """The arrays that multiply the noise of the tori and smooth components. They may differ by field."""
        levels = [level for smooth in self.smooths for level in smooth.levels]
        return [torus.scale for torus in self.tori] + [level.scale for level in levels]

    def work_of_others(self, steps: Steps, source: Source) -> int:
        """The temporary memory that `others` need, in bytes per field."""
        return self.others.work_bytes(steps, source) if self.others.members else 0


def fusable(operator: Operator) -> Fusable | None:
    """Group the components of a sum by type, or return `None` if none is a `Torus` or a `Smooth`."""
    operator, anchored = unanchored(operator)
    members = operator.members if isinstance(operator, Components) else ()
    tori = [member for member in members if type(member) is Torus]
    smooths = [member for member in members if type(member) is Smooth]
    if not (tori or smooths):
        return None
    others = Components(operator.shape, members[len(tori) + len(smooths) :])
    return Fusable(operator.shape, tori, smooths, others, anchored)


class Addends(NamedTuple):
    """The terms that a kernel adds to the field of a torus as it stores the result."""

    #: Smooth components, each with its values at its nodes.
    smooths: tuple[tuple[Smooth, LibraryArray], ...] = ()
    #: Batches of fields on the grid. The output array may be one of them, unless `anchored` is set.
    fields: tuple[LibraryArray, ...] = ()
    #: The mean: a number, a 0-d array, or an array that broadcasts to the shape of a field.
    mean: float | LibraryArray = 0.0
    #: Whether each field's first value is subtracted before the mean is added.
    anchored: bool = False

    def plus(self, fields: LibraryArray) -> Self:
        """Return these addends with one more batch of fields."""
        return self._replace(fields=(*self.fields, fields))

    def shape_and_dtype(self) -> tuple[Shape, Any]:
        """The shape and dtype of the sum. At least one of `smooths` and `fields` must be non-empty."""
        if self.fields:
            return self.fields[0].shape, self.fields[0].dtype
        smooth, values = self.smooths[0]
        return (len(values), *smooth.shape), values.dtype


class FusingBackend(Backend):
    """A back end whose subclass supplies kernels for one torus plus its `Addends`.

    Operators that are not `fusable` use the generic implementation.
    """

    noise_copies = 1

    def fusable(self, operator: Operator) -> Fusable | None:
        """Group the operator's components, or return `None` if this back end's kernels cannot take it."""
        return fusable(operator)

    def shared_noise(self, source: Source, size: int) -> Source:
        """Return noise that several tori will read.

        The kernels regenerate seeded normals faster than they would load them, so a stream is passed on as it
        is. They generate normals in pairs, which requires an even offset.
        """
        return (
            source
            if isinstance(source, Stream) and source.offset % 2 == 0
            else super().shared_noise(source, size)
        )

    def at_nodes(self, smooth: Smooth, source: Source) -> LibraryArray:
        """The values of a smooth component at its nodes."""
        return smooth.at_nodes(self.ops, self.normals(source, smooth.noise_size))

    @abstractmethod
    def draw_torus(self, torus: Torus, source: Source, addends: Addends, out: LibraryArray) -> LibraryArray:
        """Return `torus.apply(source) + addends`, written into `out` unless that is `None`."""

    @abstractmethod
    def covary_torus(
        self, torus: Torus, x: LibraryArray, addends: Addends, out: LibraryArray
    ) -> LibraryArray:
        """Return `torus.covary(x) + addends`, written into `out` unless that is `None`."""

    @abstractmethod
    def adjoint_torus(self, torus: Torus, x: LibraryArray, xi: LibraryArray) -> None:
        """Write `torus.adjoint(x)` into `xi`."""

    @abstractmethod
    def add_up(self, addends: Addends, out: LibraryArray) -> LibraryArray:
        """Return the sum of the addends without any torus, written into `out` unless that is `None`."""

    def apply(
        self, operator: Operator, source: Source, mean: float | LibraryArray = 0.0, out: LibraryArray = None
    ) -> LibraryArray:
        if not (parts := self.fusable(operator)):
            return super().apply(operator, source, mean, out)
        products, smooths = [], []
        for torus in parts.tori:
            products.append(partial(self.draw_torus, torus, source))
            source = source.after(torus.noise_size)
        for smooth in parts.smooths:
            smooths.append((smooth, self.at_nodes(smooth, source)))
            source = source.after(smooth.noise_size)
        fields = (parts.others.apply(self, source),) if parts.others.members else ()
        return self._sum(products, Addends(tuple(smooths), fields, mean, parts.anchored), out)

    def adjoint(self, operator: Operator, x: LibraryArray, out: LibraryArray = None) -> LibraryArray:
        parts = self.fusable(operator)
        if not parts or parts.anchored:
            return super().adjoint(operator, x, out)
        out = self.ops.empty((len(x), operator.noise_size), precision_of(x)) if out is None else out
        members = [*parts.tori, *parts.smooths, *parts.others.members]
        shares: Iterable[LibraryArray] = split_columns(out, (member.noise_size for member in members))
        for member, xi in zip(members, shares):
            if isinstance(member, Torus):
                self.adjoint_torus(member, x, xi)
            else:
                xi[...] = member.adjoint(self, x)
        return out

    def covary(
        self, operator: Operator, x: LibraryArray, onto: LibraryArray = None, out: LibraryArray = None
    ) -> LibraryArray:
        parts = self.fusable(operator)
        if not parts or parts.anchored:
            return super().covary(operator, x, onto, out)
        smooths = tuple((each, self.at_nodes(each, Given(each.adjoint(self, x)))) for each in parts.smooths)
        fields: tuple[LibraryArray, ...] = () if onto is None else (self.ops.asarray(onto),)
        if out is None and fields:
            out = fields[0]
        if parts.others.members:
            fields += (parts.others.covary(self, x),)
        products = [partial(self.covary_torus, torus, x) for torus in parts.tori]
        return self._sum(products, Addends(smooths, fields), out)

    def _sum(self, products: list[Any], addends: Addends, out: LibraryArray) -> LibraryArray:
        """Add up the addends and the fields of all tori.

        `products` has one function `(addends, out) -> fields` per torus. Each adds its field to the running
        sum, and the last also anchors the sum and adds the mean.
        """
        *earlier, last = products or [self.add_up]
        for product in earlier:
            so_far = product(Addends(addends.smooths, addends.fields), None if addends.anchored else out)
            addends = addends._replace(smooths=(), fields=(so_far,))
            out = so_far if out is None and not addends.anchored else out
        return last(addends, out)
