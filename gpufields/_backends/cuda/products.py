"""A product with a circulant embedding, and the kernel arguments that both FFT engines derive from it.

A `Torus` is the operator `A` that scales complex noise by amplitudes (scaled square roots of the
eigenvalues), applies a real inverse FFT on a periodic grid, and crops the result. The engines that compute
its products are `around_cufft.py` and `fused/`. Each has the functions `work_values` and `run`.
"""

import math
from typing import Literal, NamedTuple

import cupy

from ..._operators.axes import Panels, apply_maps
from ..._operators.torus import Torus
from ..._support.arrays import LibraryArray, total
from ..._support.arrays.ops import ArrayOps
from ..fusion import Addends
from .launch import NULL, u64


class Product(NamedTuple):
    """The assignment `out = M x + addends`, for a matrix `M` made from the torus's operator `A`."""

    #: `M` is `A` for "apply", `Aᵀ` for "adjoint" and `A Aᵀ` for "covary".
    kind: Literal["apply", "adjoint", "covary"]
    torus: Torus
    #: A batch of fields; or for "apply", rows of noise or the `Stream` that generates them.
    x: LibraryArray
    #: The other terms of the field, such as its mean, which the last kernel adds. An adjoint has none.
    addends: Addends
    out: LibraryArray

    @property
    def amplitude_arguments(self) -> list[object]:
        """The amplitudes, and their stride in elements between fields, which is 0 if all share them."""
        amplitude = cupy.ascontiguousarray(self.torus.amplitude)
        return [amplitude, u64(math.prod(amplitude.shape[1:]) if self.torus.is_per_field else 0)]


def panels_along(addends: Addends, axis: int, max_nodes: int) -> Panels | None:
    """Find the first smooth component's interpolation along `axis` that a kernel can do, if any.

    Interpolation divides an axis into equal intervals ("panels"), each with its own nodes. The kernel accepts
    up to `max_nodes` per panel.
    """
    maps = (smooth.maps[axis] for smooth, _ in addends.smooths)
    return next((m for m in maps if isinstance(m, Panels) and m.matrix.shape[1] <= max_nodes), None)


def summands(ops: ArrayOps, addends: Addends, panels: Panels | None, axis: int) -> tuple[LibraryArray, ...]:
    """Evaluate the addends, apart from the mean, into the two arrays that a kernel reads, or `None`.

    The first is the smooth component that uses `panels`, interpolated along every axis except `axis`, which
    is left to the kernel. The second is the sum of all other terms, on the grid.
    """
    nodes, others = None, list(addends.fields)
    for smooth, values in addends.smooths:
        if nodes is None and panels is not None and smooth.maps[axis] is panels:
            nodes = apply_maps(ops, (*smooth.maps[:axis], None, *smooth.maps[axis + 1 :]), values)
        else:
            others.append(smooth.on_grid(ops, values))
    return nodes, total(others) if others else None


def mean_arguments(addends: Addends, out: LibraryArray) -> list[object]:
    """The kernel arguments `trend` (an array), `mean_at` (a device scalar) and `mean` (a host scalar).

    One of them holds the mean, and the other two are null or zero.
    """
    mean, real = addends.mean, out.dtype.type
    if not isinstance(mean, cupy.ndarray):
        return [NULL, NULL, real(mean)]
    if mean.ndim:
        return [cupy.asarray(cupy.broadcast_to(mean, out.shape[1:]), real, "C"), NULL, real(0)]
    return [NULL, cupy.asarray(mean, real), real(0)]
