"""How a draw is split into steps and chunks: the static parameter of the primitive."""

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

# The temporaries of one chunk of fields
#: On an accelerator, enough that the launches of a plan's small levels take little of the time.
_ACCELERATOR_CHUNK_BYTES = 2**32
#: The share of a smaller accelerator's memory that they may take instead.
_ACCELERATOR_SHARE = 1 / 8
#: Enough for the threads of the CPU's kernels.
_KERNEL_CHUNK_BYTES = 2**26
#: For XLA's own operations on a CPU, as much as stays in the cache.
_CPU_CHUNK_BYTES = 2**24


class XlaSteps(Backend):
    """The reference path, which XLA compiles."""

    noise_copies = 2
    ops: JaxOps

    def work_bytes(self, operator: Operator, source: Source) -> int:
        if not (plan := fusable(operator)):
            return super().work_bytes(operator, source)
        # XLA fuses most of the reference path's temporaries away.
        values = 3 * operator.noise_size + 2 * operator.points
        return values * itemsize(source.dtype) + plan.work_of_others(self, source) // 2

    def apply(
        self, operator: Operator, source: Source, mean: float | Array = 0.0, out: Array | None = None
    ) -> Array:
        if not (isinstance(source, Stream) and fusable(operator)):
            return super().apply(operator, source, mean)
        return programs.without_kept_noise(super().apply, source, operator.noise_size)(operator, source, mean)

    def with_ops(self, ops: JaxOps) -> Self:
        """A copy of this back end that works through `ops`."""
        other = copy.copy(self)
        other.ops = ops
        return other


class Settings(NamedTuple):
    #: The back end whose steps are this primitive.
    backend: XlaSteps
    max_memory: int | None
    #: The kernels of the device that the sampler was made for, if it has any.
    kernels: Kernels | None
    #: A call with fewer normals than this is left to XLA.
    min_normals: float

    def is_small(self, drawable: Drawable, source: Source) -> bool:
        count = source.count
        return bool(jax.export.is_symbolic_dim(count) or count * drawable.noise_size < self.min_normals)

    def for_accelerator(self) -> "Settings":
        return self._replace(backend=self.backend.with_ops(self.backend.ops.for_accelerator()))

    def steps_for(self, drawable: Drawable) -> XlaSteps:
        """The steps that trace a draw. Those of a composite operator may still call the kernels."""
        return self.backend if is_composite(drawable) else XlaSteps(self.backend.ops)

    def fields_per_chunk(self, drawable: Drawable, source: Source) -> int:
        """How many fields may be drawn at once. Free memory must not decide: each size compiles anew."""
        backend = self.steps_for(drawable)
        if backend.ops.is_accelerator:
            budget = int(min(_ACCELERATOR_CHUNK_BYTES, _ACCELERATOR_SHARE * backend.ops.device_bytes))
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

        return programs.looped(part, source.count, self.fields_per_chunk(drawable, source))


def takes(operator: Operator) -> bool:
    """Whether the kernels draw a field map with that operator in one call."""
    return operator.has_kernels or isinstance(operator, ByAmplitudes) or fusable(operator) is not None


def is_composite(drawable: Drawable) -> bool:
    """Whether a draw is several steps, rather than one call of the kernels."""
    return isinstance(drawable, FieldMap) and not takes(drawable.plan)
