"""The products of a torus as cuFFT calls, with one kernel before and one after each call."""

import math

import cupy
import numpy as np

from ..._operators.noise.stream import Source, Stream
from ..._operators.torus import Torus, half
from ..._support.arrays import LibraryArray, Shape, total
from ..fusion import Addends
from . import levels
from .launch import NULL, TILE, launch, three_sides, u32, u64
from .noise import BLOCKS_PER_THREAD, row_arguments, seed_arguments, with_unit_stride
from .ops import CudaOps

#: cuFFT's work area as a multiple of the data. Sizes with no prime factor above 7 need about 1; if a
#: library takes more, the draw recovers with smaller chunks.
_WORK_AREA = 1
#: With more nodes per panel, cuBLAS interpolates faster than `finish`, despite its extra pass over the field.
_MAX_ORDER = 32


class AroundCufft:
    """Each method queues its work on the current stream."""

    def __init__(self, ops: CudaOps) -> None:
        self.ops = ops

    def work_values(self, torus: Torus) -> int:
        """The real numbers of temporary memory per field: the spectrum, the torus and cuFFT's work area."""
        return (2 + _WORK_AREA) * torus.noise_size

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
        arguments = [self._spectra_of(x, torus), *_amplitudes(torus), *row_arguments(xi)]
        launch("to_noise", xi.dtype.name, len(xi), torus.noise_size / 2, arguments)

    def covary(self, torus: Torus, x: LibraryArray, addends: Addends, out: LibraryArray) -> None:
        """`out = torus.covary(x) + addends`."""
        spectra = self._spectra_of(x, torus)
        launch("filter", x.dtype.name, len(x), torus.noise_size / 2, [spectra, *_amplitudes(torus)])
        finish(self.ops, self.ops.transforms.irfftn(spectra, torus.torus), addends, out)

    def _spectra_of(self, x: LibraryArray, torus: Torus) -> LibraryArray:
        """The half spectra of fields that are placed in the corner of a torus of zeros."""
        padded = cupy.empty((len(x), *torus.torus), x.dtype)
        arguments = [padded, *three_sides(torus.torus), cupy.ascontiguousarray(x), *three_sides(x.shape[1:])]
        launch("pad", x.dtype.name, len(x), math.prod(torus.torus), arguments)
        return self.ops.transforms.rfftn(padded)


def _spectra_from(source: Source, torus: Torus) -> LibraryArray:
    """The noise times the amplitudes, as half spectra that are Hermitian to the bit."""
    out = cupy.empty((source.count, *half(torus.torus)), np.result_type(source.dtype, 1j))
    if isinstance(source, Stream):
        arguments = [out, *_amplitudes(torus), *seed_arguments(source), u32(source.offset // 2)]
        launch("spectrum", source.dtype, source.count, torus.noise_size / 2 / BLOCKS_PER_THREAD, arguments)
    else:
        arguments = [out, *_amplitudes(torus), *row_arguments(with_unit_stride(source.xi))]
        launch("spectrum_of", source.dtype, source.count, torus.noise_size / 2, arguments)
    return out


def _amplitudes(torus: Torus) -> list[object]:
    amplitude, per_field = amplitude_arguments(torus)
    return [amplitude, *three_sides(torus.torus), u32(torus.folded), per_field]


def amplitude_arguments(torus: Torus) -> list[object]:
    """The amplitudes, and the number of values from one field's to the next: 0 if the fields share them."""
    amplitude = cupy.ascontiguousarray(torus.amplitude)
    return [amplitude, u64(math.prod(amplitude.shape[1:]) if torus.is_per_field else 0)]


def finish(ops: CudaOps, on_torus: LibraryArray | None, addends: Addends, out: LibraryArray) -> None:
    """`out` becomes the sum of the cropped fields on the torus, if there are any, and the addends."""
    n0, n1, n2 = _as_three_axes(out.shape[1:])
    panels = addends.panels_along(0, lambda _, order: order <= _MAX_ORDER) if out.ndim > 2 else None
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
        *_with_strides(on_torus, n2),
        *_with_strides(total(others) if others else None, n2),
        *interpolation,
        *map(u32, (count, width, order)),
        *mean_arguments(addends, out),
        u32(addends.anchored),
    ]
    launch("finish", out.dtype.name, len(out), count * math.ceil(width / TILE) * n1 * n2, arguments)
    ops.on_stage("crop and sum")


def mean_arguments(addends: Addends, out: LibraryArray) -> list[object]:
    """The kernel parameters `trend`, `mean_at` and `mean`, of which one is used."""
    mean, real = addends.mean, out.dtype.type
    if not isinstance(mean, cupy.ndarray):
        return [NULL, NULL, real(mean)]
    if addends.has_trend:
        return [cupy.asarray(cupy.broadcast_to(mean, out.shape[1:]), real, "C"), NULL, real(0)]
    return [NULL, cupy.asarray(mean, real), real(0)]


def _as_three_axes(shape: Shape) -> Shape:
    """Axis 0 stays first. A line is folded into the rows of one tile, of which the last may be short."""
    if len(shape) == 1:
        columns = math.ceil(shape[0] / TILE)
        return math.ceil(shape[0] / columns), 1, columns
    return (shape[0], 1, shape[1]) if len(shape) == 2 else shape


def _with_strides(fields: LibraryArray | None, last_side: int) -> list[object]:
    """The pointer, and the values from one field, one index of axis 0 and one of axis 1 to the next."""
    if fields is None:
        return [NULL] * 4
    fields = with_unit_stride(fields)
    by_field, *within = (stride // fields.itemsize for stride in fields.strides[:-1])
    by_axis_0, by_axis_1 = [*within, 0][:2] if within else (last_side, 0)
    return [fields, u64(by_field), u64(by_axis_0), u64(by_axis_1)]
