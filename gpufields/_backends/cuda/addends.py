"""What the last kernel of a draw adds to the field on the torus, as it stores the result."""

from typing import NamedTuple

import cupy

from ..._operators.axes import Panels
from ..._operators.smooth import Smooth
from ..._support.arrays import LibraryArray, total
from . import levels
from .launch import NULL
from .ops import CudaOps


class Interpolation(NamedTuple):
    """A smooth part that a kernel still has to interpolate along one axis."""

    panels: Panels
    #: The `levels.transposed_weights` of the panels.
    weights: LibraryArray
    #: Values at the nodes, with the shape of `LastProduct.nodes`.
    nodes: LibraryArray


class Addends(NamedTuple):
    #: Smooth components, each with its values at its nodes.
    smooths: tuple[tuple[Smooth, LibraryArray], ...] = ()
    #: Batches of whole fields. The array for the result may be among them, unless `anchored` is set.
    fields: tuple[LibraryArray, ...] = ()
    #: A number, a 0-d array, or a contiguous array with the shape of a field.
    mean: float | LibraryArray = 0.0
    #: Whether each field's first value is subtracted before the mean is added.
    anchored: bool = False

    @property
    def has_trend(self) -> bool:
        """Whether the mean varies over the grid."""
        return isinstance(self.mean, cupy.ndarray) and self.mean.ndim > 0

    def mean_arguments(self, real: type) -> list[object]:
        """The kernel parameters `trend`, `mean_at` and `mean`, of which one is used."""
        if not isinstance(self.mean, cupy.ndarray):
            return [NULL, NULL, real(self.mean)]
        return [self.mean, NULL, real(0)] if self.has_trend else [NULL, self.mean, real(0)]

    def panels_along(self, axis: int, max_order: int) -> Panels | None:
        """The first smooth part's interpolation along `axis` that has at most `max_order` nodes per panel."""
        candidates = (smooth.maps[axis] for smooth, _ in self.smooths)
        return next((m for m in candidates if isinstance(m, Panels) and m.matrix.shape[1] <= max_order), None)

    def summed(
        self, ops: CudaOps, panels: Panels | None, axis: int
    ) -> tuple[Interpolation | None, LibraryArray | None]:
        """The smooth part that has `panels` along `axis`, and the sum on the grid of all other parts."""
        interpolation, others = None, list(self.fields)
        for smooth, values in self.smooths:
            if interpolation is None and panels is not None and smooth.maps[axis] is panels:
                nodes = smooth.all_but_last_product(ops, values, axis).nodes
                interpolation = Interpolation(panels, levels.transposed_weights(panels), nodes)
            else:
                others.append(smooth.on_grid(ops, values))
        return interpolation, total(others) if others else None
