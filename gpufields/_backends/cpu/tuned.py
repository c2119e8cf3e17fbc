"""The NumPy back end that uses the compiled CPU kernels.

It overrides the plain array code of the operators wherever a kernel is faster. A field is typically a sum of
a `Torus` (circulant embedding by FFT), `Smooth` parts (interpolated from a few nodes) and a mean. The terms
other than the `Torus` are the *addends*, which the last pass of the FFT adds as it writes the field. This
file is ordinary Python: it emits no code, and only calls the kernels.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

from ..._operators.noise.lattice import NoiseLines
from ..._operators.noise.stream import Given, Source, Stream
from ..._operators.operator import Operator
from ..._operators.smooth import Smooth
from ..._operators.torus import Torus, half
from ..._support.arrays import Array, LibraryArray, Precision, Shape, cut, itemsize
from ..._support.arrays.host import Host
from ..base import Drawable
from ..fusion import Addends, FusingBackend, fusable
from . import fft, interpolation, matmul, mixing, noise, rings, sparse, store
from .backend import PlainBackend
from .lines import LongLine, ShortLine
from .output import can_interpolate, output_to, with_smooth_part, write_without_torus
from .passes import SeveralAxes, TorusKernels
from .tasks import VALUES_PER_TASK, in_threads
from .vectors import VECTOR_BYTES

#: The fewest fields per thread in a chunk, the fields that are drawn together, for threads to take whole
#: fields. With fewer, the threads share the work on each field.
_MIN_FIELDS_PER_THREAD = 2
#: The smallest array that is assembled on threads. A smaller one is done before a thread starts.
_MIN_THREADED_VALUES = 2**20


class TunedOps(Host):
    """NumPy's array operations, with compiled kernels or threads in place of the slowest ones."""

    sets_up = False  # set-up is left to plain NumPy, so that it compiles nothing
    sparse_copies = 0  # the sparse kernels need no temporary arrays
    matmul, mix = matmul.matmul, mixing.mix
    sparse_times, sparse_add, sparse_gram = sparse.sparse_times, sparse.sparse_add, sparse.sparse_gram
    take_at, irfft_of_parts = sparse.take_at, rings.irfft_of_parts
    read_stencils, add_stencils = interpolation.read, interpolation.add

    def by_runs(
        self, compute: Callable[..., Array], runs: list[slice], shape: Shape, dtype: Precision
    ) -> LibraryArray:
        out, single_threaded = np.empty(shape, dtype), TunedOps(1)

        def fill(i: int) -> None:
            out[:, runs[i]] = compute(single_threaded, i)

        in_threads(fill, len(runs), self.max_workers if out.size >= _MIN_THREADED_VALUES else 1)
        return out


class TunedBackend(FusingBackend, PlainBackend):
    """The NumPy back end with compiled kernels. SciPy computes the FFTs of sizes that they lack."""

    def __init__(self, workers: int | None) -> None:
        super().__init__(TunedOps(workers))

    def describe_kernels(self) -> str:
        return f"tuned kernel with {8 * VECTOR_BYTES}-bit vectors, {store.describe()}"

    def draw(
        self, drawable: Drawable, source: Source, max_memory: int | None, out: LibraryArray | None = None
    ) -> LibraryArray:
        is_one_small_field = (
            source.count == 1 and max(drawable.noise_size, math.prod(drawable.shape)) <= VALUES_PER_TASK
        )
        if is_one_small_field and max_memory is None:  # there is nothing to check or to choose
            return self.draw_in_chunks(drawable, source, 1, out)
        return super().draw(drawable, source, max_memory, out)

    def draw_in_chunks(self, drawable: Drawable, source: Source, chunk: int, out: LibraryArray) -> Array:
        """Draw the batch, giving each thread whole fields if they are small.

        The steps in plain NumPy then run in parallel too, and the threads do not wait for each other.
        """
        count, workers = source.count, self.ops.workers if source.count > chunk else 1
        if workers == 1 or chunk < _MIN_FIELDS_PER_THREAD * workers:
            return super().draw_in_chunks(drawable, source, chunk, out)
        out = self.ops.empty((count, *drawable.shape), drawable.dtype) if out is None else out
        drawable, single_threaded = drawable.for_all_chunks(self.ops), TunedBackend(1)
        tasks = workers * math.ceil(count / chunk)

        def task(index: int) -> None:
            first, stop = index * count // tasks, (index + 1) * count // tasks
            size = stop - first
            own = drawable.part(self.ops, first, size), source.part(self.ops, first, size)
            single_threaded.draw_in_chunks(*own, size, out[first:stop])

        in_threads(task, tasks, workers)
        return out

    def normals(self, source: Source, size: int, out: LibraryArray | None = None) -> LibraryArray:
        if not isinstance(source, Stream):
            return super().normals(source, size)
        return noise.normals(source, size, self.ops.max_workers, out)

    def draw_torus(self, torus: Torus, source: Source, addends: Addends, out: LibraryArray) -> LibraryArray:
        if isinstance(source, Given):
            source = Given(_with_contiguous_rows(source.normals(self.ops, torus.noise_size)))
        if not (kernels := _kernels_for(torus, source.dtype)):
            return self.add_up(addends.plus(_draw_by_scipy(torus, source, self.ops.workers)), out)
        write = functools.partial(kernels.draw, torus, source)
        return self._write_with_addends(write, addends, out, (source.count, *torus.shape), source.dtype)

    def covary_torus(
        self, torus: Torus, x: LibraryArray, addends: Addends, out: LibraryArray
    ) -> LibraryArray:
        if not (kernels := _kernels_for(torus, x.dtype)):
            return self.add_up(addends.plus(torus.covary(self, x)), out)
        write = functools.partial(kernels.covary, torus, np.ascontiguousarray(x))
        return self._write_with_addends(write, addends, out, (len(x), *torus.shape), x.dtype)

    def adjoint_torus(self, torus: Torus, x: LibraryArray, xi: LibraryArray) -> None:
        if kernels := _kernels_for(torus, x.dtype):
            kernels.adjoint(torus, np.ascontiguousarray(x), xi, self.ops.max_workers)
        else:
            xi[...] = torus.adjoint(self, x)

    def add_up(self, addends: Addends, out: LibraryArray) -> LibraryArray:
        return self._write_with_addends(write_without_torus, addends, out, *addends.shape_and_dtype())

    def _write_with_addends(
        self, write: Callable[..., None], addends: Addends, out: LibraryArray, shape: Shape, dtype: Any
    ) -> LibraryArray:
        """Return the addends plus the fields of this shape that `write(output, workers)` writes."""
        fused = next((pair for pair in addends.smooths if can_interpolate(pair[0].maps)), None)
        others = [pair for pair in addends.smooths if pair is not fused]
        arrays = [*addends.fields, *(smooth.on_grid(self.ops, values) for smooth, values in others)]
        mean = 0.0 if addends.anchored else addends.mean
        if getattr(mean, "ndim", 0):
            arrays, mean = [*arrays, np.broadcast_to(mean, shape)], 0.0
        out = _sum(arrays, out, shape, dtype)
        output = output_to(out, bool(arrays), float(mean))
        if fused:
            output = with_smooth_part(output, self.ops, fused[0].maps, fused[1])
        write(output, self.ops.max_workers)
        if addends.anchored:  # subtract each field's first value, which is known only now
            out -= out[(slice(None), *[slice(0, 1)] * (out.ndim - 1))].copy()
            out += addends.mean
        return out

    def work_bytes(self, operator: Operator, source: Source) -> int:
        if not (plan := fusable(operator)):
            return super().work_bytes(operator, source)
        # The factors 2 and 3 count the arrays of each size that are alive at once.
        values = 3 * plan.smooth_noise_size
        values += sum(torus.noise_size * (1 if _kernel_class(torus.torus) else 3) for torus in plan.tori)
        for smooth in plan.smooths:
            nodes = [n if m is None else m.inputs for n, m in zip(plan.shape, smooth.maps)]
            share = nodes[-1] / plan.shape[-1] if can_interpolate(smooth.maps) else 1
            values += 3 * math.prod(nodes) + math.ceil(2 * share * plan.points)
        return values * itemsize(source.dtype) + plan.work_of_others(self, source)

    def lattice_normals(self, lines: NoiseLines, dtype: Precision) -> LibraryArray:
        return noise.lattice_normals(lines, dtype)(slice(None))

    def filtered_noise(
        self,
        torus: Torus,
        lines: NoiseLines,
        is_odd: int | Array,
        coarse: tuple[Smooth, LibraryArray] | None,
        dtype: Precision,
        out: LibraryArray,
    ) -> LibraryArray:
        """Convolve lattice noise with the filter `torus`, generating the noise as the first pass reads it."""
        sides, kernels = torus.torus, _kernels_for(torus, dtype)
        if not isinstance(kernels, SeveralAxes):
            return super().filtered_noise(torus, lines, is_odd, coarse, dtype, out)
        normals, lines_per_row = noise.lattice_normals(lines, dtype), math.prod(sides[1:-1])

        def inputs(_: range, run: slice) -> np.ndarray:
            values = normals(slice(run.start * lines_per_row, run.stop * lines_per_row))
            values = values.reshape(1, run.stop - run.start, *sides[1:-1], -1)
            return values[..., int(is_odd) : int(is_odd) + sides[-1]]

        write = functools.partial(kernels.convolve, torus, inputs, sides[0], 1)
        return self._write_with_addends(
            write, Addends((coarse,) if coarse else ()), out, (1, *torus.shape), dtype
        )


@functools.lru_cache(maxsize=64)
def _kernel_class(torus: Shape) -> Callable[..., TorusKernels] | None:
    """Return the class whose kernels support a torus of this shape, or `None` if there is none."""
    return next((kind for kind in (SeveralAxes, ShortLine, LongLine) if kind.covers(torus)), None)


def _kernels_for(torus: Torus, real: np.dtype | str) -> TorusKernels | None:
    return _cached_kernels(torus.torus, torus.shape, torus.folded, real)


@functools.lru_cache(maxsize=32)
def _cached_kernels(torus: Shape, shape: Shape, folded: bool, real: np.dtype | str) -> TorusKernels | None:
    kind = _kernel_class(torus)
    return kind(torus, shape, folded, fft.complex_dtype(real)) if kind else None


def _draw_by_scipy(torus: Torus, source: Source, workers: int) -> np.ndarray:
    """Compute `Torus.apply` with SciPy's FFT, which itself drops the non-Hermitian part, saving a pass."""
    amplitudes = np.ascontiguousarray(torus.unfolded()).reshape(-1, torus.noise_size // 2)
    z = noise.scaled(source, amplitudes, workers).reshape(source.count, *half(torus.torus))
    for axis, size in enumerate(torus.shape[:-1], 1):
        z = scipy.fft.ifft(z, axis=axis, norm="forward", overwrite_x=True, workers=workers)
        z = cut(z, axis, 0, size)
    return scipy.fft.irfft(z, torus.torus[-1], norm="forward", workers=workers)[..., : torus.shape[-1]]


def _with_contiguous_rows(xi: LibraryArray) -> np.ndarray:
    return xi if xi.strides[1] == xi.itemsize and xi.flags.aligned else np.array(xi, order="C")


def _sum(addends: list[LibraryArray], out: np.ndarray | None, shape: Shape, dtype: Precision) -> np.ndarray:
    """Sum the arrays into `out`, or by default into the first array if that is contiguous and writable.

    Failing both, a new array is allocated. If there are no addends, the result is left uninitialised.
    """
    if out is None:
        is_spare = bool(addends) and addends[0].flags.carray
        out = addends[0] if is_spare else np.empty(shape, dtype)
    if addends and out is not addends[0]:
        out[...] = addends[0]
    for addend in addends[1:]:
        out += addend
    return out
