"""`ArrayOps`: the array operations that gpufields needs beyond the array API standard, on one device.

The defaults here are portable reference implementations. The NumPy, CuPy, JAX and PyTorch back ends override
them with faster, compilable or differentiable ones. The *host* is NumPy on the CPU. *Set-up* is the work done
once per sampler, before any draw. An array is *traced* if JAX or autograd is tracking it.
"""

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
    """Array operations for the library `name`, whose array-API namespace is `xp`, on `device`.

    Dtypes are given by name. New arrays are created on this device. Call the methods within `scope()`.
    """

    #: Whether arrays may be JAX tracers.
    traces: ClassVar[bool] = False
    #: The number of values that set-up evaluates in one chunk. The default is enough to fill a GPU.
    slab: ClassVar[int] = 2**24
    #: The temporary values that a sparse product needs, per stored entry of the matrix and per vector.
    sparse_copies: ClassVar[int] = 2
    #: Whether set-up runs on this device, provided that it has float64. Otherwise set-up runs on the host.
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
        """A key that is equal for two `ArrayOps` if they can share arrays."""
        return self.name, str(self.device)

    @property
    def left_to_host(self) -> int:
        """The largest number of covariance values that set-up computes on the host and copies here."""
        return 0

    def scope(self) -> contextlib.AbstractContextManager[object]:
        """Make this the current device."""
        return contextlib.nullcontext()

    def wait(self, x: Array) -> None:
        """Block until `x` has been computed."""

    def settle(self) -> None:
        """Wait for the work queued so far, so that its results can be read from any GPU stream."""

    def check_points(self, points: int) -> None:
        """Raise `SizeLimitError` if a field of this many points would overflow the library's indices."""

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
        """Whether `x` is writeable, aligned and C-contiguous."""
        return True  # the array API cannot tell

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
        """Raise unless this back end can propagate the traced array. `what` names it in the message."""
        if self.follows(traced):
            return
        if library(traced) == "torch":
            raise TypeError(
                f"{what} has a gradient, which the {self.name} back end would drop: use backend='torch', or "
                "detach() it"
            )
        raise TypeError(f"{what} is traced, which the {self.name} back end cannot follow: use backend='jax'")

    def follows(self, traced: object) -> bool:
        """Whether the traced array belongs to this back end's library, which is JAX or PyTorch."""
        return self.name in ("jax", "torch") and library(traced) == self.name

    def detached(self, x: Array) -> LibraryArray:
        """Return `x` as a constant, through which no gradient passes."""
        return x

    def zero_if(self, condition: Array, message: str) -> LibraryArray:
        """Return 0 if `condition` is all true, and otherwise raise `ValueError(message)`.

        This is a run-time assertion for compiled code. Add the 0 to a result, or the compiler may drop it.
        """
        if not self.xp.all(condition):
            raise ValueError(message)
        return 0.0

    def call_on_host(self, function: Callable[[LibraryArray], object], x: np.ndarray) -> LibraryArray:
        """Call a user's function on `x` in float64. The result is traced only if it uses traced values."""
        with jax_in_float64():  # it may be written with jax.numpy
            return with_tensors_if_needed(function, "cpu", x)

    def eager(self) -> contextlib.AbstractContextManager[object]:
        """A context in which operations run at once, even inside a function that is being compiled."""
        return contextlib.nullcontext()

    def compiled(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Compile `function`, if the library can. Its first argument is static, and the rest are pytrees."""
        return function

    def in_float64(
        self, function: Callable[..., Tree], inputs: list[Array], dtype: Precision, has_fft: bool = True
    ) -> Tree:
        """Evaluate `function(inputs)` in float64, and cast its arrays to `dtype`. The inputs may be traced.

        If the function `has_fft`, a device without float64 FFTs is refused.
        """
        result = function([self.xp.astype(self.asarray(x), self.xp.float64) for x in inputs])
        return map_arrays(lambda x: self.xp.astype(x, self.dtype(dtype)), result)

    def map(self, function: Callable[..., Array], *stacks: Array) -> LibraryArray:
        """Apply `function` to corresponding entries along the stacks' first axis, and stack the results."""
        return self.xp.stack([function(*(x[i, ...] for x in stacks)) for i in range(stacks[0].shape[0])])

    def vmap(self, function: Callable[[Array], Array], stack: Array) -> LibraryArray:
        """Like `map`, but in one vectorised call. Raise if the function cannot be vectorised."""
        return batched.vmap(function, stack)

    def rows(self, x: Array, first: int | Array, count: int, axis: int = 0) -> LibraryArray:
        """`x[first : first + count]` along an axis, where `first` may be traced."""
        return cut(x, axis, int(first), int(first) + count)

    def fold(self, function: Callable[..., Array], total: Array, *stacks: Array) -> LibraryArray:
        """Update `total = function(total, *entries)` for the entries along the stacks' first axis."""
        for i in range(stacks[0].shape[0]):
            total = function(total, *(x[i, ...] for x in stacks))
        return total

    def repeat(
        self, step: Callable[[Tree], Tree], state: Tree, goes_on: Callable[[Tree], Array], most: int
    ) -> Tree:
        """Update `state = step(state)` while `goes_on(state)` is true, at most `most` times."""
        for _ in range(most):
            if not goes_on(state):
                break
            state = step(state)
        return state

    def symmetric_map(
        self, function: Callable[[Tree, Array], Array], constants: Tree, rows: Array
    ) -> LibraryArray:
        """Return `function(constants, rows)`, which must multiply each row by a symmetric matrix.

        A library that differentiates can then use the function as its own derivative and transpose.
        """
        return function(constants, rows)

    def via_host(self, function: Callable[[np.ndarray], np.ndarray], rows: Array) -> LibraryArray:
        """Apply a NumPy `function` that keeps the shape and dtype of `rows`. It is not differentiable."""
        return self.asarray(function(to_numpy(rows)))

    # Creation

    def indices(self, values: np.ndarray, limit: int) -> LibraryArray:
        """Copy indices to this device, as int32 if possible. All arithmetic on them stays below `limit`."""
        return self.asarray(values, "int32" if limit < 2**31 else "int64")

    def placed(self, tree: Tree, dtype: Precision, index_limit: int) -> Tree:
        """Copy a tree of arrays to this device: real arrays as `dtype`, and integer ones by `indices`."""

        def moved(x: LibraryArray) -> Array:
            return self.indices(x, index_limit) if is_index(x) else self.asarray(x, dtype)

        return self.memory.recovering(lambda: map_arrays(moved, tree))

    def dtype(self, name: str) -> LibraryDType:
        return getattr(self.xp, name)

    def asarray(self, x: LibraryArray, dtype: str | None = None) -> LibraryArray:
        """Convert `x` from any library or device to this one, in C order if custom kernels will read it."""
        if not isinstance(x, float | np.ndarray) and getattr(x, "device", None) != self.device:
            x = to_numpy(x)
        if isinstance(x, np.ndarray):
            x = np.asarray(x, dtype, order="C")
        return self.xp.asarray(x, dtype=dtype and self.dtype(dtype), device=self.device)

    def constant(self, values: object, dtype: str) -> LibraryArray:
        """Copy a small constant array from the host. An accelerator caches it, to save a copy per draw."""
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
        """Convert a number to a form that draws can use without a transfer to the device."""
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

    def by_runs(
        self, compute: Callable[["ArrayOps", int], Array], runs: list[slice], shape: Shape, dtype: Precision
    ) -> LibraryArray:
        """Assemble an array of `shape` whose slice `[:, runs[i]]` is `compute(ops, i)`.

        A subclass may compute the slices on several threads.
        """
        return self.xp.concat([compute(self, i) for i in range(len(runs))], axis=1)

    def take_at(self, rows: Array, index: Array) -> LibraryArray:
        """The columns of `rows` at `index`."""
        return self.xp.take(rows, index, axis=1)

    def add_at(self, rows: Array, index: Array, values: Array) -> LibraryArray:
        """Add column `j` of `values` to column `index[j]` of `rows`, in place if the library can."""
        result = to_numpy(rows).copy()  # the array API has no such operation
        np.add.at(result.T, to_numpy(index), to_numpy(values).T)
        return self.asarray(result)

    def sparse_times(self, index: Array, weights: Array, x: Array) -> LibraryArray:
        """Compute `U x` for each row of `x`, where `U` is a sparse matrix in ELLPACK format.

        Row `i` of `U` has the values `weights[i]` in the columns `index[i]`.
        """
        xp = self.xp
        entries = xp.take(x, xp.reshape(index, (-1,)), axis=1)
        return xp.sum(xp.reshape(entries, (x.shape[0], *index.shape)) * weights, axis=2)

    def sparse_add(self, rows: Array, index: Array, weights: Array, y: Array) -> LibraryArray:
        """Add `Uᵀ y` to contiguous `rows`, in place if the library can. `U` is as in `sparse_times`."""
        shares = self.xp.reshape(y[:, :, None] * weights, (y.shape[0], -1))
        return self.add_at(rows, self.xp.reshape(index, (-1,)), shares)

    def sparse_gram(self, index: Array, weights: Array, x: Array) -> LibraryArray:
        """Return `Uᵀ U x`, for a square `U` as in `sparse_times`."""
        return self.sparse_add(self.xp.zeros_like(x), index, weights, self.sparse_times(index, weights, x))

    def read_stencils(self, stencils: Stencils, lattices: Array) -> LibraryArray:
        """Interpolate flat `lattices` of shape `(count, points)`, by one weighted sum per stencil's box.

        The result has shape `(count, boxes)`.
        """

        def step(sums: Array, index: Array, weights: Array) -> Array:
            return sums + self.sparse_times(index, weights, lattices)

        shape = lattices.shape[0], stencils.first.shape[0]
        return self._over_lines(stencils, step, self.zeros(shape, precision_of(lattices)))

    def add_stencils(self, lattices: Array, stencils: Stencils, values: Array) -> LibraryArray:
        """Add the transpose of `read_stencils`, applied to `values`, to contiguous `lattices`.

        The update is in place if the library allows that.
        """
        return self._over_lines(stencils, functools.partial(self.sparse_add, y=values), lattices)

    def _over_lines(self, stencils: Stencils, step: Callable[..., Array], sums: Array) -> LibraryArray:
        """Accumulate `sums = step(sums, index, weights)` over the boxes' lines along the last axis.

        `index` and `weights` are a sparse matrix with one line of each box, as in `sparse_times`.
        """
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
        """The flat index into a field of each point of some windows, which wrap with the periods `torus`.

        The windows have the shape `box` and start at `corners`, and the field has `shape`. The second result
        is a mask of the points that lie in the field, or `None` if the field fills the torus.
        """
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
        """Sum `weights * |x|**power` over the negative entries along the last axis. `power` is 0, 1 or 2."""
        return self.xp.sum(self.xp.where(x < 0, weights * self.xp.abs(x) ** power, 0.0), axis=-1)

    def matmul(self, a: Array, b: Array) -> LibraryArray:
        """Compute `a @ b` in the dtype's full precision. `b` may be a stack of matrices, and then `a` too."""
        return a @ b

    def mix(self, matrices: Array, x: Array) -> LibraryArray:
        """Combine spectra by one small matrix per frequency `k`.

        The result is `y[field, i, k, part] = sum_j matrices[j, i, k] x[field, j, k, part]`, where `part`
        indexes the real and imaginary parts.
        """
        return total(matrices[j, ...][..., None] * x[:, j : j + 1, ...] for j in range(matrices.shape[0]))

    def cholesky_solve(self, lower: Array, columns: Array) -> LibraryArray:
        """Solve `L Lᵀ X = columns`, where `L` is `lower`. The array API has no triangular solve."""
        # `np.asarray` refuses a traced array, whose gradient a copy to the host would silently drop.
        return scipy.linalg.cho_solve((np.asarray(lower), True), np.asarray(columns), check_finite=False)

    def complex(self, real: Array, imag: Array) -> LibraryArray:
        return real + 1j * imag

    def irfft_of_parts(self, parts: Array, mixing: Array, size: int) -> LibraryArray:
        """The real inverse FFT along axis 2 of `parts`, which has shape `(count, 2, frequencies, lines)`.

        At frequency `k`, the matrix `mixing[:, :, k]` maps the two parts to the real and the imaginary part.
        The imaginary part must be 0 at frequency 0 and at the Nyquist frequency.
        """
        real, imag = (total(mixing[i, j, :, None] * parts[:, j, ...] for j in (0, 1)) for i in (0, 1))
        return self.transforms.irfft(self.complex(real, imag), size, 1)

    def interleave(self, even: Array, odd: Array) -> LibraryArray:
        """Merge two matrices into one, whose columns alternate between `even` and `odd`."""
        return self.xp.reshape(self.xp.stack([even, odd], axis=-1), (even.shape[0], 2 * even.shape[1]))

    def anchor(self, fields: Array) -> LibraryArray:
        """Subtract from each field of a batch its value at the first grid point."""
        return fields - fields[(slice(None), *[slice(0, 1)] * (fields.ndim - 1))]

    def special(self, name: str, *arrays: Array) -> LibraryArray:
        """Apply the function `name` of `scipy.special`. The array API has no special functions."""
        values = getattr(scipy.special, name)(*map(to_numpy, arrays))
        return self.asarray(np.asarray(values))
