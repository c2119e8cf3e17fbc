"""Arrays on one device of one library."""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any, ClassVar

import numpy as np
import scipy.linalg
import scipy.special

from ..machine.memory import HOST_MEMORY, Memory
from . import batched
from .fft import Transforms
from .functions import along, clip, cut, total
from .libraries import is_index, jax_in_float64, library, precision_of, to_numpy, with_tensors_if_needed
from .protocol import Array, LibraryArray, LibraryDevice, LibraryDType, Namespace, Precision, Shape
from .stencils import TAPS, Stencils
from .tree import Tree, map_arrays


class ArrayOps:
    """What the array API does not say, for any namespace. A subclass overrides what its library does better.

    Dtypes are given by name. Arrays are created on this device, and work on them belongs within `scope`.
    """

    #: Whether arrays may be JAX tracers.
    traces: ClassVar[bool] = False
    #: Values that set-up evaluates at once: enough to fill a GPU.
    slab: ClassVar[int] = 2**24
    #: Temporaries of a sparse product, for each entry of the matrix and each row of the batch.
    sparse_copies: ClassVar[int] = 2
    #: Whether set-up runs here, given that the device has float64. Otherwise it runs on the host.
    sets_up: ClassVar[bool] = True
    is_accelerator = False

    def __init__(self, name: str, xp: Namespace, device: LibraryDevice) -> None:
        self.name, self.xp, self.device = name, xp, device
        self.transforms = Transforms(xp)
        self.memory: Memory = HOST_MEMORY
        #: The keywords with which the namespace creates an array on this device.
        self._placement = {"device": device}
        self._constants: dict[Hashable, LibraryArray] = {}

    # The device

    @property
    def identity(self) -> Hashable:
        """Equal for those that can share arrays."""
        return self.name, str(self.device)

    @property
    def left_to_host(self) -> int:
        """The most values of a covariance that set-up evaluates on the host, and then brings here."""
        return 0

    def scope(self) -> contextlib.AbstractContextManager[object]:
        """Make this the current device."""
        return contextlib.nullcontext()

    def wait(self, x: Array) -> None:
        """Block until `x` has been computed."""

    def settle(self) -> None:
        """Wait until new arrays can be read from any stream."""

    def check_points(self, points: int) -> None:
        """Raise `SizeLimitError` if the library's indices cannot count that many points of a field."""

    def check_out(self, out: LibraryArray, shape: Shape, dtype: Precision) -> None:
        """Raise unless the kernels can write fields of that shape and dtype straight into `out`."""
        if not self.holds(out):
            found = f"{library(out)}.{type(out).__name__} on device {getattr(out, 'device', 'cpu')}"
            raise TypeError(f"out must be a plain {self.name} array on device {self.device}, got a {found}")
        if tuple(out.shape) != shape or out.dtype != self.dtype(dtype):
            raise ValueError(
                f"out must have shape {shape} and dtype {dtype}, got {tuple(out.shape)} and {out.dtype}"
            )
        if not self.is_one_writeable_block(out):
            raise ValueError("out must be writeable, aligned and contiguous in C order: make it with empty()")

    def holds(self, x: LibraryArray) -> bool:
        """Whether `x` is an array of this library, on this device."""
        return type(x) is type(self.empty((0,), "float32")) and x.device == self.device

    def is_one_writeable_block(self, x: Array) -> bool:
        return True  # the array API has no such notions

    # Precision

    def default_dtype(self) -> Precision:
        default = self.xp.__array_namespace_info__().default_dtypes(device=self.device)["real floating"]
        return "float64" if default == self.xp.float64 else "float32"

    def widest_dtype(self) -> Precision:
        floats = self.xp.__array_namespace_info__().dtypes(device=self.device, kind="real floating")
        return "float64" if "float64" in floats else "float32"

    def check_dtype(self, dtype: Precision) -> None:
        if dtype == "float64" and self.widest_dtype() != dtype:
            raise ValueError(f"dtype={dtype!r} is not available on device {self.device}: use 'float32'")

    # Libraries that compile or differentiate

    def require_tracing(self, what: str, traced: object) -> None:
        """Raise unless this back end can carry the traced array, which is `what`, into its results."""
        if self.follows(traced):
            return
        if library(traced) == "torch":
            raise TypeError(
                f"{what} has a gradient, which the {self.name} back end would drop: use backend='torch', or "
                "detach() it"
            )
        raise TypeError(f"{what} is traced, which the {self.name} back end cannot follow: use backend='jax'")

    def follows(self, traced: object) -> bool:
        """Whether this back end's library is the one that traces that array."""
        return self.name in ("jax", "torch") and library(traced) == self.name

    def detached(self, x: Array) -> LibraryArray:
        """`x` as a constant, through which no gradient passes."""
        return x

    def zero_if(self, condition: Array, message: str) -> LibraryArray:
        """0, to add to a traced result. Computing it raises `ValueError` unless the condition holds."""
        if not self.xp.all(condition):
            raise ValueError(message)
        return 0.0

    def for_float64_transform(self, x: Array) -> LibraryArray:
        """`x`, marked so that a program which uses it is refused for a device without float64 FFTs."""
        return x

    def call_on_host(self, function: Callable[[LibraryArray], object], x: np.ndarray) -> LibraryArray:
        """A user's function, in float64. The result is traced only if the function holds traced values."""
        with jax_in_float64():  # it may be written with jax.numpy
            return with_tensors_if_needed(function, "cpu", x)

    def eager(self) -> contextlib.AbstractContextManager[object]:
        """Compute on concrete values now, even inside a function that is being compiled."""
        return contextlib.nullcontext()

    def compiled(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function` of a constant, and then of arrays and nodes, as one program if the library compiles."""
        return function

    def in_float64(
        self, function: Callable[[list[Array]], Tree], scalars: list[Array], dtype: Precision
    ) -> Tree:
        """`function` of scalars, which may be traced, computed in float64 and cast to `dtype`."""
        xp = self.xp
        result = function([xp.astype(x, xp.float64) for x in scalars])
        return map_arrays(lambda x: xp.astype(x, self.dtype(dtype)), result)

    def number_in_float64(
        self, function: Callable[[list[Array]], Array], inputs: list[Array]
    ) -> LibraryArray:
        """A scalar `function` of traced arrays, computed in float64 and cast to the widest dtype at hand."""
        return function([self.xp.astype(self.asarray(x), self.xp.float64) for x in inputs])

    def map(self, function: Callable[..., Array], *stacks: Array) -> LibraryArray:
        """`function` of the stacks' first entries, then of their second, and so on; stacked in turn."""
        return self.xp.stack([function(*(x[i, ...] for x in stacks)) for i in range(stacks[0].shape[0])])

    def vmap(self, function: Callable[[Array], Array], stack: Array) -> LibraryArray:
        """As `map`, but all at once. It raises if the function does what cannot be done for all at once."""
        return batched.vmap(function, stack)

    def rows(self, x: Array, first: int | Array, count: int, axis: int = 0) -> LibraryArray:
        """`x[first : first + count]` along an axis, where `first` may be traced."""
        return cut(x, axis, int(first), int(first) + count)

    def fold(self, function: Callable[..., Array], total: Array, *stacks: Array) -> LibraryArray:
        """As `map`, for a `function` that also takes the `total` so far, and returns the next."""
        for i in range(stacks[0].shape[0]):
            total = function(total, *(x[i, ...] for x in stacks))
        return total

    def repeat(
        self, step: Callable[[Tree], Tree], state: Tree, goes_on: Callable[[Tree], Array], most: int
    ) -> Tree:
        """The state after as many steps as `goes_on` allows, and at most `most`."""
        for _ in range(most):
            if not goes_on(state):
                break
            state = step(state)
        return state

    def symmetric_map(
        self, function: Callable[[Tree, Array], Array], constants: Tree, rows: Array
    ) -> LibraryArray:
        """`function(constants, rows)`, which is a symmetric matrix times each, and so its own derivative."""
        return function(constants, rows)

    def via_host(self, function: Callable[[np.ndarray], np.ndarray], rows: Array) -> LibraryArray:
        """A NumPy `function` of a matrix, which keeps its shape and dtype. It has no derivative."""
        return self.asarray(function(to_numpy(rows)))

    def was_donated(self, tree: object) -> bool:
        """Whether a compiled function has taken over, and so deleted, any array in the tree."""
        return False

    # Creation

    def indices(self, values: np.ndarray, limit: int) -> LibraryArray:
        """Integers that stay below `limit`, also when added to, in the narrowest type that `take` accepts."""
        return self.asarray(values, "int32" if limit < 2**31 else "int64")

    def placed(self, tree: Tree, dtype: Precision, index_limit: int) -> Tree:
        """A copy on this device: of its reals in that dtype, and of its integers as `indices`."""

        def moved(x: LibraryArray) -> Array:
            return self.indices(x, index_limit) if is_index(x) else self.asarray(x, dtype)

        return self.memory.recovering(lambda: map_arrays(moved, tree))

    def dtype(self, name: str) -> LibraryDType:
        return getattr(self.xp, name)

    def asarray(self, x: LibraryArray, dtype: str | None = None) -> LibraryArray:
        """`x` on this device, from any library or device. Where kernels read arrays, it is in C order."""
        if not isinstance(x, float | np.ndarray) and getattr(x, "device", None) != self.device:
            x = to_numpy(x)
        if isinstance(x, np.ndarray):
            x = np.asarray(x, dtype, order="C")
        return self.xp.asarray(x, dtype=dtype and self.dtype(dtype), device=self.device)

    def constant(self, values: object, dtype: str) -> LibraryArray:
        """A few numbers from the host that every draw needs. An accelerator keeps them."""
        on_host = np.asarray(values, dtype)
        if not self.is_accelerator:
            return self.asarray(on_host, dtype)
        key = dtype, on_host.shape, on_host.tobytes()
        if key not in self._constants:
            with self.eager():
                on_device = self.asarray(on_host, dtype)
            self.settle()
            self._constants[key] = on_device
        return self._constants[key]

    def scalar(self, value: float | Array, dtype: Precision) -> LibraryArray:
        """A number in the form that draws can use without a transfer."""
        return value

    def arange(self, start: int, stop: int, dtype: str) -> LibraryArray:
        return self.xp.arange(start, stop, dtype=self.dtype(dtype), **self._placement)

    def zeros(self, shape: Shape, dtype: str) -> LibraryArray:
        return self.xp.zeros(shape, dtype=self.dtype(dtype), **self._placement)

    def empty(self, shape: Shape, dtype: str) -> LibraryArray:
        return self.xp.empty(shape, dtype=self.dtype(dtype), **self._placement)

    # Arithmetic

    def add(self, a: Array, b: Array | float, out: Array | None) -> LibraryArray:
        """`a + b`, in `out` if that is given and the library can write into it. `out` may be `a`."""
        return a + b

    def add_product(self, total: Array, fields: Array, weight: Array) -> LibraryArray:
        """`total + fields * weight`, where `weight` broadcasts to a field. It may overwrite both batches."""
        return self.add(total, fields * weight, total)

    def by_runs(
        self, compute: Callable[["ArrayOps", int], Array], runs: list[slice], shape: Shape, dtype: Precision
    ) -> LibraryArray:
        """The array whose `[:, runs[i]]` is `compute(ops, i)`. Threads may share the runs."""
        return self.xp.concat([compute(self, i) for i in range(len(runs))], axis=1)

    def take_at(self, rows: Array, index: Array) -> LibraryArray:
        """The columns of `rows` at `index`."""
        return self.xp.take(rows, index, axis=1)

    def add_at(self, rows: Array, index: Array, values: Array) -> LibraryArray:
        """`rows` with column `j` of `values` added to column `index[j]`; in place, if the library can."""
        result = to_numpy(rows).copy()  # the array API has no such operation
        np.add.at(result.T, to_numpy(index), to_numpy(values).T)
        return self.asarray(result)

    def sparse_times(self, index: Array, weights: Array, x: Array) -> LibraryArray:
        """`U x` for each row of `x`. Row `i` of the matrix `U` has `weights[i]` at `index[i]`."""
        xp = self.xp
        entries = xp.take(x, xp.reshape(index, (-1,)), axis=1)
        return xp.sum(xp.reshape(entries, (x.shape[0], *index.shape)) * weights, axis=2)

    def sparse_add(self, rows: Array, index: Array, weights: Array, y: Array) -> LibraryArray:
        """Contiguous `rows` plus `Uᵀ y`; in place, if the library can."""
        shares = self.xp.reshape(y[:, :, None] * weights, (y.shape[0], -1))
        return self.add_at(rows, self.xp.reshape(index, (-1,)), shares)

    def sparse_gram(self, index: Array, weights: Array, x: Array) -> tuple[LibraryArray, LibraryArray]:
        """`U x` and `Uᵀ U x`, for a square `U`."""
        product = self.sparse_times(index, weights, x)
        return product, self.sparse_add(self.xp.zeros_like(x), index, weights, product)

    def read_stencils(self, stencils: Stencils, lattices: Array) -> LibraryArray:
        """Each box's weighted sum, in each of a batch of flat lattices."""

        def step(sums: Array, index: Array, weights: Array) -> Array:
            return sums + self.sparse_times(index, weights, lattices)

        shape = lattices.shape[0], stencils.first.shape[0]
        return self._over_lines(stencils, step, self.zeros(shape, precision_of(lattices)))

    def add_stencils(self, lattices: Array, stencils: Stencils, values: Array) -> LibraryArray:
        """Contiguous `lattices` plus the transpose of `read_stencils`; in place, if the library can."""
        return self._over_lines(stencils, functools.partial(self.sparse_add, y=values), lattices)

    def _over_lines(self, stencils: Stencils, step: Callable[..., Array], sums: Array) -> LibraryArray:
        """`step` takes the sums so far, and the sparse matrix of one line of each box."""
        xp, weights = self.xp, stencils.weights
        index = stencils.first[:, None] + xp.astype(self.arange(0, TAPS, "int32"), stencils.first.dtype)

        def of_line(sums: Array, taps: Array) -> Array:
            own_index, own_weights = index, weights[-1, ...]
            for axis, stride in enumerate(stencils.strides):
                own_index = own_index + taps[axis] * stride
                own_weights = own_weights * xp.take(weights[axis, ...], taps[axis : axis + 1], axis=1)
            return step(sums, own_index, own_weights)

        lines = np.array(list(np.ndindex((TAPS,) * len(stencils.strides))), int)
        return self.fold(of_line, sums, self.constant(lines, "int32"))

    def box_index(
        self, corners: Array, box: Shape, shape: Shape, torus: Shape
    ) -> tuple[LibraryArray, LibraryArray]:
        """Where each point of `Boxes` is in a flat field, and whether that covers it; `None` if always."""
        xp, ndim = self.xp, len(torus)
        index: LibraryArray = 0
        is_covered = None
        for axis, (side, n, period) in enumerate(zip(box, shape, torus)):
            steps = xp.astype(self.arange(0, side, "int32"), corners.dtype)
            position = (along(corners[:, axis], 0, ndim + 1) + along(steps, axis + 1, ndim + 1)) % period
            if n < period:
                is_covered = position < n if is_covered is None else is_covered & (position < n)
                position = clip(position, None, n - 1)
            index = index * n + position
        if is_covered is not None:
            is_covered = xp.reshape(xp.broadcast_to(is_covered, index.shape), (-1,))
        return xp.reshape(index, (-1,)), is_covered

    def negative_moment(self, x: Array, weights: Array, power: int) -> LibraryArray:
        """Along the last axis, the weighted sum of `|x|` to the power 0, 1 or 2, where `x` is negative."""
        return self.xp.sum(self.xp.where(x < 0, weights * self.xp.abs(x) ** power, 0.0), axis=-1)

    def matmul(self, a: Array, b: Array) -> LibraryArray:
        """A matrix times a matrix or a stack, or a stack times a stack, in their dtype's full precision."""
        return a @ b

    def mix(self, matrices: Array, x: Array) -> LibraryArray:
        """A small matrix per frequency `k`: the result is `sum_j matrices[j, i, k] x[field, j, k, part]`."""
        return total(matrices[j, ...][..., None] * x[:, j : j + 1, ...] for j in range(matrices.shape[0]))

    def cholesky_solve(self, lower: Array, columns: Array) -> LibraryArray:
        """`(L Lᵀ)⁻¹ B` for a lower triangular `L`. The array API has no triangular solve."""
        # `np.asarray` refuses a traced array, whose gradient a copy to the host would silently drop.
        return scipy.linalg.cho_solve((np.asarray(lower), True), np.asarray(columns), check_finite=False)

    def complex(self, real: Array, imag: Array) -> LibraryArray:
        return real + 1j * imag

    def irfft_of_parts(self, parts: Array, mixing: Array, size: int) -> LibraryArray:
        """The real inverse FFT along axis 2 of `parts`, which has shape `(count, 2, frequencies, lines)`.

        At frequency `k`, the matrix `mixing[:, :, k]` maps the two parts to the real and the imaginary part.
        The latter must come out as 0 at frequency 0 and at Nyquist.
        """
        real, imag = (total(mixing[i, j, :, None] * parts[:, j, ...] for j in (0, 1)) for i in (0, 1))
        return self.transforms.irfft(self.complex(real, imag), size, 1)

    def interleave(self, even: Array, odd: Array) -> LibraryArray:
        """The columns of two matrices in turn."""
        return self.xp.reshape(self.xp.stack([even, odd], axis=-1), (even.shape[0], 2 * even.shape[1]))

    def anchor(self, fields: Array) -> LibraryArray:
        """Each of a batch of fields, less its first value."""
        return fields - fields[(slice(None), *[slice(0, 1)] * (fields.ndim - 1))]

    def special(self, name: str, *arrays: Array) -> LibraryArray:
        """A function of `scipy.special`; the array API has none."""
        values = getattr(scipy.special, name)(*map(to_numpy, arrays))
        return self.asarray(np.asarray(values))
