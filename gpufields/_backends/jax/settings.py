"""Decides who executes a JAX draw, XLA or gpufields' own kernels, and how many fields are drawn at once.

A batch is drawn in "chunks" to bound its temporary memory. `Settings` holds these choices, and is the static
parameter of the primitive in `primitive.py`.
"""

import copy
import math
from typing import NamedTuple, Self

import jax

from ..._operators.factored import ByAmplitudes
from ..._operators.noise.stream import Source, Stream
from ..._operators.operator import Operator
from ..._support.arrays import Array, LibraryArray, itemsize
from ..base import Backend, Drawable
from ..fusion import fusable
from ..maps import FieldMap
from . import programs
from .jobs import Kernels
from .ops import JaxOps

#: A chunk's temporary memory on an accelerator. It is large so that launch overheads matter little.
_ACCELERATOR_CHUNK_BYTES = 2**32
#: The largest fraction of an accelerator's memory that a chunk's temporaries may take.
_MAX_MEMORY_FRACTION = 1 / 8
#: A chunk's temporary memory when it calls the CPU kernels: enough to keep their threads busy.
_KERNEL_CHUNK_BYTES = 2**26
#: A chunk's temporary memory for XLA's own operations on a CPU: small enough to stay in the cache.
_CPU_CHUNK_BYTES = 2**24


class XlaSteps(Backend):
    """A back end that traces the generic array code for XLA to compile, and never calls the kernels."""

    noise_copies = 2
    ops: JaxOps

    def work_bytes(self, operator: Operator, source: Source) -> int:
        if not (parts := fusable(operator)):
            return super().work_bytes(operator, source)
        # XLA fuses away most temporaries, so this estimate is lower than the generic one.
        values = 3 * operator.noise_size + 2 * operator.points
        return values * itemsize(source.dtype) + parts.work_of_others(self, source) // 2

    def apply(
        self, operator: Operator, source: Source, mean: float | Array = 0.0, out: Array | None = None
    ) -> Array:
        if not (isinstance(source, Stream) and fusable(operator)):
            return super().apply(operator, source, mean)
        return programs.regenerating_noise(super().apply, source, operator.noise_size)(operator, source, mean)

    def with_ops(self, ops: JaxOps) -> Self:
        """A copy of this back end that works through `ops`."""
        other = copy.copy(self)
        other.ops = ops
        return other


class Settings(NamedTuple):
    """The options of one draw that are fixed at compile time."""

    #: The `JaxBackend` that made the draw.
    backend: XlaSteps
    #: The user's limit on temporary memory, in bytes.
    max_memory: int | None
    #: The kernels of the device that the sampler was made for, if it has any.
    kernels: Kernels | None
    #: A call with fewer normals than this is left to XLA.
    min_normals: float

    def is_small(self, drawable: Drawable, source: Source) -> bool:
        """Whether the draw is left to XLA because it has too few normals, or a symbolic number of fields."""
        count = source.count
        return bool(jax.export.is_symbolic_dim(count) or count * drawable.noise_size < self.min_normals)

    def for_accelerator(self) -> "Settings":
        return self._replace(backend=self.backend.with_ops(self.backend.ops.for_accelerator()))

    def steps_for(self, drawable: Drawable) -> XlaSteps:
        """The back end that traces the draw. The parts of a composite operator may still call the kernels."""
        return self.backend if is_composite(drawable) else XlaSteps(self.backend.ops)

    def fields_per_chunk(self, drawable: Drawable, source: Source) -> int:
        """The largest chunk. It ignores the free memory, since each new size would be compiled again."""
        backend = self.steps_for(drawable)
        if backend.ops.is_accelerator:
            budget = int(min(_ACCELERATOR_CHUNK_BYTES, _MAX_MEMORY_FRACTION * backend.ops.device_bytes))
        elif backend is self.backend and self.min_normals < math.inf:
            budget = _KERNEL_CHUNK_BYTES
        else:
            budget = _CPU_CHUNK_BYTES
        demand = backend.demand(drawable, source, self.max_memory)
        return backend.fields_within(drawable.chunk_bytes(budget), drawable, demand)

    def in_chunks(self, drawable: Drawable, source: Source) -> LibraryArray:
        """The draw as a loop over chunks of fields, in JAX's own operations."""
        backend = self.steps_for(drawable)

        def part(first: int | LibraryArray, count: int) -> LibraryArray:
            ops = backend.ops
            return drawable.part(ops, first, count).draw(backend, source.part(ops, first, count))

        return programs.map_in_chunks(part, source.count, self.fields_per_chunk(drawable, source))


def kernels_can_draw(operator: Operator) -> bool:
    """Whether one call of the CPU or CUDA kernels can apply this operator."""
    return operator.has_kernels or isinstance(operator, ByAmplitudes) or fusable(operator) is not None


def is_composite(drawable: Drawable) -> bool:
    """Whether the draw takes several steps, as a conditional one does, instead of one kernel call."""
    return isinstance(drawable, FieldMap) and not kernels_can_draw(drawable.plan)
