"""The steps of a draw, on the compiled kernels."""

import functools
import math
from collections.abc import Callable, Sequence
from types import ModuleType

import numpy as np

from ..._operators.noise.lattice import NoiseLines
from ..._operators.noise.stream import Given, Source, Stream
from ..._operators.operator import Operator
from ..._operators.smooth import LastProduct, Smooth
from ..._operators.torus import Torus
from ..._support.arrays import Array, LibraryArray, Precision, Shape, itemsize, precision_of
from ..._support.arrays.host import Host
from ..._support.arrays.stencils import Stencils
from ..base import Drawable
from ..fusion import Fusable, fusable
from . import interpolation, lines, noise, passes, sparse, store, uncovered
from .backend import PlainBackend
from .matmul import matmul
from .output import Output, can_interpolate, output_to, write_without_torus
from .tasks import BLOCK, in_runs, in_threads
from .vectors import VECTOR_BYTES

#: The fewest fields of a thread's own chunk. With fewer, they are large enough to share out each one's steps.
_LEAST_CHUNK = 2
#: A smaller sum is done before a thread has started.
_THREADED_SUM = 2**20


class TunedOps(Host):
    sparse_copies = 0

    def sets_up(self) -> bool:
        return False  # set-up is left to plain NumPy, so that it compiles nothing

    def matmul(self, a: LibraryArray, b: LibraryArray) -> LibraryArray:
        return matmul(a, b, self.workers)

    def sparse_gram(
        self, index: LibraryArray, weights: LibraryArray, x: LibraryArray
    ) -> tuple[LibraryArray, LibraryArray]:
        return sparse.sparse_gram(index, weights, x, self.workers)

    def sparse_times(self, index: LibraryArray, weights: LibraryArray, x: LibraryArray) -> LibraryArray:
        return sparse.sparse_times(index, weights, x, self.workers)

    def sparse_add(
        self, rows: LibraryArray, index: LibraryArray, weights: LibraryArray, y: LibraryArray
    ) -> LibraryArray:
        return sparse.sparse_add(rows, index, weights, y, self.workers)

    def read_stencils(self, stencils: Stencils, lattices: LibraryArray) -> LibraryArray:
        return interpolation.read(stencils, lattices, self.workers)

    def add_stencils(self, lattices: LibraryArray, stencils: Stencils, values: LibraryArray) -> LibraryArray:
        return interpolation.add(lattices, stencils, values, self.workers)

    def add(self, a: LibraryArray, b: LibraryArray, out: LibraryArray) -> LibraryArray:
        """Threads share the rows of large fields."""
        if a.size < _THREADED_SUM or a.ndim < 3 or np.shape(b) not in ((), a.shape):
            return super().add(a, b, out)
        out = np.empty(a.shape, a.dtype) if out is None else out

        def add_rows(first: int, stop: int) -> None:
            rows = np.s_[:, first:stop]
            np.add(a[rows], b[rows] if np.ndim(b) else b, out=out[rows])

        in_runs(add_rows, a.shape[1], a.size // a.shape[1], 1, self.workers)
        return out


class TunedBackend(PlainBackend):
    noise_copies = 1

    def __init__(self, workers: int | None) -> None:
        super().__init__(TunedOps(workers))

    def describe_kernels(self) -> str:
        return f"tuned kernel with {8 * VECTOR_BYTES}-bit vectors, {store.describe()}"

    def draw(
        self, drawable: Drawable, source: Source, max_memory: int | None, out: LibraryArray | None = None
    ) -> LibraryArray:
        is_one_small_field = (
            source.count == 1 and max(drawable.noise_size, math.prod(drawable.shape)) <= BLOCK
        )
        if is_one_small_field and max_memory is None:  # there is nothing to check or to choose
            return self.draw_in_chunks(drawable, source, 1, out)
        return super().draw(drawable, source, max_memory, out)

    def draw_in_chunks(self, drawable: Drawable, source: Source, chunk: int, out: LibraryArray) -> Array:
        """Threads take whole chunks of small fields. So they share NumPy's steps too, and never wait."""
        count, workers = source.count, self.ops.workers if source.count > chunk else 1
        if workers == 1 or chunk < _LEAST_CHUNK * workers:
            return super().draw_in_chunks(drawable, source, chunk, out)
        out = self.ops.empty((count, *drawable.shape), drawable.dtype) if out is None else out
        drawable, alone = drawable.for_all_chunks(self.ops), TunedBackend(1)
        tasks = workers * math.ceil(count / chunk)

        def task(index: int) -> None:
            first, stop = index * count // tasks, (index + 1) * count // tasks
            size = stop - first
            own = drawable.part(self.ops, first, size), source.part(self.ops, first, size)
            alone.draw_in_chunks(*own, size, out[first:stop])

        in_threads(task, tasks, workers)
        return out

    def normals(self, source: Source, size: int, out: LibraryArray | None = None) -> LibraryArray:
        if not isinstance(source, Stream):
            return super().normals(source, size)
        return noise.normals(source, size, self.ops.workers, out)

    def apply(
        self,
        operator: Operator,
        source: Source,
        mean: float | LibraryArray = 0.0,
        out: LibraryArray | None = None,
    ) -> LibraryArray:
        if not (plan := fusable(operator)):
            return super().apply(operator, source, mean, out)
        if isinstance(source, Given):
            source = Given(_with_contiguous_rows(source.xi))
        if not plan.anchored:
            return self._fused(plan, source, mean, out)
        out = self._fused(plan, source, 0.0, out)
        out -= out[(slice(None), *[slice(0, 1)] * len(plan.shape))].copy()  # that value is known only now
        out += mean
        return out

    def _fused(
        self, plan: Fusable, source: Source, mean: float | LibraryArray, out: LibraryArray | None
    ) -> LibraryArray:
        workers, shape = self._workers_for(plan, source.count), (source.count, *plan.shape)
        tori, smooths, rest = plan.with_sources(source)
        product, addends = self._smooth_parts(plan, [self.normals(own, s.noise_size) for s, own in smooths])
        if plan.others.members:
            addends.append(plan.others.apply(self, rest))
        addends += [uncovered.fields(torus, own, workers) for torus, own in tori if not _covers(torus.torus)]
        if isinstance(mean, np.ndarray) and mean.ndim:
            addends, mean = [*addends, np.broadcast_to(mean, shape)], 0.0
        writers = [
            functools.partial(_kernels(torus.torus).draw, torus, own)
            for torus, own in tori
            if _covers(torus.torus)
        ]
        out = _sum(addends, out, shape, source.dtype)
        _write(writers, output_to(out, bool(addends), float(mean), product), workers)
        return out

    def adjoint(self, operator: Operator, x: LibraryArray, out: LibraryArray | None = None) -> LibraryArray:
        plan = fusable(operator)
        if not plan or plan.anchored:
            return super().adjoint(operator, x, out)
        x, workers = np.ascontiguousarray(x), self._workers_for(plan, len(x))
        out = np.empty((len(x), operator.noise_size), x.dtype) if out is None else out
        for member, xi in plan.with_shares(out):
            if isinstance(member, Torus) and _covers(member.torus):
                _kernels(member.torus).adjoint(member, x, xi, workers)
            else:
                xi[...] = member.adjoint(self, x)
        return out

    def covary(
        self,
        operator: Operator,
        x: LibraryArray,
        onto: LibraryArray | None = None,
        out: LibraryArray | None = None,
    ) -> LibraryArray:
        plan = fusable(operator)
        if not plan or plan.anchored:
            return super().covary(operator, x, onto, out)
        x, workers = np.ascontiguousarray(x), self._workers_for(plan, len(x))
        product, addends = self._smooth_parts(plan, [smooth.adjoint(self, x) for smooth in plan.smooths])
        addends = addends if onto is None else [onto, *addends]
        if plan.others.members:
            addends.append(plan.others.covary(self, x))
        addends += [torus.covary(self, x) for torus in plan.tori if not _covers(torus.torus)]
        writers = [
            functools.partial(_kernels(torus.torus).covary, torus, x)
            for torus in plan.tori
            if _covers(torus.torus)
        ]
        out = _sum(addends, out, (len(x), *plan.shape), precision_of(x))
        _write(writers, output_to(out, bool(addends), product=product), workers)
        return out

    def work_bytes(self, operator: Operator, source: Source) -> int:
        if not (plan := fusable(operator)):
            return super().work_bytes(operator, source)
        # The multiples count the arrays of each size that are alive at once.
        values = 3 * plan.smooth_noise_size
        values += sum(torus.noise_size * (1 if _covers(torus.torus) else 3) for torus in plan.tori)
        for smooth in plan.smooths:
            nodes = [n if m is None else m.inputs for n, m in zip(plan.shape, smooth.maps)]
            share = nodes[-1] / plan.shape[-1] if can_interpolate(smooth) else 1
            values += 3 * math.prod(nodes) + math.ceil(2 * share * plan.points)
        return values * itemsize(source.dtype) + plan.work_of_others(self, source)

    def _workers_for(self, plan: Fusable, count: int) -> int:
        """Finding out how many threads are allowed would be a tenth of a small draw."""
        is_small = plan.tori and count * (plan.torus_noise_size + plan.smooth_noise_size) <= BLOCK
        return 1 if is_small else self.ops.workers

    def lattice_normals(self, lines: NoiseLines, dtype: Precision) -> LibraryArray:
        return noise.LatticeNoise(lines, dtype)()

    def filtered_noise(
        self,
        torus: Torus,
        lines: NoiseLines,
        is_odd: int | Array,
        coarse: tuple[Smooth, LibraryArray] | None,
        dtype: Precision,
        out: LibraryArray,
    ) -> LibraryArray:
        """The noise is made a few lines at a time, as the first pass needs them."""
        sides, shape = torus.torus, torus.shape
        if len(shape) == 1 or not _covers(sides):
            return super().filtered_noise(torus, lines, is_odd, coarse, dtype, out)
        product, addends = None, []
        if coarse and can_interpolate(coarse[0]):
            product = coarse[0].all_but_last_product(self.ops, coarse[1], axis=len(shape) - 1)
        elif coarse:
            addends.append(coarse[0].on_grid(self.ops, coarse[1]))
        out = _sum(addends, out, (1, *shape), dtype)
        normals, lines_a_row = noise.LatticeNoise(lines, dtype), math.prod(sides[1:-1])

        def inputs(_: range, first: int, stop: int) -> np.ndarray:
            values = normals(first * lines_a_row, stop * lines_a_row).reshape(
                1, stop - first, *sides[1:-1], -1
            )
            return values[..., int(is_odd) : int(is_odd) + sides[-1]]

        passes.convolve(
            torus, inputs, sides, 1, output_to(out, bool(addends), product=product), self.ops.workers
        )
        return out

    def _smooth_parts(
        self, plan: Fusable, noises: list[LibraryArray]
    ) -> tuple[LastProduct | None, list[LibraryArray]]:
        """One that the kernels can finish as they write, and the others on the grid."""
        product, others = None, []
        for smooth, xi in zip(plan.smooths, noises):
            if product is None and can_interpolate(smooth):
                product = smooth.all_but_last_product(
                    self.ops, smooth.at_nodes(self.ops, xi), axis=len(plan.shape) - 1
                )
            else:
                others.append(smooth.on_grid(self.ops, smooth.at_nodes(self.ops, xi)))
        return product, others


def _kernels(torus: Shape) -> ModuleType:
    """Both modules have `covers`, `draw`, `adjoint` and `covary`."""
    return lines if len(torus) == 1 else passes


@functools.lru_cache(maxsize=64)
def _covers(torus: Shape) -> bool:
    return bool(_kernels(torus).covers(torus))


def _with_contiguous_rows(xi: LibraryArray) -> np.ndarray:
    return xi if xi.strides[1] == xi.itemsize and xi.flags.aligned else np.array(xi, order="C")


def _write(writers: Sequence[Callable[[Output, int], None]], output: Output, workers: int) -> None:
    """There is a writer for each torus. The first brings the rest of the output along."""
    for write in writers or [write_without_torus]:
        write(output, workers)
        output = output_to(output.fields, accumulates=True)


def _sum(addends: list[LibraryArray], out: np.ndarray | None, shape: Shape, dtype: Precision) -> np.ndarray:
    """In `out`, or else in the first if that is a whole array of its own. With none, it is left unwritten."""
    if out is None:
        is_spare = bool(addends) and addends[0].flags.carray
        out = addends[0] if is_spare else np.empty(shape, dtype)
    if addends and out is not addends[0]:
        out[...] = addends[0]
    for addend in addends[1:]:
        out += addend
    return out
