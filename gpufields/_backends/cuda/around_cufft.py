"""Circulant embedding with cuFFT: each transform has one of our kernels before it and one after it.

The kernels are in draw.cu and products.cu. The folder `fused` has an alternative that does not use cuFFT.
"""

import math

import cupy

from ..._operators.noise.stream import Stream
from ..._operators.torus import Torus, half
from ..._support.arrays import LibraryArray, Shape
from ..fusion import Addends
from . import cufft, levels
from .launch import NULL, TILE_ROWS, launch, three_sides, u32, u64
from .noise import BLOCKS_PER_THREAD, row_arguments, seed_arguments, with_unit_stride
from .ops import CudaOps
from .products import Product, mean_arguments, panels_along, summands

#: The assumed size of cuFFT's work area, as a multiple of the data. Sizes with no prime factor above 7 need
#: about 1. If cuFFT needs more and memory runs out, the draw is retried with fewer fields at a time.
_WORK_AREA_RATIO = 1
#: The most nodes per interpolation interval ("panel") that the `finish` kernel handles. With more, cuBLAS
#: interpolates faster, despite its extra pass over the field.
_MAX_NODES_PER_PANEL = 32


def work_values(torus: Torus) -> int:
    """The temporary memory per field, in real numbers: spectrum, periodic field and cuFFT's work area."""
    return (2 + _WORK_AREA_RATIO) * torus.noise_size


def run(ops: CudaOps, product: Product) -> None:
    """Queue the product on the current stream. Spectra are made exactly Hermitian, as cuFFT requires."""
    kind, torus, x, addends, out = product
    dtype, count, frequencies = out.dtype.name, len(out), torus.noise_size / 2
    ops.transforms.check_size((count, *torus.torus))
    spectra = cupy.empty((count, *half(torus.torus)), out.dtype.char.upper())
    amplitude, field_stride = product.amplitude_arguments
    arguments = [spectra, amplitude, *three_sides(torus.torus), u32(torus.folded), field_stride]
    if isinstance(x, Stream):
        launch("spectrum", dtype, count, frequencies / BLOCKS_PER_THREAD, arguments + seed_arguments(x))
    elif kind == "apply":
        launch("spectrum_of", dtype, count, frequencies, arguments + row_arguments(with_unit_stride(x)))
    else:
        cufft.execute(_padded(x, torus.torus), spectra, torus.torus)
    if kind == "adjoint":
        launch("to_noise", dtype, count, frequencies, arguments + row_arguments(out))
        return
    if kind == "covary":
        launch("filter", dtype, count, frequencies, arguments)
    ops.on_stage("noise")
    on_torus = cupy.empty((count, *torus.torus), dtype)
    cufft.execute(spectra, on_torus, torus.torus)
    del spectra, arguments
    ops.on_stage("cuFFT")
    finish(ops, on_torus, addends, out)


def _padded(x: LibraryArray, torus: Shape) -> LibraryArray:
    """Pad the fields `x` with zeros to the size of the torus."""
    padded = cupy.empty((len(x), *torus), x.dtype)
    arguments = [padded, *three_sides(torus), cupy.ascontiguousarray(x), *three_sides(x.shape[1:])]
    launch("pad", x.dtype.name, len(x), math.prod(torus), arguments)
    return padded


def finish(ops: CudaOps, on_torus: LibraryArray | None, addends: Addends, out: LibraryArray) -> None:
    """Crop the periodic fields `on_torus`, add the addends, and write the sum into `out`.

    If `on_torus` is `None`, only the addends are summed. The kernel also interpolates one smooth component
    along axis 0, from `order` nodes to `width` points on each of `count` panels.
    """
    n0, n1, n2 = _three_axis_shape(out.shape[1:])
    panels = panels_along(addends, 0, _MAX_NODES_PER_PANEL) if out.ndim > 2 else None
    nodes, others = summands(ops, addends, panels, 0)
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
        *_strided_arguments(others, n2),
        *interpolation,
        *map(u32, (count, width, order)),
        *mean_arguments(addends, out),
        u32(addends.anchored),
    ]
    launch("finish", out.dtype.name, len(out), count * math.ceil(width / TILE_ROWS) * n1 * n2, arguments)
    ops.on_stage("crop and sum")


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
