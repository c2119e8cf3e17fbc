"""The steps of a draw, on the compiled kernels."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._arrays import Array, Precision, Shape, itemsize
from ..._arrays.host import Host
from ..._noise.lattice import Lines
from ..._noise.stream import Source, Stream, blocks_for
from ..._operators.components import Components
from ..._operators.smooth import LastProduct, Smooth
from ..._operators.torus import Torus
from ..base import FieldMap
from . import lines, noise, passes, uncovered
from .backend import PlainBackend
from .matmul import matmul
from .output import can_interpolate, output_to, write_without_torus
from .tasks import BLOCK


class TunedOps(Host):
    def sets_up(self) -> bool:
        return False  # set-up is left to plain NumPy, so that it compiles nothing

    def matmul(self, a: Array, b: Array) -> Array:
        return matmul(a, b, self.workers)


class TunedBackend(PlainBackend):
    noise_copies = 1

    def __init__(self, workers: int | None) -> None:
        super().__init__(TunedOps(workers))

    def draw(self, field_map: FieldMap, source: Source, max_memory: int | None, out: Array = None) -> Array:
        is_one_small_field = (
            source.count == 1 and max(field_map.noise_size, math.prod(field_map.shape)) <= BLOCK
        )
        if is_one_small_field and max_memory is None:  # there is nothing to check or to choose
            return self.draw_in_chunks(field_map, source, 1, out)
        return super().draw(field_map, source, max_memory, out)

    def normals(self, source: Source, offset: int, size: int, dtype: Precision) -> Array:
        if not isinstance(source, Stream):
            return super().normals(source, offset, size, dtype)
        blocks, wanted = blocks_for(offset, size)
        return noise.normals(source, blocks, dtype, self.ops.workers)[:, wanted]

    def synthesise(self, components: Components, source: Source, out: Array) -> Array:
        if not isinstance(source, Stream):
            return super().synthesise(components, source, out)
        # Finding out how many threads are allowed would be a tenth of a small draw.
        workers = (
            self.ops.workers if source.count * components.noise_size > BLOCK or not components.tori else 1
        )
        product, addends = self._smooth_parts(components, self.smooth_noise(components, source))
        addends += self.extra_fields(components, source)
        covered = []
        for torus, first_block in _with_first_blocks(components):
            if _covers(torus.torus):
                covered.append((torus, first_block))
            else:
                addends.append(uncovered.fields(torus, source, first_block, workers))
        mean = 0.0 if components.anchored or components.mean is None else components.mean
        if isinstance(mean, np.ndarray):
            addends, mean = [*addends, np.broadcast_to(mean, (source.count, *components.shape))], 0.0
        out = _sum(addends, out, (source.count, *components.shape), components.dtype)

        # The first torus to be written brings the rest along.
        output = output_to(out, bool(addends), float(mean), product)
        if not covered:
            write_without_torus(output, workers)
        for index, (torus, first_block) in enumerate(covered):
            draw = lines.draw if len(components.shape) == 1 else passes.draw
            draw(torus, source, first_block, output_to(out, accumulates=True) if index else output, workers)
        if components.anchored:  # the first value is known only now
            out -= out[(slice(None), *[slice(0, 1)] * len(components.shape))].copy()
            if components.mean is not None:
                out += components.mean
        return out

    def work_bytes(self, components: Components, source: Source) -> int:
        if not isinstance(source, Stream):
            return super().work_bytes(components, source)
        # The multiples count the arrays of each size that are alive at once.
        values = 3 * components.smooth_noise_size + components.extra_work_values
        values += sum(torus.noise_size * (1 if _covers(torus.torus) else 3) for torus in components.tori)
        for smooth in components.smooths:
            nodes = [n if m is None else m.inputs for n, m in zip(components.shape, smooth.maps)]
            share = nodes[-2] / components.shape[-2] if can_interpolate(smooth, components.shape) else 1
            values += 3 * math.prod(nodes) + math.ceil(2 * share * components.points)
        return values * itemsize(components.dtype)

    def add_covaried(self, components: Components, spikes: Array, fields: Array) -> Array:
        is_one_torus = len(components.tori) == 1 and not components.extras
        if not is_one_torus or len(components.shape) == 1 or not _covers(components.tori[0].torus):
            return super().add_covaried(components, spikes, fields)
        fields = np.ascontiguousarray(fields)
        smooth_noise = [smooth.adjoint(self.ops, spikes) for smooth in components.smooths]
        product, addends = self._smooth_parts(components, smooth_noise)
        for addend in addends:
            fields += addend
        spikes, output = np.ascontiguousarray(spikes), output_to(fields, True, product=product)

        def inputs(which: range, first: int, stop: int) -> np.ndarray:
            return spikes[which.start : which.stop, first:stop]

        passes.convolve(components.tori[0], inputs, spikes.shape[1:], len(spikes), output, self.ops.workers)
        return fields

    def lattice_normals(self, lines: Lines, dtype: Precision) -> Array:
        return noise.LatticeNoise(lines, dtype)(0, len(lines.keys[0]))

    def filtered_noise(
        self,
        torus: Torus,
        lines: Lines,
        is_odd: Any,
        coarse: tuple[Smooth, Array] | None,
        dtype: Precision,
        out: Array,
    ) -> Array:
        """The noise is made a few lines at a time, as the first pass needs them."""
        sides, shape = torus.torus, torus.shape
        if len(shape) == 1 or not _covers(sides):
            return super().filtered_noise(torus, lines, is_odd, coarse, dtype, out)
        product, addends = None, []
        if coarse and can_interpolate(coarse[0], shape):
            product = coarse[0].all_but_last_product(self.ops, coarse[1], axis=len(shape) - 2)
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
        self, components: Components, noises: list[Array]
    ) -> tuple[LastProduct | None, list[Array]]:
        """One that the kernels can finish as they write, and the others on the grid."""
        product, others = None, []
        for smooth, xi in zip(components.smooths, noises):
            if product is None and can_interpolate(smooth, components.shape):
                product = smooth.all_but_last_product(
                    self.ops, smooth.at_nodes(self.ops, xi), axis=len(components.shape) - 2
                )
            else:
                others.append(smooth.apply(self.ops, xi))
        return product, others


@functools.lru_cache(maxsize=64)
def _covers(torus: Shape) -> bool:
    return lines.covers(torus[0]) if len(torus) == 1 else passes.covers(torus)


def _with_first_blocks(components: Components) -> Iterator[tuple[Torus, int]]:
    """Each torus, and where in the stream its noise starts."""
    first_block = components.offset // 2
    for torus in components.tori:
        yield torus, first_block
        first_block += torus.noise_size // 2


def _sum(addends: list[np.ndarray], out: np.ndarray | None, shape: Shape, dtype: Precision) -> np.ndarray:
    """In `out`, or else in the first if that is a whole array of its own. With none, it is left unwritten."""
    if out is None:
        is_spare = bool(addends) and addends[0].flags.carray
        out = addends[0] if is_spare else np.empty(shape, dtype)
    if addends and out is not addends[0]:
        out[...] = addends[0]
    for addend in addends[1:]:
        out += addend
    return out
