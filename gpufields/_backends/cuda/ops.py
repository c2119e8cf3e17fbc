"""CuPy's arrays."""

import contextlib
import os
from collections.abc import Hashable, Iterator
from typing import Any

import array_api_compat.cupy
import cupy
import numpy as np

from ..._arrays import Array, Precision, Shape, to_numpy
from ..._arrays.ops import ArrayOps
from ..._errors import SizeLimitError
from . import install
from .launch import launch
from .memory import CudaMemory
from .transforms import CudaTransforms

#: Our kernels index within one field in 32 bits, and cuBLAS counts a matrix's sides in 31.
_MOST_POINTS, _LONGEST_SIDE = 2**32 - 1, 2**31 - 1


class CudaOps(ArrayOps):
    """CuPy creates arrays on the current device, so all work belongs within `scope`."""

    is_accelerator = True
    memory: CudaMemory
    transforms: CudaTransforms

    def __init__(self, index: int) -> None:
        super().__init__("cupy", array_api_compat.cupy, index)
        self.transforms = CudaTransforms(self.xp)
        self.memory = CudaMemory(index, self.identity)

    @property
    def identity(self) -> Hashable:
        return "cupy", self.device

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        return cupy.cuda.Device(self.device)

    def wait(self, x: Array) -> None:
        x.device.synchronize()

    def settle(self) -> None:
        cupy.cuda.get_current_stream().synchronize()

    def check_points(self, points: int) -> None:
        if points > _MOST_POINTS:
            raise SizeLimitError(
                f"a field on CUDA must have fewer than 2**32 points, not {points}: use a smaller grid"
            )

    def holds(self, x: Any) -> bool:
        return isinstance(x, cupy.ndarray) and x.device.id == self.device

    def is_one_writeable_block(self, x: Array) -> bool:
        return bool(x.flags.c_contiguous) and x.data.ptr % x.itemsize == 0

    def default_dtype(self) -> Precision:
        return "float64"

    def widest_dtype(self) -> Precision:
        return "float64"

    @contextlib.contextmanager
    def set_up_scope(self) -> Iterator[None]:
        try:
            with self.scope():
                yield
        finally:
            install.cufft().drop_plans()  # their float64 work areas are of no use to draws

    def asarray(self, x: Any, dtype: str | None = None) -> Array:
        with self.scope():
            if not isinstance(x, cupy.ndarray):
                x = np.asarray(to_numpy(x), dtype, order="C")
            elif x.device.id != self.device:
                x = x.copy()  # unlike a kernel, this needs no peer access
            return cupy.asarray(x, dtype, order="C")

    def arange(self, start: int, stop: int, dtype: str) -> Array:
        return cupy.arange(start, stop, dtype=dtype)

    def zeros(self, shape: Shape, dtype: str) -> Array:
        return cupy.zeros(shape, dtype)

    def empty(self, shape: Shape, dtype: str) -> Array:
        return cupy.empty(shape, dtype)

    def add(self, a: Array, b: Array, out: Array) -> Array:
        return cupy.add(a, b, out=out)

    def add_at(self, rows: Array, index: Array, values: Array) -> Array:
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

    def matmul(self, a: Array, b: Array) -> Array:
        install.check_cublas(self.device)
        if (longest := max(a.shape + b.shape)) > _LONGEST_SIDE:
            raise SizeLimitError(f"cuBLAS takes sides below 2**31, not {longest}: use a smaller grid")
        if a.dtype == np.float32 and os.environ.get("CUPY_TF32", "0") not in ("", "0"):
            return (a.astype("float64") @ b.astype("float64")).astype("float32")  # TF32 would leave 3 digits
        return a @ b

    def special(self, name: str, *arrays: Array) -> Array:
        import cupyx.scipy.special

        return getattr(cupyx.scipy.special, name)(*arrays)
