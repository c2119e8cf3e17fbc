"""Drawing on any array-API namespace: the reference path, in chunks. Tuned back ends are subclasses."""

import math
from abc import abstractmethod
from collections.abc import Hashable
from typing import Any, ClassVar, Self

from .._operators.components import Components
from .._operators.noise.lattice import NoiseLines
from .._operators.noise.stream import Source, Stream, check_noise_size
from .._operators.operator import NOISE_COPIES, Steps
from .._operators.smooth import Smooth
from .._operators.torus import Torus
from .._support.arguments.types import Sharding
from .._support.arrays import Array, LibraryArray, LibraryDevice, Precision, Shape
from .._support.arrays.ops import ArrayOps
from .._support.arrays.tree import Node, static
from .._support.machine.memory import UNCHECKED_BYTES
from .chunks import MAX_FIELDS, Demand, balanced


class Drawable(Node):
    """What a back end's loop draws: a `FieldMap`, or a tile of an unbounded field."""

    dtype: Precision = static()

    #: How many fields `draw` takes at once.
    max_fields: ClassVar[int] = MAX_FIELDS

    @property
    @abstractmethod
    def shape(self) -> Shape: ...

    @property
    @abstractmethod
    def noise_size(self) -> int: ...

    @abstractmethod
    def work_bytes(self, backend: "Backend", source: Source) -> int:
        """The temporary memory that one field needs."""

    def chunk_bytes(self, usual: int) -> int:
        """The temporaries beyond which a larger chunk is no faster, given the back end's usual figure."""
        return usual

    @abstractmethod
    def draw(self, backend: "Backend", source: Source, out: Array | None = None) -> Array:
        """A batch of fields. They are written into `out`, if that is given and the library can."""

    def part(self, ops: ArrayOps, skip: int | Array, count: int) -> Self:
        """For `count` fields after the first `skip`, where fields have parameters of their own."""
        return self

    def for_all_chunks(self, ops: ArrayOps) -> Self:
        """The same, with the work done that its fields share."""
        return self


class Backend(Steps):
    """The steps of a draw on one device, and the loop over chunks of fields."""

    #: Temporaries beyond which a larger chunk of fields is no faster.
    chunk_bytes: ClassVar[int] = 2**28
    #: Temporaries that are assumed to fit, since asking for the free memory would take longer than the draw.
    unchecked_bytes: ClassVar[int] = UNCHECKED_BYTES
    #: The peak memory of making noise, as a multiple of the noise.
    noise_copies: ClassVar[int] = NOISE_COPIES

    @property
    def identity(self) -> Hashable:
        """Equal for those that JAX compiles the same programs for."""
        return self.ops.identity

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Backend) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)

    def arguments(self) -> dict[str, Any]:
        """Picklable sampler arguments that select this back end."""
        return {"backend": self.ops.name, "device": self.ops.device}

    def devices(self) -> list[tuple[LibraryDevice, str]]:
        """Every device of this library: what to pass as `device`, and a description."""
        return [(None, str(self.ops.device))]

    def handle_for(self, sampler: object, dtype: Precision, trained: tuple[Array, ...]) -> Any:
        """What stands for a sampler in a graph of `torch.compile`, if this back end can be in one."""
        return None

    def check_complete(self) -> None:
        """Raise `BackendUnavailableError` unless every method would work. `"auto"` passes over those."""

    # The steps of an unbounded field, which a back end may tune too

    def lattice_normals(self, lines: NoiseLines, dtype: Precision) -> Array:
        return lines.normals(self.ops, dtype)

    def filtered_noise(
        self,
        torus: Torus,
        lines: NoiseLines,
        is_odd: int | Array,
        coarse: tuple[Smooth, Array] | None,
        dtype: Precision,
        out: Array | None,
    ) -> Array:
        """One field: the torus as a filter of `lines_around`, plus a smooth part from its nodes."""
        ops, noise = self.ops, self.lattice_normals(lines, dtype)
        noise = ops.xp.reshape(ops.rows(noise, is_odd, torus.torus[-1], axis=1), (1, *torus.torus))
        rest = ops.zeros((1, *torus.shape), dtype) if coarse is None else coarse[0].on_grid(ops, coarse[1])
        return self.covary(Components(torus.shape, (torus,)), noise, onto=rest)

    # The loop

    def demand(
        self, drawable: Drawable, source: Source, max_memory: int | None, has_result: bool = False
    ) -> Demand:
        work = drawable.work_bytes(self, source)
        return Demand(source.count, math.prod(drawable.shape), drawable.dtype, work, max_memory, has_result)

    def check(self, drawable: Drawable, demand: Demand) -> None:
        """Raise unless the draw fits the memory and the indices."""
        demand.check(self.ops.memory)
        self.ops.check_points(demand.points)
        check_noise_size(drawable.noise_size)

    def check_one_field(self, drawable: Drawable, max_memory: int | None) -> int:
        """Raise unless a seed's field can be drawn, and else return the bytes of its work space."""
        demand = self.demand(drawable, Stream.of(0, 1, drawable.dtype), max_memory)
        self.check(drawable, demand)
        return demand.work

    def max_fields(self, drawable: Drawable) -> int:
        """How many the kernels take at once, whatever the memory."""
        return drawable.max_fields

    def needs_equal_chunks(self, drawable: Drawable) -> bool:
        """Whether all chunks of a call must have one size, at the price of drawing a few fields twice."""
        return False

    def fields_within(self, budget: float, drawable: Drawable, demand: Demand) -> int:
        """How many fields the kernels take at once within `budget` bytes and `max_memory`; at least one."""
        budget = min(budget, demand.max_memory or math.inf)
        return int(max(1, min(self.max_fields(drawable), budget // max(demand.work, 1))))

    def chunk(self, drawable: Drawable, demand: Demand) -> int:
        """How many fields to draw at once. Raises if not even one would fit."""
        self.check(drawable, demand)
        if demand.count == 1:
            return 1
        chunk = min(
            demand.count, self.fields_within(drawable.chunk_bytes(self.chunk_bytes), drawable, demand)
        )
        if chunk > 1 and chunk * demand.work > self.unchecked_bytes:
            spare = self.ops.memory.free_bytes() - demand.result
            chunk = min(chunk, self.fields_within(spare / 2, drawable, demand))  # half is left for others
        return chunk

    def draw(
        self, drawable: Drawable, source: Source, max_memory: int | None, out: Array | None = None
    ) -> Array:
        """All the fields of `source`, with shape `(count, *drawable.shape)`; in `out`, if that is given."""
        demand = self.demand(drawable, source, max_memory, has_result=out is not None)
        return self.draw_in_chunks(drawable, source, self.chunk(drawable, demand), out)

    def draw_shaped(self, drawable: Drawable, source: Source, max_memory: int | None, shape: Shape) -> Array:
        """As `draw`, with that shape in all."""
        fields = self.draw(drawable, source, max_memory)
        return fields if fields.shape == shape else self.ops.xp.reshape(fields, shape)

    def draw_in_chunks(self, drawable: Drawable, source: Source, chunk: int, out: LibraryArray) -> Array:
        count = source.count
        if out is None:
            if count <= chunk:
                return drawable.draw(self, source)
            out = self.ops.empty((count, *drawable.shape), drawable.dtype)
        drawable, chunk = drawable.for_all_chunks(self.ops), balanced(count, chunk)
        are_equal = self.needs_equal_chunks(drawable)
        for first in range(0, count, chunk):
            stop = min(first + chunk, count)
            start = stop - chunk if are_equal else first
            view = out[start:stop, ...]
            size = stop - start
            own = source if size == count else source.part(self.ops, start, size)
            fields = drawable.part(self.ops, start, size).draw(self, own, view)
            if fields is not view:
                out[start:stop, ...] = fields
            del fields  # before the next chunk is made
        return out

    def noise(self, stream: Stream, size: int) -> Array:
        """The whole noise of each field."""
        return self.normals(stream, size)

    def sharded(self, sharding: Sharding) -> Any:
        """The object that draws across the devices of `sharding`. Only JAX has one."""
        raise ValueError(f"sharding needs backend='jax', not {self.ops.name!r}")
