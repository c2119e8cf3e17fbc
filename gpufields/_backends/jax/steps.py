"""A draw in JAX's own operations: a compiled loop over "chunks" of fields, which bounds its memory."""

import copy
from collections.abc import Callable, Hashable
from typing import Any, Self

import jax
import jax.numpy as jnp

from ..._operators.noise.stream import Source, Stream
from ..._operators.operator import Operator
from ..._support.arrays import Array, itemsize
from ..base import Backend, Drawable
from ..chunks import balanced_chunk_size
from ..foreign import kernels_can_draw
from ..fusion import fusable
from ..maps import FieldMap
from .kernels import Kernels
from .ops import JaxOps, varying_over

#: A chunk's temporary memory on an accelerator. It is large so that launch overheads matter little.
_ACCELERATOR_CHUNK_BYTES = 2**32
#: A chunk's temporary memory when it calls the CPU kernels: enough to keep their threads busy.
_KERNEL_CHUNK_BYTES = 2**26
#: A chunk's temporary memory for XLA's own operations on a CPU: small enough to stay in the cache.
_CPU_CHUNK_BYTES = 2**24
#: The smallest noise, in normals, that the backward pass is forced to regenerate. Less takes under a megabyte
#: to keep, and the barrier that stops XLA from keeping it would triple the time of a gradient.
_MIN_NORMALS_TO_REGENERATE = 2**17


class XlaSteps(Backend):
    """A back end that traces the generic array code for XLA to compile. A subclass also calls `kernels`."""

    noise_copies = 2
    ops: JaxOps

    def __init__(self, ops: JaxOps, kernels: Kernels | None = None) -> None:
        super().__init__(ops)
        self.kernels = kernels

    @property
    def identity(self) -> Hashable:
        return type(self).__name__, self.ops.identity, self.kernels

    def with_ops(self, ops: JaxOps) -> Self:
        """A copy of this back end that works through `ops`."""
        other = copy.copy(self)
        other.ops = ops
        return other

    def work_bytes(self, operator: Operator, source: Source) -> int:
        if not (parts := fusable(operator)):
            return super().work_bytes(operator, source)
        # XLA fuses away most temporaries, so this estimate is lower than the generic one.
        values = 3 * operator.noise_size + 2 * operator.points
        return values * itemsize(source.dtype) + parts.work_of_others(self, source) // 2

    def apply(
        self, operator: Operator, source: Source, mean: float | Array = 0.0, out: Array | None = None
    ) -> Array:
        apply = super().apply
        if isinstance(source, Stream) and fusable(operator):
            apply = regenerating_noise(apply, source, operator.noise_size)
        return apply(operator, source, mean)

    def is_one_kernel_call(self, drawable: Drawable, count: int) -> bool:
        """Whether the kernels can draw `count` fields in one call, and the draw is large enough to gain."""
        if not self.kernels or is_composite(drawable) or jax.export.is_symbolic_dim(count):
            return False
        at_once = min(count, drawable.max_fields)  # the kernels draw the tiles of a window one by one
        return at_once * drawable.noise_size >= self.kernels.min_normals

    def in_chunks(self, drawable: Drawable, source: Source, max_memory: int | None) -> Array:
        """The draw as a loop over chunks of fields."""
        steps, ops = self._steps_for(drawable), self.ops

        def part(first: int | Array, count: int) -> Array:
            return drawable.part(ops, first, count).draw(steps, source.part(ops, first, count))

        return map_in_chunks(part, source.count, self.fields_per_chunk(drawable, source, max_memory))

    def fields_per_chunk(self, drawable: Drawable, source: Source, max_memory: int | None) -> int:
        """The largest chunk. It ignores the free memory, since each new size would be compiled again."""
        steps = self._steps_for(drawable)
        if self.ops.is_accelerator:
            budget = self.ops.affordable(_ACCELERATOR_CHUNK_BYTES)
        else:
            budget = _KERNEL_CHUNK_BYTES if steps.kernels else _CPU_CHUNK_BYTES
        demand = steps.demand(drawable, source, max_memory)
        return steps.fields_within(drawable.chunk_bytes(budget), drawable, demand)

    def _steps_for(self, drawable: Drawable) -> "XlaSteps":
        """The back end that traces the draw. The parts of a composite operator may still call the kernels."""
        return self if is_composite(drawable) else XlaSteps(self.ops)


def is_composite(drawable: Drawable) -> bool:
    """Whether the draw takes several steps, as a conditional one does, instead of one kernel call."""
    return isinstance(drawable, FieldMap) and not kernels_can_draw(drawable.plan)


def map_in_chunks(rows_from: Callable[[Any, int], Array], count: int, max_size: int) -> Array:
    """Build an array of `count` rows in a compiled loop, where `rows_from(first, size)` computes one chunk.

    All chunks have the same size, at most `max_size`, so the last may overlap the one before it. The rows are
    written in place, so temporaries do not grow with `count`. `count` may be a symbolic dimension.
    """
    size = (
        jax.core.min_dim(count, max_size)
        if jax.export.is_symbolic_dim(count)
        else balanced_chunk_size(count, max_size)
    )
    if size == count:
        return rows_from(0, count)
    chunk_at = jax.jit(lambda first: rows_from(first, size))  # traced once, for its type and for the loop
    firsts = jnp.minimum(jnp.arange((count - 1) // max_size + 1) * size, count - size)
    chunk = chunk_at.trace(firsts[0]).jaxpr.out_avals[0]

    def step(rows: Array, first: Array) -> tuple[Array, None]:
        return jax.lax.dynamic_update_slice_in_dim(rows, chunk_at(first), first, 0), None

    unwritten = jax.lax.empty((count, *chunk.shape[1:]), chunk.dtype)
    return jax.lax.scan(step, varying_over(unwritten, chunk.manual_axis_type.varying), firsts)[0]


def regenerating_noise(function: Callable[..., Array], source: Source, noise_size: int) -> Any:
    """Wrap `function` in `jax.checkpoint`, so that gradients regenerate seeded noise instead of storing it.

    XLA may still choose to store noise that is small.
    """
    normals = source.count * noise_size if isinstance(source, Stream) else 0
    is_large = jax.export.is_symbolic_dim(normals) or normals >= _MIN_NORMALS_TO_REGENERATE
    return jax.checkpoint(function, prevent_cse=is_large)
