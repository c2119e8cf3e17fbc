"""Circulant embedding with cuFFT: each transform has one of our kernels before it and one after it.

A `Torus` is the operator `A` that scales complex noise by amplitudes (scaled square roots of the
eigenvalues), applies a real inverse FFT on a periodic grid, and crops the result. This module computes
`A xi`, `Aᵀ x` and `A Aᵀ x` with the kernels in draw.cu and products.cu. `Addends` are the other terms of the
field, such as its mean, which the last kernel adds. The folder `fused` has an alternative that does not use
cuFFT.
"""

import math

import cupy
import numpy as np

from ..._operators.noise.stream import Source, Stream
from ..._operators.torus import Torus, half
from ..._support.arrays import LibraryArray, Shape, total
from ..fusion import Addends
from . import levels
from .launch import NULL, TILE_ROWS, launch, three_sides, u32, u64
from .noise import BLOCKS_PER_THREAD, row_arguments, seed_arguments, with_unit_stride
from .ops import CudaOps

#: The assumed size of cuFFT's work area, as a multiple of the data. Sizes with no prime factor above 7 need
#: about 1. If cuFFT needs more and memory runs out, the draw is retried with fewer fields at a time.
_WORK_AREA_RATIO = 1
#: The most nodes per interpolation interval ("panel") that the `finish` kernel handles. With more, cuBLAS
#: interpolates faster, despite its extra pass over the field.
_MAX_NODES_PER_PANEL = 32


class AroundCufft:
    """The three products of a torus, computed with cuFFT. Each method queues work on the current stream."""

    def __init__(self, ops: CudaOps) -> None:
        self.ops = ops

    def work_values(self, torus: Torus) -> int:
        """The temporary memory per field, in real numbers: spectrum, periodic field and cuFFT's work area."""
        return (2 + _WORK_AREA_RATIO) * torus.noise_size

    def draw(self, torus: Torus, source: Source, addends: Addends, out: LibraryArray) -> None:
        """`out = torus.apply(source) + addends`."""
        spectra = _spectra_from(source, torus)
        self.ops.on_stage("noise")
        on_torus = self.ops.transforms.irfftn(spectra, torus.torus)
        del spectra
        self.ops.on_stage("cuFFT")
        finish(self.ops, on_torus, addends, out)

    def adjoint(self, torus: Torus, x: LibraryArray, xi: LibraryArray) -> None:
        """`xi = torus.adjoint(x)`."""
        arguments = [self._spectra_of(x, torus), *_spectrum_arguments(torus), *row_arguments(xi)]
        launch("to_noise", xi.dtype.name, len(xi), torus.noise_size / 2, arguments)

    def covary(self, torus: Torus, x: LibraryArray, addends: Addends, out: LibraryArray) -> None:
        """`out = torus.covary(x) + addends`."""
        spectra = self._spectra_of(x, torus)
        launch("filter", x.dtype.name, len(x), torus.noise_size / 2, [spectra, *_spectrum_arguments(torus)])
        finish(self.ops, self.ops.transforms.irfftn(spectra, torus.torus), addends, out)

    def _spectra_of(self, x: LibraryArray, torus: Torus) -> LibraryArray:
        """Pad the fields `x` with zeros to the size of the torus, and return their real FFTs."""
        padded = cupy.empty((len(x), *torus.torus), x.dtype)
        arguments = [padded, *three_sides(torus.torus), cupy.ascontiguousarray(x), *three_sides(x.shape[1:])]
        launch("pad", x.dtype.name, len(x), math.prod(torus.torus), arguments)
        return self.ops.transforms.rfftn(padded)


def _spectra_from(source: Source, torus: Torus) -> LibraryArray:
    """Multiply the noise by the amplitudes. The half spectra are exactly Hermitian, as cuFFT requires."""
    out = cupy.empty((source.count, *half(torus.torus)), np.result_type(source.dtype, 1j))
    if isinstance(source, Stream):
        arguments = [out, *_spectrum_arguments(torus), *seed_arguments(source), u32(source.offset // 2)]
        launch("spectrum", source.dtype, source.count, torus.noise_size / 2 / BLOCKS_PER_THREAD, arguments)
    else:
        arguments = [out, *_spectrum_arguments(torus), *row_arguments(with_unit_stride(source.xi))]
        launch("spectrum_of", source.dtype, source.count, torus.noise_size / 2, arguments)
    return out


def _spectrum_arguments(torus: Torus) -> list[object]:
    """The kernel arguments `amplitude, m0, m1, m2, folded, stride`."""
    amplitude, field_stride = amplitude_arguments(torus)
    return [amplitude, *three_sides(torus.torus), u32(torus.folded), field_stride]


def amplitude_arguments(torus: Torus) -> list[object]:
    """The amplitudes, and their stride in elements between fields, which is 0 if all fields share them."""
    amplitude = cupy.ascontiguousarray(torus.amplitude)
    return [amplitude, u64(math.prod(amplitude.shape[1:]) if torus.is_per_field else 0)]


def finish(ops: CudaOps, on_torus: LibraryArray | None, addends: Addends, out: LibraryArray) -> None:
    """Crop the periodic fields `on_torus`, add the addends, and write the sum into `out`.

    If `on_torus` is `None`, only the addends are summed. The kernel also interpolates one smooth component
    along axis 0, from `order` nodes to `width` points on each of `count` panels.
    """
    n0, n1, n2 = _three_axis_shape(out.shape[1:])
    panels = addends.panels_along(0, lambda _, order: order <= _MAX_NODES_PER_PANEL) if out.ndim > 2 else None
    nodes, others = addends.summands(ops, panels, 0)
    if panels is None:
        count, width, order = 1, n0, 0
        interpolation = [NULL] * 3
    else:
        (width, order), count = panels.matrix.shape, panels.count
        nodes = with_unit_stride(cupy.reshape(nodes, (-1, n1 * n2)))
        interpolation = [*row_arguments(nodes), levels.transposed_weights(panels)]
    arguments = [
        out,
        *map(u32, (math.prod(out.shape[1:]), n0, n1, n2)),
        *_strided_arguments(on_torus, n2),
        *_strided_arguments(total(others) if others else None, n2),
        *interpolation,
        *map(u32, (count, width, order)),
        *mean_arguments(addends, out),
        u32(addends.anchored),
    ]
    launch("finish", out.dtype.name, len(out), count * math.ceil(width / TILE_ROWS) * n1 * n2, arguments)
    ops.on_stage("crop and sum")


def mean_arguments(addends: Addends, out: LibraryArray) -> list[object]:
    """The kernel arguments `trend` (an array), `mean_at` (a device scalar) and `mean` (a host scalar).

    One of them holds the mean, and the other two are null or zero.
    """
    mean, real = addends.mean, out.dtype.type
    if not isinstance(mean, cupy.ndarray):
        return [NULL, NULL, real(mean)]
    if addends.has_trend:
        return [cupy.asarray(cupy.broadcast_to(mean, out.shape[1:]), real, "C"), NULL, real(0)]
    return [NULL, cupy.asarray(mean, real), real(0)]


def _three_axis_shape(shape: Shape) -> Shape:
    """The grid's shape as `(n0, n1, n2)` for the `finish` kernel, whose threads each run along axis 0.

    A 1-D grid is reshaped to at most `TILE_ROWS` rows, of which the last may be incomplete.
    """
    if len(shape) == 1:
        columns = math.ceil(shape[0] / TILE_ROWS)
        return math.ceil(shape[0] / columns), 1, columns
    return (shape[0], 1, shape[1]) if len(shape) == 2 else shape


def _strided_arguments(fields: LibraryArray | None, last_side: int) -> list[object]:
    """The kernel arguments for a batch: its pointer, and its element strides by field, axis 0 and axis 1.

    `last_side` is the row length into which 1-D fields are reshaped.
    """
    if fields is None:
        return [NULL] * 4
    fields = with_unit_stride(fields)
    by_field, *within = (stride // fields.itemsize for stride in fields.strides[:-1])
    by_axis_0, by_axis_1 = [*within, 0][:2] if within else (last_side, 0)
    return [fields, u64(by_field), u64(by_axis_0), u64(by_axis_1)]
