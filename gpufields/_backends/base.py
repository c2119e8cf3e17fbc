"""The generic back end, which draws fields with any array-API namespace. The other back ends subclass it.

To bound the temporary memory ("work space"), a large batch of fields is drawn in smaller batches ("chunks").
A `Source` supplies the standard normals: it is either a seeded `Stream` or noise that the user has `Given`.
"""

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
from .chunks import MAX_FIELDS, Demand, balanced_chunk_size


class Drawable(Node):
    """Anything that a back end can draw in chunks, such as a `FieldMap` or a tile of an unbounded field."""

    dtype: Precision = static()

    #: The largest number of fields that one call of `draw` accepts.
    max_fields: ClassVar[int] = MAX_FIELDS

    @property
    @abstractmethod
    def shape(self) -> Shape:
        """The shape of one field."""

    @property
    @abstractmethod
    def noise_size(self) -> int:
        """The number of standard normals that one field consumes."""

    @abstractmethod
    def work_bytes(self, backend: "Backend", source: Source) -> int:
        """The temporary memory that one field needs."""

    def chunk_bytes(self, usual: int) -> int:
        """The work space beyond which a larger chunk is no faster. `usual` is the back end's default."""
        return usual

    @abstractmethod
    def draw(self, backend: "Backend", source: Source, out: Array | None = None) -> Array:
        """Draw `source.count` fields. They are written into `out` if it is given and the library allows."""

    def part(self, ops: ArrayOps, skip: int | Array, count: int) -> Self:
        """Select `count` fields after the first `skip`. This matters only if parameters differ by field."""
        return self

    def for_all_chunks(self, ops: ArrayOps) -> Self:
        """Return an equivalent drawable in which the work that all chunks share is already done."""
        return self


class Backend(Steps):
    """Draws fields on one device: it chooses a chunk size, checks the memory and loops over the chunks.

    The products of a linear operator (`apply`, `adjoint` and `covary`) are inherited from `Steps`. Subclasses
    override them with faster kernels.
    """

    #: The work space beyond which a larger chunk of fields is no faster.
    chunk_bytes: ClassVar[int] = 2**28
    #: Work space up to this size is assumed to fit: querying the free memory would take longer than the draw.
    unchecked_bytes: ClassVar[int] = UNCHECKED_BYTES
    #: The peak memory of generating noise, as a multiple of the size of the noise.
    noise_copies: ClassVar[int] = NOISE_COPIES

    @property
    def identity(self) -> Hashable:
        """The key for equality and hashing. Back ends with equal keys share JAX's compiled programs."""
        return self.ops.identity

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Backend) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)

    def arguments(self) -> dict[str, Any]:
        """Picklable sampler arguments that select this back end."""
        return {"backend": self.ops.name, "device": self.ops.device}

    def devices(self) -> list[tuple[LibraryDevice, str]]:
        """List this library's devices, each as a value for the `device` argument and a description."""
        return [(None, str(self.ops.device))]

    def handle_for(self, sampler: object, dtype: Precision, trained: tuple[Array, ...]) -> Any:
        """Return the object that represents `sampler` in `torch.compile`, or `None` on other back ends.

        `trained` holds the sampler's tensors that require gradients.
        """
        return None

    def check_complete(self) -> None:
        """Raise `BackendUnavailableError` if any feature would fail here. `backend="auto"` then skips it."""

    # Steps for unbounded fields, which subclasses may also override

    def lattice_normals(self, lines: NoiseLines, dtype: Precision) -> Array:
        """White noise on lines of the infinite integer lattice, with one row per line."""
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
        """Draw one box of an unbounded field, by circular convolution of lattice noise.

        `torus` is the filter, and `lines` is the noise of the box and its margins, from `lines_around`.
        Normals come in pairs, so the first of each line is skipped if the box's last coordinate `is_odd`.
        `coarse` is an optional smooth component to add, with its values at its interpolation nodes. The
        result has shape `(1, *torus.shape)`.
        """
        ops, noise = self.ops, self.lattice_normals(lines, dtype)
        noise = ops.xp.reshape(ops.rows(noise, is_odd, torus.torus[-1], axis=1), (1, *torus.torus))
        rest = ops.zeros((1, *torus.shape), dtype) if coarse is None else coarse[0].on_grid(ops, coarse[1])
        return self.covary(Components(torus.shape, (torus,)), noise, onto=rest)

    # The loop over chunks

    def demand(
        self, drawable: Drawable, source: Source, max_memory: int | None, has_result: bool = False
    ) -> Demand:
        """Estimate the memory of a draw. `has_result` says that the caller supplies the output array."""
        work = drawable.work_bytes(self, source)
        return Demand(source.count, math.prod(drawable.shape), drawable.dtype, work, max_memory, has_result)

    def check(self, drawable: Drawable, demand: Demand) -> None:
        """Raise if the draw does not fit in memory, or is too large for the library's index types."""
        demand.check(self.ops.memory)
        self.ops.check_points(demand.points)
        check_noise_size(drawable.noise_size)

    def check_one_field(self, drawable: Drawable, max_memory: int | None) -> int:
        """Check that one field can be drawn from a seed, and return its work space in bytes."""
        demand = self.demand(drawable, Stream.of(0, 1, drawable.dtype), max_memory)
        self.check(drawable, demand)
        return demand.work_bytes

    def max_fields(self, drawable: Drawable) -> int:
        """The largest chunk that this back end accepts, however much memory is free."""
        return drawable.max_fields

    def fields_within(self, budget: float, drawable: Drawable, demand: Demand) -> int:
        """The largest chunk whose work space fits in `budget` bytes and in `max_memory`; at least 1."""
        budget = min(budget, demand.max_memory or math.inf)
        return int(max(1, min(self.max_fields(drawable), budget // max(demand.work_bytes, 1))))

    def chunk(self, drawable: Drawable, demand: Demand) -> int:
        """Choose the number of fields per chunk. Raises if not even one field would fit."""
        self.check(drawable, demand)
        if demand.count == 1:
            return 1
        chunk = min(
            demand.count, self.fields_within(drawable.chunk_bytes(self.chunk_bytes), drawable, demand)
        )
        if chunk > 1 and chunk * demand.work_bytes > self.unchecked_bytes:
            spare = self.ops.memory.free_bytes() - demand.result_bytes
            # Leave half of the free memory for other users of the device.
            chunk = min(chunk, self.fields_within(spare / 2, drawable, demand))
        return chunk

    def draw(
        self, drawable: Drawable, source: Source, max_memory: int | None, out: Array | None = None
    ) -> Array:
        """Draw all fields of `source`, into `out` if given. The shape is `(count, *drawable.shape)`."""
        demand = self.demand(drawable, source, max_memory, has_result=out is not None)
        return self.draw_in_chunks(drawable, source, self.chunk(drawable, demand), out)

    def draw_shaped(self, drawable: Drawable, source: Source, max_memory: int | None, shape: Shape) -> Array:
        """Draw all fields of `source`, and reshape the whole batch to `shape`."""
        fields = self.draw(drawable, source, max_memory)
        return fields if fields.shape == shape else self.ops.xp.reshape(fields, shape)

    def draw_in_chunks(self, drawable: Drawable, source: Source, chunk: int, out: LibraryArray) -> Array:
        """Draw all fields of `source`, at most `chunk` at a time, into `out` unless that is `None`."""
        count = source.count
        if out is None:
            if count <= chunk:
                return drawable.draw(self, source)
            out = self.ops.empty((count, *drawable.shape), drawable.dtype)
        drawable, chunk = drawable.for_all_chunks(self.ops), balanced_chunk_size(count, chunk)
        for start in range(0, count, chunk):
            stop = min(start + chunk, count)
            view = out[start:stop, ...]
            size = stop - start
            chunk_source = source if size == count else source.part(self.ops, start, size)
            fields = drawable.part(self.ops, start, size).draw(self, chunk_source, view)
            if fields is not view:
                out[start:stop, ...] = fields
            del fields  # free the memory before the next chunk is drawn
        return out

    def sharded(self, sharding: Sharding) -> Any:
        """Return an object that draws across the devices of `sharding`. Only JAX supports this."""
        raise ValueError(f"sharding needs backend='jax', not {self.ops.name!r}")
