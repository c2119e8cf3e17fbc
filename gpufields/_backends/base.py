"""The back end of any array-API namespace. Adapters override what their library does better."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ClassVar

import numpy as np
import scipy.special

from .._arrays import Array, Namespace, Shape, clip, mirror, pad, to_numpy
from .._components.factors import Factors, Law
from .._errors import BackendUnavailableError, SizeLimitError
from .._memory import format_bytes, host_free_bytes
from .._noise import Source, Stream, check_noise_size

#: Fields within one call are counted in 32 bits.
_MOST_FIELDS = 2**31 - 1


def itemsize(dtype: str) -> int:
    return np.dtype(dtype).itemsize


class Backend:
    #: Whether arrays may be JAX tracers.
    traces: ClassVar[bool] = False
    #: Values that set-up evaluates at once.
    slab: ClassVar[int] = 2**24
    #: Temporaries beyond which a larger chunk of fields is no faster.
    chunk_bytes: ClassVar[int] = 2**28
    #: Whether all chunks of a call have one size, at the price of drawing a few fields twice.
    equal_chunks: ClassVar[bool] = False
    #: The peak memory of making noise, as a multiple of the noise.
    noise_copies: ClassVar[int] = 7
    is_accelerator = False

    def __init__(self, name: str, xp: Namespace, device: Any) -> None:
        self.name, self.xp, self.device = name, xp, device

    @staticmethod
    def of(xp: Namespace, device: Any) -> Backend:
        if not all(hasattr(xp, name) for name in ("asarray", "fft", "__array_namespace_info__")):
            raise TypeError(f"backend must be a name or an array-API namespace with fft, got {xp!r}")
        if device is None:
            device = xp.__array_namespace_info__().default_device()
        backend = Backend(xp.__name__, xp, device)
        try:
            backend.zeros((1,), "uint32") + 1 >> 1
        except (AttributeError, NotImplementedError, RuntimeError) as error:
            raise BackendUnavailableError(
                f"{xp.__name__} lacks the uint32 arithmetic of the noise stream: "
                "draw with backend='numpy' or 'cupy' and convert with from_dlpack"
            ) from error
        return backend

    @property
    def identity(self) -> Hashable:
        """Equal for back ends that can share arrays."""
        return self.name, str(self.device)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Backend) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)

    def devices(self) -> list[tuple[Any, str]]:
        """Every device of this library: what to pass as `device`, and a description."""
        return [(None, str(self.device))]

    def check_complete(self) -> None:
        """Raise `BackendUnavailableError` unless every method would work. `"auto"` passes over those."""

    def was_donated(self, tree: Any) -> bool:
        """Whether a compiled function has taken over, and so deleted, any array in the tree."""
        return False

    def wait(self, x: Array) -> None:
        """Block until `x` has been computed."""

    def recipe(self) -> dict[str, Any]:
        """Picklable sampler arguments that select this back end."""
        return {"backend": self.name, "device": self.device}

    # Devices and precision

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        """Make this the current device."""
        return contextlib.nullcontext()

    @contextlib.contextmanager
    def set_up(self, points: int) -> Iterator[Backend]:
        """The back end that does float64 set-up on a torus of that size."""
        from .host import Host

        yield self if self.widest_dtype() == "float64" else Host()

    def in_float64(self, function: Callable[[list[Array]], Any], scalars: list[Array], dtype: str) -> Any:
        """`function` of traced scalars, computed in float64 and cast to `dtype`. Only if `traces`."""
        raise NotImplementedError

    def default_dtype(self) -> str:
        return "float64" if self.asarray(0.0).dtype == self.xp.float64 else "float32"

    def widest_dtype(self) -> str:
        floats = self.xp.__array_namespace_info__().dtypes(device=self.device, kind="real floating")
        return "float64" if "float64" in floats else "float32"

    def check_dtype(self, dtype: str) -> None:
        if dtype == "float64" != self.widest_dtype():
            raise ValueError(f"dtype={dtype!r} is not available on device {self.device}: use 'float32'")

    def eager(self) -> contextlib.AbstractContextManager[Any]:
        """Compute on concrete values now, even inside a function that is being compiled."""
        return contextlib.nullcontext()

    def compiled(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function` of arrays and nodes, as one program where the library would compile each step."""
        return function

    def is_compiling(self) -> bool:
        return False

    def free_bytes(self) -> float:
        return host_free_bytes()

    def require(self, needed: float, what: str, remedy: str) -> None:
        """Raise before allocating what cannot fit."""
        if needed > 2**24 and needed > (free := self.free_bytes()):
            raise MemoryError(
                f"{what} needs {format_bytes(needed)} ({int(needed)} bytes), but {format_bytes(free)} "
                f"({int(free)} bytes) are free: {remedy}"
            )

    def check_transform(self, torus: Shape) -> None:
        """Raise if the library's FFT cannot take that shape."""

    def check_field(self, points: int) -> None:
        """Raise if the library's indices cannot count that many points."""

    def recovering(self, attempt: Callable[[], Any]) -> Any:
        """Run `attempt`; an adapter may free memory and run it again."""
        return attempt()

    def settle(self) -> None:
        """Wait until new factors can be read from any stream."""

    # Array creation

    def dtype(self, name: str) -> Any:
        return getattr(self.xp, name)

    def asarray(self, x: Any, dtype: str | None = None) -> Array:
        if not isinstance(x, float | np.ndarray) and getattr(x, "device", None) != self.device:
            x = to_numpy(x)
        if isinstance(x, np.ndarray):
            x = np.asarray(x, dtype, order="C")
        return self.xp.asarray(x, dtype=dtype and self.dtype(dtype), device=self.device)

    def scalar(self, value: Any, dtype: str) -> Any:
        """A number in the form that draws can use without a transfer."""
        return value

    def arange(self, start: int, stop: int, dtype: str) -> Array:
        return self.xp.arange(start, stop, dtype=self.dtype(dtype), device=self.device)

    def zeros(self, shape: Shape, dtype: str) -> Array:
        return self.xp.zeros(shape, dtype=self.dtype(dtype), device=self.device)

    def empty(self, shape: Shape, dtype: str) -> Array:
        return self.xp.empty(shape, dtype=self.dtype(dtype), device=self.device)

    def scatter(self, values: Array, index: Array, size: int) -> Array:
        """Rows of `size` zeros, with `values` at the rising positions `index`."""
        xp = self.xp
        positions = xp.arange(size, dtype=index.dtype, device=self.device)
        slot = clip(xp.searchsorted(index, positions), 0, index.shape[0] - 1)
        return xp.where(xp.take(index, slot) == positions, xp.take(values, slot, axis=1), 0.0)

    # Arithmetic. No transform is normalised.

    def matmul(self, a: Array, b: Array) -> Array:
        return a @ b

    def complex(self, real: Array, imag: Array) -> Array:
        return real + 1j * imag

    def anchor(self, x: Array) -> Array:
        return x - x[(slice(None), *[slice(0, 1)] * (x.ndim - 1))]

    def special(self, name: str, *arrays: Array) -> Array:
        """A function of `scipy.special`; the array API has none."""
        return self.asarray(np.asarray(getattr(scipy.special, name)(*map(to_numpy, arrays))))

    def fft(self, x: Array, size: int, axis: int) -> Array:
        return self.xp.fft.fft(x, n=size, axis=axis)

    def ifft(self, x: Array, axis: int) -> Array:
        return self.xp.fft.ifft(x, axis=axis, norm="forward")

    def rfft(self, x: Array, size: int, axis: int) -> Array:
        return self.xp.fft.rfft(x, n=size, axis=axis)

    def irfft(self, x: Array, size: int, axis: int) -> Array:
        return self.xp.fft.irfft(x, n=size, axis=axis, norm="forward")

    def cosine(self, x: Array, size: int, axis: int) -> Array:
        """Terms `0 .. size // 2` of the DFT of the even sequence of that period that starts with `x`."""
        return self.xp.real(self.rfft(mirror(pad(x, axis, size // 2 + 1), axis, size), size, axis))

    # Drawing

    def normals(self, stream: Stream, first: int, blocks: int, dtype: str) -> Array:
        """Blocks `first` onward of each field's noise, with shape `(count, 2 * blocks)`."""
        pairs = stream.pairs(self, 2 * first, (blocks,), dtype)
        return self.xp.reshape(self.xp.stack(pairs, axis=-1), (stream.count, 2 * blocks))

    def synthesise(self, factors: Factors, source: Source, out: Array) -> Array:
        return factors.reference(self, source)

    def covary(self, factors: Factors, index: Array, weights: Array) -> Array:
        """For each row of `weights`, the weighted sum of the covariance matrix's columns `index`."""
        spikes = self.scatter(weights, index, factors.points)
        return factors.covary(self, self.xp.reshape(spikes, (weights.shape[0], *factors.shape)))

    def work_bytes(self, factors: Factors, source: Source) -> int:
        return (7 * factors.noise_size + 3 * factors.points) * itemsize(factors.dtype)

    def chunk(self, law: Law, source: Source, max_memory: int | None) -> int:
        """How many fields to draw at once. Raises if the result and one field's work do not fit."""
        work = max(law.work_bytes(self, source), 1)
        if max_memory is not None and work > max_memory:
            raise MemoryError(f"one field needs {work} bytes of work space: raise max_memory={max_memory}")
        result = source.count * math.prod(law.shape) * itemsize(law.dtype)
        self.require(
            result + work, f"drawing {source.count} field(s)", memory_remedy(source.count, law.dtype)
        )
        self.check_field(math.prod(law.shape))
        check_noise_size(law.noise_size)
        if source.count > _MOST_FIELDS:
            raise SizeLimitError(f"count must be below 2**31, got {source.count}: use batches()")
        budget = min(self.chunk_bytes, max_memory or math.inf, source.count * work)
        if budget > max(work, 2**20):
            budget = min(budget, (self.free_bytes() - result) / 2)
        return max(1, int(budget // work))

    def draw(self, law: Law, source: Source, max_memory: int | None) -> Array:
        """All the fields of `source`, with shape `(count, *law.shape)`."""
        return self._in_chunks(law, source, self.chunk(law, source, max_memory))

    def _in_chunks(self, law: Law, source: Source, chunk: int) -> Array:
        count = source.count
        if count <= chunk:
            return law.apply(self, source)
        chunk = balanced(count, chunk)
        out = self.empty((count, *law.shape), law.dtype)
        for first in range(0, count, chunk):
            first, stop = min(first, count - chunk) if self.equal_chunks else first, min(first + chunk, count)
            view = out[first:stop, ...]
            fields = law.apply(self, source.part(first, stop - first), view)
            if fields is not view:
                out[first:stop, ...] = fields
            del fields
        return out

    def shards(self, sharding: Any) -> int:
        """Into how many parts `sharding` cuts a batch."""
        raise ValueError(f"sharding needs backend='jax', not {self.name!r}")

    def draw_sharded(self, law: Law, stream: Stream, max_memory: int | None, sharding: Any) -> Array:
        return self.shards(sharding)  # which raises

    def noise(self, stream: Stream, size: int, dtype: str) -> Array:
        return stream.normals(self, 0, size, dtype)


def memory_remedy(count: int, dtype: str) -> str:
    if count > 1:
        return "use batches() or a smaller count"
    return "use float32 or a smaller grid" if dtype == "float64" else "use a smaller grid"


def balanced(count: int, most: int) -> int:
    """The least chunk size that needs no more chunks than `most` does."""
    return math.ceil(count / math.ceil(count / most))
