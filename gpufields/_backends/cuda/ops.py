"""The array operations of `ArrayOps` for CuPy, many of them as our own kernels.

`ArrayOps` documents what each method computes. The kernels are in the .cu files of this folder.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from types import SimpleNamespace

import cupy
import numpy as np

from ..._errors import SizeLimitError
from ..._support import forcing
from ..._support.arrays import LibraryArray, Shape, to_numpy
from ..._support.arrays.functions import FUSERS
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.stencils import Stencils
from . import cublas, elementwise, graphs, namespace
from .cufft import CudaTransforms
from .launch import WORDS_PER_UPLOAD, launch, three_sides, u32, u64
from .memory import CudaMemory

# Run `@elementwise` functions of CuPy arrays as single kernels.
FUSERS[cupy.ndarray] = elementwise.run

#: The most points per field, since our kernels index within a field in 32 bits.
_MAX_POINTS = 2**32 - 1
# The sum of `weight * |x|**power` over negative `x`, as one kernel. Written with array operations, it would
# compile a CuPy module per operation, at 0.2 s each.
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
    """Wrap the handle of another library's CUDA stream, on the current device, as a CuPy stream."""
    return cupy.cuda.Stream.from_external(SimpleNamespace(__cuda_stream__=lambda: (0, pointer)))


class CudaOps(ArrayOps):
    """Array operations on CUDA device `index`.

    CuPy creates arrays on the current device, so call these methods inside `with ops.scope()`.
    """

    is_accelerator = True
    sparse_copies = 0
    memory: CudaMemory

    def __init__(self, index: int) -> None:
        super().__init__("cupy", namespace.XP, index)
        self._placement = {}
        if not cupy.cuda.runtime.is_hip:  # ROCm has no cuFFT, and keeps CuPy's own transforms
            self.transforms = CudaTransforms(self.xp)
        self.memory = CudaMemory(index, self.identity)
        #: A hook that receives the name of each stage of a draw once it is queued. `gpufields doctor` times
        #: them.
        self.on_stage: Callable[[str], object] = lambda name: None

    @property
    def left_to_host(self) -> int:
        """Up to this many covariance values are evaluated on the host during set-up.

        They take under 0.1 s there, whereas the GPU would first have to compile about 30 modules.
        """
        return forcing.current().max_host_covariances or 2**21

    def scope(self) -> contextlib.AbstractContextManager[object]:
        graphs.free_destroyed()
        if cupy.cuda.get_current_stream(self.device).is_capturing():
            return self._capturing_scope()
        return cupy.cuda.Device(self.device)

    @contextlib.contextmanager
    def _capturing_scope(self) -> Iterator[None]:
        """Select the device, and allocate from the memory of the CUDA graph that is being captured."""
        with cupy.cuda.Device(self.device), graphs.allocating_for_graph():
            graphs.keep(self)  # the graph may read the arrays that `constant` has cached
            yield

    def wait(self, x: LibraryArray) -> None:
        x.device.synchronize()

    def settle(self) -> None:
        cupy.cuda.get_current_stream().synchronize()

    def check_points(self, points: int) -> None:
        if points > _MAX_POINTS:
            raise SizeLimitError(
                f"a field on CUDA must have fewer than 2**32 points, not {points}: use a smaller grid"
            )

    def holds(self, x: LibraryArray) -> bool:
        return isinstance(x, cupy.ndarray) and x.device.id == self.device

    def is_one_writeable_block(self, x: LibraryArray) -> bool:
        return bool(x.flags.c_contiguous) and x.data.ptr % x.itemsize == 0

    def asarray(self, x: LibraryArray, dtype: str | None = None) -> LibraryArray:
        with self.scope():
            if not isinstance(x, cupy.ndarray):
                x = np.asarray(to_numpy(x), dtype, order="C")
                if x.itemsize % 4 == 0 and graphs.is_capturing():
                    return _upload_as_kernel_arguments(x)
            elif x.device.id != self.device:
                x = x.copy()  # unlike a kernel, this needs no peer access
            return cupy.asarray(x, dtype, order="C")

    def add(self, a: LibraryArray, b: LibraryArray, out: LibraryArray) -> LibraryArray:
        return cupy.add(a, b, out=out)

    def add_at(self, rows: LibraryArray, index: LibraryArray, values: LibraryArray) -> LibraryArray:
        rows, index, values = map(cupy.ascontiguousarray, (rows, index, values))
        if index.size:
            arguments = [rows, u64(rows.shape[1]), *_index_arguments(index), values, u32(index.size)]
            launch("add_at", rows.dtype.name, len(rows), index.size, arguments)
        return rows

    def mix(self, matrices: LibraryArray, x: LibraryArray) -> LibraryArray:
        (inputs, outputs, frequencies), parts = matrices.shape, x.shape[3]
        if frequencies * parts > _MAX_POINTS or matrices.strides[2] != matrices.itemsize:
            return super().mix(matrices, x)
        out = cupy.empty((len(x), outputs, frequencies, parts), x.dtype)
        strides = (u64(stride // matrices.itemsize) for stride in matrices.strides[:2])
        sizes = map(u32, (inputs, outputs, frequencies * parts, parts))
        arguments = [out, matrices, *strides, cupy.ascontiguousarray(x), *sizes]
        launch("mix", x.dtype.name, len(x), frequencies * parts, arguments)
        return out

    def sparse_times(self, index: LibraryArray, weights: LibraryArray, x: LibraryArray) -> LibraryArray:
        product = cupy.empty((len(x), len(index)), x.dtype)
        _launch_sparse("sparse_times", product, [cupy.ascontiguousarray(x), u64(x.shape[1])], index, weights)
        return product

    def sparse_add(
        self, rows: LibraryArray, index: LibraryArray, weights: LibraryArray, y: LibraryArray
    ) -> LibraryArray:
        _launch_sparse("sparse_add", cupy.ascontiguousarray(y), [rows, u64(rows.shape[1])], index, weights)
        return rows

    def sparse_gram(self, index: LibraryArray, weights: LibraryArray, x: LibraryArray) -> LibraryArray:
        back = cupy.zeros(x.shape, x.dtype)
        _launch_sparse("sparse_gram", back, [cupy.ascontiguousarray(x)], index, weights)
        return back

    def read_stencils(self, stencils: Stencils, lattices: LibraryArray) -> LibraryArray:
        if len(stencils.lattice) > 3:
            return super().read_stencils(stencils, lattices)
        values = cupy.empty((len(lattices), len(stencils.first)), lattices.dtype)
        _launch_stencils("read_stencils", values, cupy.ascontiguousarray(lattices), stencils)
        return values

    def add_stencils(self, lattices: LibraryArray, stencils: Stencils, values: LibraryArray) -> LibraryArray:
        if len(stencils.lattice) > 3:
            return super().add_stencils(lattices, stencils, values)
        _launch_stencils("add_stencils", cupy.ascontiguousarray(values), lattices, stencils)
        return lattices

    def box_index(
        self, corners: LibraryArray, box: Shape, shape: Shape, torus: Shape
    ) -> tuple[LibraryArray, LibraryArray]:
        count = len(corners) * math.prod(box)
        if len(box) > 3 or corners.dtype != np.int32 or not 0 < count <= _MAX_POINTS:
            return super().box_index(corners, box, shape, torus)
        index, is_covered = cupy.empty(count, "int32"), cupy.empty(count, bool)
        arguments = [index, is_covered, cupy.ascontiguousarray(corners), u32(len(box)), u32(count)]
        sides = three_sides(box) + three_sides(shape) + three_sides(torus)
        launch("box_index", "float32", 1, count, arguments + sides)
        return index, None if shape == torus else is_covered

    def matmul(self, a: LibraryArray, b: LibraryArray) -> LibraryArray:
        return cublas.matmul(a, b)

    def negative_moment(self, x: LibraryArray, weights: LibraryArray, power: int) -> LibraryArray:
        return _NEGATIVE_MOMENT(x, weights, np.int32(power), axis=-1)

    def special(self, name: str, *arrays: LibraryArray) -> LibraryArray:
        import cupyx.scipy.special

        return getattr(cupyx.scipy.special, name)(*arrays)


def _index_arguments(index: LibraryArray) -> list[object]:
    """The kernel arguments `index` and `wide`, which says whether the indices have 64 bits."""
    return [index, u32(index.itemsize == 8)]


def _launch_sparse(
    name: str, by_row: LibraryArray, others: list[object], index: LibraryArray, weights: LibraryArray
) -> None:
    """Launch a sparse-matrix kernel with one thread per matrix row and field.

    Its arguments are `by_row`, of shape `(fields, matrix rows)`, then `others`, and then the matrix.
    """
    matrix = [*_index_arguments(index), weights, *map(u32, index.shape)]
    launch(name, by_row.dtype.name, len(by_row), len(index), [by_row, *others, *matrix])


def _launch_stencils(name: str, values: LibraryArray, lattices: LibraryArray, stencils: Stencils) -> None:
    """Launch a lattice interpolation kernel, or its transpose, with one thread per point and field."""
    first, weights, shape = stencils
    boxes = [*_index_arguments(first), weights, u32(len(first)), u32(len(shape))]
    launch(name, values.dtype.name, len(values), len(first), [values, lattices, *boxes, *three_sides(shape)])


def _upload_as_kernel_arguments(x: np.ndarray) -> LibraryArray:
    """Copy `x` to the device inside kernel arguments, since a CUDA graph cannot capture a plain upload."""
    out, words = cupy.empty(x.shape, x.dtype), x.reshape(-1).view(np.uint32)
    for first in range(0, len(words), WORDS_PER_UPLOAD):
        piece, parcel = (
            words[first : first + WORDS_PER_UPLOAD],
            np.zeros(1, [("words", np.uint32, WORDS_PER_UPLOAD)]),
        )
        parcel["words"][0, : len(piece)] = piece
        address = u64(out.data.ptr + first * words.itemsize)
        launch("unpack", "float32", 1, len(piece), [address, u32(len(piece)), parcel])
    return out
