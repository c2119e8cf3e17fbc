"""The products of a torus as cuFFT calls, with one kernel before and one after each call."""

import math
from collections.abc import Iterator

import cupy
import numpy as np

from ..._operators.noise.stream import Source, Stream
from ..._operators.torus import Torus, half
from ..._support.arrays import LibraryArray, Shape
from .addends import Addends
from .launch import NULL, TILE, launch, three_sides, u32, u64
from .noise import BLOCKS_PER_THREAD, row_arguments, seed_arguments, with_unit_stride
from .ops import CudaOps

#: cuFFT's work area as a multiple of the data. Sizes with no prime factor above 7 need about 1; if a
#: library takes more, the draw recovers with smaller chunks.
_WORK_AREA = 1
#: With more nodes per panel, cuBLAS interpolates faster than `finish`, despite its extra pass over the field.
_MAX_ORDER = 32


class AroundCufft:
    """Each method queues its work, and those that are generators name each stage once it is queued."""

    def __init__(self, ops: CudaOps) -> None:
        self.ops = ops

    def work_values(self, torus: Torus) -> int:
        """The real numbers of temporary memory per field: the spectrum, the torus and cuFFT's work area."""
        return (2 + _WORK_AREA) * torus.noise_size

    def draw(self, torus: Torus, source: Source, addends: Addends, out: LibraryArray) -> Iterator[str]:
        """`out = torus.apply(source) + addends`."""
        spectra = _spectra_from(source, torus)
        yield "noise"
        on_torus = self.ops.transforms.irfftn(spectra, torus.torus)
        del spectra
        yield "cuFFT"
        finish(self.ops, on_torus, addends, out)
        yield "crop and sum"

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
    smooth, others = addends.summed(ops, addends.panels_along(0, _MAX_ORDER) if out.ndim > 2 else None, 0)
    if smooth is None:
        panels, width, order = 1, n0, 0
        interpolation = [NULL] * 3
    else:
        (width, order), panels = smooth.panels.matrix.shape, smooth.panels.count
        nodes = with_unit_stride(cupy.reshape(smooth.nodes, (-1, n1 * n2)))
        interpolation = [nodes, u64(nodes.strides[0] // nodes.itemsize), smooth.weights]
    arguments = [
        out,
        *map(u32, (math.prod(out.shape[1:]), n0, n1, n2)),
        *_with_strides(on_torus, n2),
        *_with_strides(others, n2),
        *interpolation,
        *map(u32, (panels, width, order)),
        *addends.mean_arguments(out.dtype.type),
        u32(addends.anchored),
    ]
    launch("finish", out.dtype.name, len(out), panels * math.ceil(width / TILE) * n1 * n2, arguments)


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
