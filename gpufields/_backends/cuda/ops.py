"""CuPy's arrays."""

import contextlib
import math
from collections.abc import Callable, Hashable, Iterator
from types import SimpleNamespace

import cupy
import numpy as np

from ..._errors import SizeLimitError
from ..._support.arrays import LibraryArray, Precision, Shape, to_numpy
from ..._support.arrays.fusing import FUSERS
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.stencils import Stencils
from . import cublas, elementwise, graphs, namespace
from .launch import PARCEL, launch, three_sides
from .memory import CudaMemory
from .transforms import CudaTransforms

FUSERS[cupy.ndarray] = elementwise.run

#: Our kernels index within one field in 32 bits.
_MOST_POINTS = 2**32 - 1
# Each operation of CuPy's own would be a module to compile, at a fifth of a second each.
_ROOT_OF_RATIO = cupy.ElementwiseKernel(
    "float64 x, float64 divisor", "T root", "root = x <= 0 ? 0 : sqrt(x / divisor)", "gpufields_root_of_ratio"
)
_NEGATIVE_MOMENT = cupy.ReductionKernel(
    in_params="float64 x, float64 weight, int32 power",
    out_params="float64 moment",
    map_expr="x < 0 ? weight * (power == 0 ? 1 : power == 1 ? -x : x * x) : 0",
    reduce_expr="a + b",
    post_map_expr="moment = a",
    identity="0",
    name="gpufields_negative_moment",
)


def foreign_stream(pointer: int) -> cupy.cuda.Stream:
    """Another library's stream, on the current device."""
    return cupy.cuda.Stream.from_external(SimpleNamespace(__cuda_stream__=lambda: (0, pointer)))


class CudaOps(ArrayOps):
    """CuPy creates arrays on the current device, so all work belongs within `scope`."""

    is_accelerator = True
    left_to_host = 2**21  # under a tenth of a second there, against 30 modules to compile here
    sparse_copies = 0
    memory: CudaMemory
    transforms: CudaTransforms

    def __init__(self, index: int) -> None:
        super().__init__("cupy", namespace.XP, index)
        if not cupy.cuda.runtime.is_hip:  # ROCm has no cuFFT, and keeps CuPy's own transforms
            self.transforms = CudaTransforms(self.xp)
        self.memory = CudaMemory(index, self.identity)
        #: Called with the name of each stage of a draw, once that is queued. `gpufields doctor` times them.
        self.on_stage: Callable[[str], object] = lambda name: None

    @property
    def identity(self) -> Hashable:
        return "cupy", self.device

    def scope(self) -> contextlib.AbstractContextManager[object]:
        graphs.free_destroyed()
        if cupy.cuda.get_current_stream(self.device).is_capturing():
            return self._capturing_scope()
        return cupy.cuda.Device(self.device)

    @contextlib.contextmanager
    def _capturing_scope(self) -> Iterator[None]:
        with cupy.cuda.Device(self.device), graphs.allocating_for_graph():
            graphs.keep(self)  # for the arrays of `constant`
            yield

    def wait(self, x: LibraryArray) -> None:
        x.device.synchronize()

    def settle(self) -> None:
        cupy.cuda.get_current_stream().synchronize()

    def check_points(self, points: int) -> None:
        if points > _MOST_POINTS:
            raise SizeLimitError(
                f"a field on CUDA must have fewer than 2**32 points, not {points}: use a smaller grid"
            )

    def holds(self, x: LibraryArray) -> bool:
        return isinstance(x, cupy.ndarray) and x.device.id == self.device

    def is_one_writeable_block(self, x: LibraryArray) -> bool:
        return bool(x.flags.c_contiguous) and x.data.ptr % x.itemsize == 0

    def default_dtype(self) -> Precision:
        return "float64"

    def widest_dtype(self) -> Precision:
        return "float64"

    def asarray(self, x: LibraryArray, dtype: str | None = None) -> LibraryArray:
        with self.scope():
            if not isinstance(x, cupy.ndarray):
                x = np.asarray(to_numpy(x), dtype, order="C")
                if x.itemsize % 4 == 0 and graphs.is_capturing():
                    return _as_arguments(x)
            elif x.device.id != self.device:
                x = x.copy()  # unlike a kernel, this needs no peer access
            return cupy.asarray(x, dtype, order="C")

    def arange(self, start: int, stop: int, dtype: str) -> LibraryArray:
        return cupy.arange(start, stop, dtype=dtype)

    def zeros(self, shape: Shape, dtype: str) -> LibraryArray:
        return cupy.zeros(shape, dtype)

    def empty(self, shape: Shape, dtype: str) -> LibraryArray:
        return cupy.empty(shape, dtype)

    def add(self, a: LibraryArray, b: LibraryArray, out: LibraryArray) -> LibraryArray:
        return cupy.add(a, b, out=out)

    def add_at(self, rows: LibraryArray, index: LibraryArray, values: LibraryArray) -> LibraryArray:
        rows, index, values = map(cupy.ascontiguousarray, (rows, index, values))
        if index.size:
            row_size, count = np.uint64(rows.shape[1]), np.uint32(index.size)
            is_wide = np.uint32(index.itemsize == 8)
            launch(
                "add_at",
                rows.dtype.name,
                len(rows),
                index.size,
                [rows, row_size, index, is_wide, values, count],
            )
        return rows

    def sparse_times(self, index: LibraryArray, weights: LibraryArray, x: LibraryArray) -> LibraryArray:
        product = cupy.empty((len(x), len(index)), x.dtype)
        _launch_by_row(
            "sparse_times", product, [cupy.ascontiguousarray(x), np.uint64(x.shape[1])], index, weights
        )
        return product

    def sparse_add(
        self, rows: LibraryArray, index: LibraryArray, weights: LibraryArray, y: LibraryArray
    ) -> LibraryArray:
        _launch_by_row(
            "sparse_add", cupy.ascontiguousarray(y), [rows, np.uint64(rows.shape[1])], index, weights
        )
        return rows

    def sparse_gram(
        self, index: LibraryArray, weights: LibraryArray, x: LibraryArray
    ) -> tuple[LibraryArray, LibraryArray]:
        product, back = cupy.empty(x.shape, x.dtype), cupy.zeros(x.shape, x.dtype)
        _launch_by_row("sparse_gram", product, [back, cupy.ascontiguousarray(x)], index, weights)
        return product, back

    def read_stencils(self, stencils: Stencils, lattices: LibraryArray) -> LibraryArray:
        values = cupy.empty((len(lattices), len(stencils.first)), lattices.dtype)
        _launch_by_box("read_stencils", values, cupy.ascontiguousarray(lattices), stencils)
        return values

    def add_stencils(self, lattices: LibraryArray, stencils: Stencils, values: LibraryArray) -> LibraryArray:
        _launch_by_box("add_stencils", cupy.ascontiguousarray(values), lattices, stencils)
        return lattices

    def box_index(
        self, corners: LibraryArray, box: Shape, shape: Shape, torus: Shape
    ) -> tuple[LibraryArray, LibraryArray]:
        count = len(corners) * math.prod(box)
        if len(box) > 3 or corners.dtype != np.int32 or not 0 < count <= _MOST_POINTS:
            return super().box_index(corners, box, shape, torus)
        index, is_covered = cupy.empty(count, "int32"), cupy.empty(count, bool)
        arguments = [
            index,
            is_covered,
            cupy.ascontiguousarray(corners),
            np.uint32(len(box)),
            np.uint32(count),
        ]
        launch(
            "box_index",
            "float32",
            1,
            count,
            arguments + three_sides(box) + three_sides(shape) + three_sides(torus),
        )
        return index, None if shape == torus else is_covered

    def matmul(self, a: LibraryArray, b: LibraryArray) -> LibraryArray:
        return cublas.matmul(a, b)

    def root_of_ratio(self, x: LibraryArray, divisor: LibraryArray, dtype: Precision) -> LibraryArray:
        return _ROOT_OF_RATIO(x, divisor, cupy.empty(x.shape, dtype))

    def negative_moment(self, x: LibraryArray, weights: LibraryArray, power: int) -> LibraryArray:
        return _NEGATIVE_MOMENT(x, weights, np.int32(power), axis=-1)

    def special(self, name: str, *arrays: LibraryArray) -> LibraryArray:
        import cupyx.scipy.special

        return getattr(cupyx.scipy.special, name)(*arrays)


def _launch_by_row(
    name: str, by_row: LibraryArray, others: list[object], index: LibraryArray, weights: LibraryArray
) -> None:
    matrix = [index, np.uint32(index.itemsize == 8), weights, *map(np.uint32, index.shape)]
    launch(name, by_row.dtype.name, len(by_row), len(index), [by_row, *others, *matrix])


def _launch_by_box(name: str, values: LibraryArray, lattices: LibraryArray, stencils: Stencils) -> None:
    first, weights, shape = stencils
    boxes = [first, np.uint32(first.itemsize == 8), weights, np.uint32(len(first)), np.uint32(len(shape))]
    launch(name, values.dtype.name, len(values), len(first), [values, lattices, *boxes, *three_sides(shape)])


def _as_arguments(x: np.ndarray) -> LibraryArray:
    """An upload that a graph can hold."""
    out, words = cupy.empty(x.shape, x.dtype), x.reshape(-1).view(np.uint32)
    for first in range(0, len(words), PARCEL):
        some, parcel = words[first : first + PARCEL], np.zeros(1, [("words", np.uint32, PARCEL)])
        parcel["words"][0, : len(some)] = some
        address = np.uint64(out.data.ptr + first * words.itemsize)
        launch("unpack", "float32", 1, len(some), [address, np.uint32(len(some)), parcel])
    return out
