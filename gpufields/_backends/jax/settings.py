"""How a draw is split into steps and chunks: the static parameter of the primitive."""

import copy
import math
from dataclasses import replace
from typing import NamedTuple, TypeVar, cast

import jax

from ..._operators.factored import ByAmplitudes
from ..._operators.noise.stream import Source
from ..._operators.operator import Operator
from ..._support.arrays import LibraryArray
from ..base import Backend, Drawable
from ..chunks import MAX_FIELDS
from ..fusion import fusable
from ..maps import FieldMap
from . import programs
from .jobs import Kernels
from .ops import JaxOps

AnyBackend = TypeVar("AnyBackend", bound=Backend)

# The temporaries of one chunk of fields
#: On an accelerator, enough that the launches of a plan's small levels take little of the time.
_ACCELERATOR_CHUNK_BYTES = 2**32
#: The share of a smaller accelerator's memory that they may take instead.
_ACCELERATOR_SHARE = 1 / 8
#: Enough for the threads of the CPU's kernels.
_KERNEL_CHUNK_BYTES = 2**26
#: For XLA's own operations on a CPU, as much as stays in the cache.
_CPU_CHUNK_BYTES = 2**24


class Settings(NamedTuple):
    #: The back end whose steps are this primitive, and one that has only XLA's operations.
    backend: Backend
    reference: Backend
    max_memory: int | None
    #: The kernels of the device that the sampler was made for, if it has any.
    kernels: Kernels | None
    #: A call with fewer normals than this is left to XLA.
    least_normals: float

    @property
    def ops(self) -> JaxOps:
        return cast(JaxOps, self.backend.ops)

    def is_small(self, drawable: Drawable, source: Source) -> bool:
        count = source.count
        return bool(jax.export.is_symbolic_dim(count) or count * drawable.noise_size < self.least_normals)

    def for_accelerator(self) -> "Settings":
        ops = self.ops.for_accelerator()
        return self._replace(backend=with_ops(self.backend, ops), reference=with_ops(self.reference, ops))

    def steps_for(self, drawable: Drawable) -> Backend:
        """The steps that trace a draw. Those of a composite operator may still call the kernels."""
        return self.backend if is_composite(drawable) else self.reference

    def fields_per_chunk(self, drawable: Drawable, source: Source) -> int:
        """How many fields may be drawn at once. Free memory must not decide: each size compiles anew."""
        backend = self.steps_for(drawable)
        if self.ops.is_accelerator:
            budget = int(min(_ACCELERATOR_CHUNK_BYTES, _ACCELERATOR_SHARE * self.ops.device_bytes))
        elif backend is self.backend and self.least_normals < math.inf:
            budget = _KERNEL_CHUNK_BYTES
        else:
            budget = _CPU_CHUNK_BYTES
        unlimited = replace(backend.demand(drawable, source, self.max_memory), count=MAX_FIELDS)
        return unlimited.fields_within(drawable.chunk_bytes(budget))

    def in_chunks(self, drawable: Drawable, source: Source) -> LibraryArray:
        """The draw as a loop over chunks of fields, in JAX's own operations."""
        backend = self.steps_for(drawable)

        def part(first: int | LibraryArray, count: int) -> LibraryArray:
            ops = backend.ops
            return drawable.part(ops, first, count).draw(backend, source.part(ops, first, count))

        most = min(self.fields_per_chunk(drawable, source), drawable.most_fields)
        return programs.looped(part, source.count, most)


def takes(operator: Operator) -> bool:
    """Whether the kernels draw a field map with that operator in one call."""
    return operator.has_kernels or isinstance(operator, ByAmplitudes) or fusable(operator) is not None


def is_composite(drawable: Drawable) -> bool:
    """Whether a draw is several steps, rather than one call of the kernels."""
    return isinstance(drawable, FieldMap) and not takes(drawable.plan)


def with_ops(backend: AnyBackend, ops: JaxOps) -> AnyBackend:
    """A copy of the back end that works through `ops`."""
    other = copy.copy(backend)
    other.ops = ops
    return other
