"""The kernels that run before and after a cuFFT call."""

import math
from typing import NamedTuple

import cupy
import numpy as np

from ..._arrays import LibraryArray, Shape
from ..._noise.stream import Source, Stream
from ..._operators.smooth import LastProduct
from ..._operators.torus import Torus, half
from .launch import NULL, TILE, launch, three_sides, u32, u64
from .noise import BLOCKS_PER_THREAD, seed_arguments


def spectrum(torus: Torus, source: Source) -> LibraryArray:
    """The noise times the amplitudes, as half spectra that are Hermitian to the bit."""
    out = cupy.empty((source.count, *half(torus.torus)), np.result_type(source.dtype, 1j))
    if isinstance(source, Stream):
        arguments = [out, *_amplitudes(torus), *seed_arguments(source), u32(source.offset // 2)]
        launch("spectrum", source.dtype, source.count, torus.noise_size / 2 / BLOCKS_PER_THREAD, arguments)
    else:
        arguments = [out, *_amplitudes(torus), *_rows(_with_unit_stride(source.xi))]
        launch("spectrum_of", source.dtype, source.count, torus.noise_size / 2, arguments)
    return out


def to_noise(spectra: LibraryArray, torus: Torus, xi: LibraryArray) -> None:
    """The transpose of `spectrum`, into the first columns of `xi`."""
    launch(
        "to_noise", xi.dtype.name, len(xi), torus.noise_size / 2, [spectra, *_amplitudes(torus), *_rows(xi)]
    )


def padded(fields: LibraryArray, torus: Shape) -> LibraryArray:
    """The fields in the corner of a torus of zeros."""
    out = cupy.empty((len(fields), *torus), fields.dtype)
    arguments = [out, *three_sides(torus), cupy.ascontiguousarray(fields), *three_sides(fields.shape[1:])]
    launch("pad", fields.dtype.name, len(out), math.prod(torus), arguments)
    return out


def filter_spectra(spectra: LibraryArray, torus: Torus) -> None:
    """Multiply half spectra by the eigenvalues in place, and leave them Hermitian to the bit."""
    launch(
        "filter",
        torus.amplitude.dtype.name,
        len(spectra),
        torus.noise_size / 2,
        [spectra, *_amplitudes(torus)],
    )


def _amplitudes(torus: Torus) -> list[object]:
    amplitude = cupy.ascontiguousarray(torus.amplitude)
    by_field = math.prod(amplitude.shape[1:]) if torus.is_per_field else 0
    return [amplitude, *three_sides(torus.torus), u32(torus.folded), u64(by_field)]


def _rows(matrix: LibraryArray) -> list[object]:
    """The pointer, and the values from one row to the next. A step back wraps, as the kernel's sum does."""
    return [matrix, u64(matrix.strides[0] // matrix.itemsize % 2**64)]


def weights_by_tile(matrix: np.ndarray) -> np.ndarray:
    """A panel's interpolation matrix as `finish` reads it: by tile, node and row."""
    whole_tiles = np.pad(matrix, ((0, -len(matrix) % TILE), (0, 0)))
    return whole_tiles.reshape(-1, TILE, matrix.shape[1]).swapaxes(1, 2)


class Interpolation(NamedTuple):
    """A smooth part that `finish` brings to the grid along axis 0."""

    product: LastProduct
    #: Its `weights_by_tile`, on the device.
    weights: LibraryArray


def finish(
    on_torus: LibraryArray | None,
    others: LibraryArray | None,
    smooth: Interpolation | None,
    out: LibraryArray,
    mean: float | LibraryArray = 0.0,
    anchored: bool = False,
) -> None:
    """`out` becomes the sum of the cropped torus, `others` and `smooth`; perhaps anchored; plus the mean."""
    n0, n1, n2 = _as_three_axes(out.shape[1:])
    if smooth is None:
        panels, width, order = 1, n0, 0
        interpolation = [NULL] * 3
    else:
        (width, order), panels = smooth.product.weights.shape, smooth.product.nodes.shape[1]
        nodes = _with_unit_stride(cupy.reshape(smooth.product.nodes, (-1, n1 * n2)))
        interpolation = [nodes, u64(nodes.strides[0] // nodes.itemsize), smooth.weights]
    real = out.dtype.type
    trend_and_constant = [mean, real(0)] if isinstance(mean, cupy.ndarray) else [NULL, real(mean)]

    arguments = [
        out,
        *map(u32, (math.prod(out.shape[1:]), n0, n1, n2)),
        *_with_strides(on_torus, n2),
        *_with_strides(others, n2),
    ]
    arguments += [*interpolation, u32(panels), u32(width), u32(order), *trend_and_constant, u32(anchored)]
    tiles = panels * math.ceil(width / TILE)
    launch("finish", out.dtype.name, len(out), tiles * n1 * n2, arguments)


def _as_three_axes(shape: Shape) -> Shape:
    """Axis 0 stays first. A line is folded into the rows of one tile, of which the last may be short."""
    if len(shape) == 1:
        columns = math.ceil(shape[0] / TILE)
        return math.ceil(shape[0] / columns), 1, columns
    return (shape[0], 1, shape[1]) if len(shape) == 2 else shape


def _with_strides(fields: LibraryArray, last_side: int) -> list[object]:
    """The pointer, and the values from one field, one index of axis 0 and one of axis 1 to the next."""
    if fields is None:
        return [NULL] * 4
    fields = _with_unit_stride(fields)
    by_field, *within = (stride // fields.itemsize for stride in fields.strides[:-1])
    by_axis_0, by_axis_1 = [*within, 0][:2] if within else (last_side, 0)
    return [fields, u64(by_field), u64(by_axis_0), u64(by_axis_1)]


def _with_unit_stride(x: LibraryArray) -> LibraryArray:
    return x if x.strides[-1] == x.itemsize else cupy.ascontiguousarray(x)
