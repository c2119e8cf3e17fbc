"""Drawing on any array-API namespace: the reference path, in chunks. Tuned back ends are subclasses."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

from .._arrays import Array, Precision, Shape, itemsize
from .._arrays.ops import ArrayOps
from .._arrays.tree import Node
from .._machine.memory import UNCHECKED_BYTES
from .._noise.lattice import Lines
from .._noise.stream import Source, Stream, check_noise_size
from .._operators.components import Components
from .._operators.smooth import Smooth
from .._operators.torus import Torus
from .chunks import MOST_FIELDS, Demand, balanced

#: Arrays of the size of the noise, and of a field, that the reference path holds at once.
_NOISE_COPIES, _FIELD_COPIES = 7, 3


class FieldMap(Node):
    """An affine map from noise to fields, built on a back end's steps: what a sampler draws."""

    @property
    def shape(self) -> Shape:
        raise NotImplementedError

    @property
    def variables(self) -> Shape:
        """What `shape` starts with if there are several variables."""
        return ()

    @property
    def dtype(self) -> Precision:
        raise NotImplementedError

    @property
    def noise_size(self) -> int:
        raise NotImplementedError

    def work_bytes(self, backend: "Backend", source: Source) -> int:
        """The temporary memory that one field needs."""
        raise NotImplementedError

    def apply(self, backend: "Backend", source: Source, out: Array = None) -> Array:
        """A batch of fields. A tuned kernel writes them into `out`, if given, and returns it."""
        raise NotImplementedError

    def part(self, ops: ArrayOps, skip: Any, count: int) -> Self:
        """The map for `count` fields after the first `skip`. Most maps are the same for all fields."""
        return self


class DeviceInfo(NamedTuple):
    #: What to pass as `device`.
    device: Any
    description: str


class Backend:
    """The steps of a draw on one device, and the loop over chunks of fields."""

    #: Temporaries beyond which a larger chunk of fields is no faster.
    chunk_bytes: ClassVar[int] = 2**28
    #: Temporaries that are assumed to fit, since asking for the free memory would take longer than the draw.
    unchecked_bytes: ClassVar[int] = UNCHECKED_BYTES
    #: Whether all chunks of a call have one size, at the price of drawing a few fields twice.
    equal_chunks: ClassVar[bool] = False
    #: The peak memory of making noise, as a multiple of the noise.
    noise_copies: ClassVar[int] = _NOISE_COPIES

    def __init__(self, ops: ArrayOps) -> None:
        self.ops = ops

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Backend) and self.ops.identity == other.ops.identity

    def __hash__(self) -> int:
        return hash(self.ops.identity)

    def arguments(self) -> dict[str, Any]:
        """Picklable sampler arguments that select this back end."""
        return {"backend": self.ops.name, "device": self.ops.device}

    def devices(self) -> list[DeviceInfo]:
        """Every device of this library."""
        return [DeviceInfo(None, str(self.ops.device))]

    def stages(self, components: Components, stream: Stream, out: Array) -> Iterator[str]:
        """Queue a draw into `out`, and name each stage once queued. Empty unless they can be timed apart."""
        return iter(())

    def textbook(self, side: int, length: float) -> Callable[[], Array]:
        """Draws two square exponential fields as anyone would in this library. It goes with `stages`."""
        raise NotImplementedError

    def check_complete(self) -> None:
        """Raise `BackendUnavailableError` unless every method would work. `"auto"` passes over those."""

    # The steps that a tuned back end replaces

    def normals(self, source: Source, offset: int, size: int, dtype: Precision) -> Array:
        """The source's normals from `offset` on, with shape `(count, size)`."""
        return source.normals(self.ops, offset, size, dtype)

    def synthesise(self, components: Components, source: Source, out: Array) -> Array:
        """The fields of `Components.reference`; in `out`, if that is given and it suits the kernel."""
        return components.reference(self.ops, source)

    def work_bytes(self, components: Components, source: Source) -> int:
        """The temporary memory that `synthesise` needs for one field."""
        return reference_work_bytes(components)

    def add_covaried(self, components: Components, spikes: Array, fields: Array) -> Array:
        """`fields` plus the covariance matrix times `spikes`, which are mostly 0; in place, if possible."""
        return self.ops.add(fields, components.covary(self.ops, spikes), out=fields)

    def lattice_normals(self, lines: Lines, dtype: Precision) -> Array:
        return lines.normals(self.ops, dtype)

    def filtered_noise(
        self,
        torus: Torus,
        lines: Lines,
        is_odd: Any,
        coarse: tuple[Smooth, Array] | None,
        dtype: Precision,
        out: Array,
    ) -> Array:
        """One field: the torus as a filter of `lines_around`, plus a smooth part from its nodes."""
        ops, noise = self.ops, self.lattice_normals(lines, dtype)
        noise = ops.xp.reshape(ops.columns(noise, is_odd, torus.torus[-1]), (1, *torus.torus))
        rest = ops.zeros((1, *torus.shape), dtype) if coarse is None else coarse[0].on_grid(ops, coarse[1])
        return self.add_covaried(Components(torus.shape, (torus,), dtype=dtype), noise, rest)

    def smooth_noise(self, components: Components, source: Source) -> list[Array]:
        """The noise of each smooth part, for a tuned `synthesise`."""
        if not components.smooths:
            return []
        xi = self.normals(source, components.smooth_offset, components.smooth_noise_size, components.dtype)
        return components.smooth_shares(xi)

    def extra_fields(self, components: Components, source: Source) -> list[Array]:
        """For a tuned `synthesise`."""
        return components.extra_fields(self.ops, partial(self.normals, source)) if components.extras else []

    # The loop

    def demand(
        self, field_map: FieldMap, source: Source, max_memory: int | None, has_result: bool = False
    ) -> Demand:
        work = field_map.work_bytes(self, source)
        return Demand(source.count, math.prod(field_map.shape), field_map.dtype, work, max_memory, has_result)

    def check(self, field_map: FieldMap, demand: Demand) -> None:
        """Raise unless the draw fits the memory and the indices."""
        demand.check(self.ops.memory)
        self.ops.check_points(demand.points)
        check_noise_size(field_map.noise_size)

    def most_fields(self, field_map: FieldMap) -> int:
        """How many the kernels take at once, whatever the memory."""
        return MOST_FIELDS

    def chunk(self, field_map: FieldMap, demand: Demand) -> int:
        """How many fields to draw at once. Raises if not even one would fit."""
        self.check(field_map, demand)
        if demand.count == 1:
            return 1
        chunk = min(demand.fields_within(self.chunk_bytes), self.most_fields(field_map))
        if chunk > 1 and chunk * demand.work > self.unchecked_bytes:
            spare = self.ops.memory.free_bytes() - demand.result
            chunk = min(chunk, demand.fields_within(spare / 2))  # half is left for others
        return chunk

    def draw(self, field_map: FieldMap, source: Source, max_memory: int | None, out: Array = None) -> Array:
        """All the fields of `source`, with shape `(count, *field_map.shape)`; in `out`, if that is given."""
        demand = self.demand(field_map, source, max_memory, has_result=out is not None)
        return self.draw_in_chunks(field_map, source, self.chunk(field_map, demand), out)

    def draw_in_chunks(self, field_map: FieldMap, source: Source, chunk: int, out: Array) -> Array:
        count = source.count
        if out is None:
            if count <= chunk:
                return field_map.apply(self, source)
            out = self.ops.empty((count, *field_map.shape), field_map.dtype)
        chunk = balanced(count, chunk)
        for first in range(0, count, chunk):
            stop = min(first + chunk, count)
            start = stop - chunk if self.equal_chunks else first
            view = out[start:stop, ...]
            size = stop - start
            fields = field_map.part(self.ops, start, size).apply(self, source.part(start, size), view)
            if fields is not view:
                out[start:stop, ...] = fields
            del fields  # before the next chunk is made
        return out

    def noise(self, stream: Stream, size: int, dtype: Precision) -> Array:
        """The whole noise of each field."""
        return self.normals(stream, 0, size, dtype)

    def shards(self, sharding: Any) -> int:
        """Into how many parts `sharding` cuts a batch."""
        raise self._cannot_shard()

    def draw_sharded(
        self, field_map: FieldMap, stream: Stream, max_memory: int | None, sharding: Any
    ) -> Array:
        raise self._cannot_shard()

    def blocks(self, sharding: Any, shape: Shape) -> Shape:
        """Into how many equal parts `sharding` cuts each axis of one field."""
        raise self._cannot_shard()

    def draw_blocks(
        self, draw: Callable[[Self, Any, Array], Array], shared: Any, own: Array, sharding: Any
    ) -> Array:
        """`draw(backend, shared, own[block])` on the device of each block, as one field."""
        raise self._cannot_shard()

    def _cannot_shard(self) -> ValueError:
        return ValueError(f"sharding needs backend='jax', not {self.ops.name!r}")


def reference_work_bytes(components: Components) -> int:
    values = (
        _NOISE_COPIES * components.noise_size
        + _FIELD_COPIES * components.points
        + components.extra_work_values
    )
    return values * itemsize(components.dtype)
