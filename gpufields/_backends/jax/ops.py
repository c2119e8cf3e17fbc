"""The array operations of `ArrayOps` for JAX. `ArrayOps` documents what each method computes."""

import contextlib
import copy
import functools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import jax.scipy.special
import numpy as np

from ..._errors import SizeLimitError
from ..._support.arrays import Array, LibraryArray, LibraryDevice, Precision, Shape, is_traced, to_numpy
from ..._support.arrays.libraries import with_tensors_if_needed
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.tree import Tree
from ..._support.machine.cache import CACHE
from ..._support.machine.memory import Memory, release_free_memory
from .checks import checked, refuse_tpu, zero_if
from .float64 import in_float64
from .transforms import AcceleratorTransforms

#: The largest fraction of an accelerator's memory that a draw's temporaries may take.
_MAX_MEMORY_FRACTION = 1 / 8

# After the compiled programs have been dropped, return their memory to the operating system.
CACHE.on_clear.append(release_free_memory)


class _AcceleratorMemory(Memory):
    """The free memory of a GPU or TPU, as reported by JAX's allocator."""

    def __init__(self, device: LibraryDevice) -> None:
        self.device = device

    def free_bytes(self) -> float:
        stats = self.device.memory_stats() or {}
        return float(stats.get("bytes_limit", math.inf) - stats.get("bytes_in_use", 0))


class JaxOps(ArrayOps):
    """Array operations on a JAX device.

    If `device` is `None`, arrays are not committed to any device, and so can join a sharded computation.
    """

    traces = True
    # Set-up runs in NumPy, which takes less time than JAX needs to compile each step for a new size.
    sets_up = False
    detached = staticmethod(jax.lax.stop_gradient)
    zero_if = staticmethod(zero_if)

    def __init__(self, device: LibraryDevice) -> None:
        super().__init__("jax", jnp, device)
        #: The device that holds the arrays: `device`, or else JAX's default.
        self.home = device or _default_device()
        self.is_accelerator = self.home.platform != "cpu"
        if self.is_accelerator:
            self.memory, self.transforms = _AcceleratorMemory(self.home), AcceleratorTransforms(jnp)

    @property
    def identity(self) -> Hashable:
        return "jax", self.home, self.device is not None, self.is_accelerator

    def affordable(self, wanted: int) -> int:
        """Limit the bytes of temporary memory to a fraction of all that JAX may use on the device."""
        total = (self.home.memory_stats() or {}).get("bytes_limit", math.inf)
        return int(min(wanted, _MAX_MEMORY_FRACTION * total))

    def for_accelerator(self) -> Self:
        """Return a copy that emits code for an accelerator, as when a CPU exports a program for a GPU."""
        ops = copy.copy(self)
        ops.is_accelerator, ops.transforms = True, AcceleratorTransforms(jnp)
        return ops

    def scope(self) -> contextlib.AbstractContextManager[object]:
        return default_promotion()

    def wait(self, x: LibraryArray) -> None:
        x.block_until_ready()

    def check_out(self, out: LibraryArray, shape: Shape, dtype: Precision) -> None:
        raise TypeError(
            "out cannot be used with JAX, whose arrays never change: under jit, donate a buffer instead"
        )

    def default_dtype(self) -> Precision:
        return "float64" if jax.config.jax_enable_x64 else "float32"

    widest_dtype = default_dtype

    def check_dtype(self, dtype: Precision) -> None:
        if dtype == "float64" and self.widest_dtype() != dtype:
            raise ValueError(
                "dtype='float64' needs JAX's x64 mode: set JAX_ENABLE_X64=1, work inside "
                "`with jax.enable_x64(True)`, or use dtype='float32'"
            )

    def call_on_host(self, function: Callable[[LibraryArray], object], x: np.ndarray) -> LibraryArray:
        # With x64 off, JAX transforms cannot process float64 operations. So first call the function as it is,
        # and keep the result if it is traced or came from NumPy. Otherwise call it again in float64.
        if not jax.config.jax_enable_x64:
            with self.eager():
                if is_traced(values := with_tensors_if_needed(function, "cpu", x)):
                    return values
            if isinstance(values, np.ndarray):
                return values
        return super().call_on_host(function, x)

    def is_compiling(self) -> bool:
        return is_traced(jnp.negative(0.0))  # under `jit`, even an operation on constants is traced

    def eager(self) -> contextlib.AbstractContextManager[object]:
        return jax.ensure_compile_time_eval() if self.is_compiling() else contextlib.nullcontext()

    def compiled(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return jit(function, static_argnums=0)

    def in_float64(
        self, function: Callable[..., Tree], inputs: list[Array], dtype: Precision, has_fft: bool = True
    ) -> Tree:
        inputs = [checked(inputs[0], refuse_tpu), *inputs[1:]] if has_fft else inputs
        return (super().in_float64 if jax.config.jax_enable_x64 else in_float64)(function, inputs, dtype)

    def constant(self, values: object, dtype: str) -> LibraryArray:
        return jnp.asarray(np.asarray(values), dtype)  # uncommitted, so that it can join any mesh

    def map(self, function: Callable[..., LibraryArray], *stacks: LibraryArray) -> LibraryArray:
        return jax.lax.map(lambda entries: function(*entries), stacks)

    def vmap(self, function: Callable[[LibraryArray], LibraryArray], stack: LibraryArray) -> LibraryArray:
        return jax.vmap(function)(stack)

    def rows(self, x: LibraryArray, first: int | Array, count: int, axis: int = 0) -> LibraryArray:
        return jax.lax.dynamic_slice_in_dim(x, first, count, axis)

    def fold(
        self, function: Callable[..., LibraryArray], total: LibraryArray, *stacks: LibraryArray
    ) -> LibraryArray:
        # The first step is outside the loop so that, under `shard_map`, the carry already varies over the
        # mesh.
        total = function(total, *(x[0] for x in stacks))
        if len(stacks[0]) == 1:
            return total

        def step(i: LibraryArray, total: LibraryArray) -> LibraryArray:
            return function(total, *(x[i] for x in stacks))

        return jax.lax.fori_loop(1, len(stacks[0]), step, total)

    def repeat(
        self, step: Callable[[Tree], Tree], state: Tree, goes_on: Callable[[Tree], Array], most: int
    ) -> Tree:
        _, last = jax.lax.while_loop(
            lambda both: (both[0] < most) & goes_on(both[1]),
            lambda both: (both[0] + 1, step(both[1])),
            (0, state),
        )
        return last

    def symmetric_map(
        self, function: Callable[[Tree, Array], Array], constants: Tree, rows: Array
    ) -> LibraryArray:
        leaves, tree = jax.tree.flatten((constants, rows))
        constants, rows = tree.unflatten(varying_alike(leaves))
        # `custom_linear_solve` supplies the derivative rules of a symmetric linear map. Its first argument is
        # a dummy: JAX would need it only for derivatives with respect to the matrix, which is constant.
        return jax.lax.custom_linear_solve(
            lambda x: x, rows, lambda _, x: function(constants, x), symmetric=True
        )

    def via_host(self, function: Callable[[np.ndarray], np.ndarray], rows: LibraryArray) -> LibraryArray:
        result = jax.ShapeDtypeStruct(rows.shape, rows.dtype)
        # Pass the data as raw 32-bit words: the callback's thread may have x64 off, and would round float64.
        words = jax.pure_callback(
            lambda x: function(np.asarray(x).view(result.dtype)).view("uint32"),
            jax.eval_shape(lambda x: x.view("uint32"), result),
            rows.view("uint32"),
            vmap_method="sequential",
        )
        return words.view(rows.dtype)

    def asarray(self, x: LibraryArray, dtype: str | None = None) -> LibraryArray:
        if dtype == "int64" and not jax.config.jax_enable_x64:  # JAX would wrap them to 32 bits
            raise SizeLimitError(
                "indices into 2**31 points or more need JAX's x64 mode: set JAX_ENABLE_X64=1"
            )
        if not isinstance(x, jax.Array):
            x = np.asarray(to_numpy(x), dtype)
        x = jnp.asarray(x, dtype)
        return x if self.device is None or is_traced(x) else jax.device_put(x, self.device)

    def scalar(self, value: float | Array, dtype: Precision) -> LibraryArray:
        with contextlib.nullcontext() if is_traced(value) else self.eager():
            return self.asarray(value, dtype)

    def add_at(self, rows: LibraryArray, index: LibraryArray, values: LibraryArray) -> LibraryArray:
        return rows.at[:, index].add(values)

    def matmul(self, a: LibraryArray, b: LibraryArray) -> LibraryArray:
        matmul = functools.partial(jnp.matmul, precision="highest")  # a GPU would otherwise round to TF32
        if not (self.is_accelerator and a.ndim < b.ndim):
            return matmul(a, b)
        # The broadcast stops XLA from transposing the stack to form one large product. The barrier stops it
        # from fusing a later addition into the product, which would cost the other summands an extra pass.
        return jax.lax.optimization_barrier(matmul(jnp.broadcast_to(a, (b.shape[0], *a.shape)), b))

    def cholesky_solve(self, lower: LibraryArray, columns: LibraryArray) -> LibraryArray:
        return jax.scipy.linalg.cho_solve((lower, True), columns)

    def complex(self, real: LibraryArray, imag: LibraryArray) -> LibraryArray:
        return jax.lax.complex(real, imag)

    def interleave(self, even: LibraryArray, odd: LibraryArray) -> LibraryArray:
        if self.is_accelerator:
            return super().interleave(even, odd)
        # With `stack`, XLA would fuse the computation of the inputs into it, unvectorised and 15 times
        # slower.
        return jax.lax.complex(even, odd).view(even.dtype)

    def anchor(self, fields: LibraryArray) -> LibraryArray:
        # XLA may compute the first value twice, with different round-off, so set the difference to exactly 0.
        return super().anchor(fields).at[(slice(None), *[0] * (fields.ndim - 1))].set(0)

    def special(self, name: str, *arrays: LibraryArray) -> LibraryArray:
        return getattr(jax.scipy.special, name)(*arrays)


@functools.cache
def jit(function: Callable[..., Any], **options: Any) -> Any:
    """Apply `jax.jit`, and let `cache_clear` free the programs. `function` itself is never freed."""
    compiled = jax.jit(function, **options)
    CACHE.on_clear.insert(0, compiled.clear_cache)  # each shape of a draw has a program of a few megabytes
    return compiled


@contextlib.contextmanager
def default_promotion() -> Iterator[None]:
    """Restore JAX's default rank and dtype promotion, which users may have made strict for their own code."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def varying_alike(leaves: list[LibraryArray]) -> list[LibraryArray]:
    """Mark all arrays as varying over the same mesh axes, as `shard_map` requires of operands."""
    axes = frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in leaves))
    return [varying_over(x, axes) for x in leaves]


def varying_over(x: LibraryArray, axes: frozenset[str]) -> LibraryArray:
    """Mark `x` as varying over the mesh axes `axes` of the enclosing `shard_map`."""
    missing = tuple(sorted(axes - jax.typeof(x).manual_axis_type.varying))
    return jax.lax.pcast(x, missing, to="varying") if missing else x


def _default_device() -> LibraryDevice:
    default = jax.config.jax_default_device  # a device, a platform's name or None
    return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]
