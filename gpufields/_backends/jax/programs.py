"""The compiled programs. Their back end and sizes are static; the field map and the seed are arguments."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp

from ..._operators.noise.stream import Source, Stream
from ..._support.arrays import Array, Shape
from ..base import Drawable
from ..chunks import balanced_chunk_size
from .compiling import jit
from .ops import varying_over

Function = TypeVar("Function", bound=Callable[..., object])
#: Fewer take under a megabyte, and the barrier that stops XLA reusing them would triple a gradient's time.
_SPARED_NORMALS = 2**17


@functools.partial(jit, static_argnames=("backend", "max_memory", "shape"))
def draw(backend: Any, drawable: Drawable, source: Source, max_memory: int | None, shape: Shape) -> Array:
    fields = backend.traced_draw(drawable.for_all_chunks(backend.ops), source, max_memory)
    # Under `vmap` over an explicit mesh, one reshape cannot both split an axis and drop or add one of size 1.
    fields = fields[0] if source.count == 1 else fields
    return fields.reshape([n for n in shape if n != 1]).reshape(shape)


def looped(part: Callable[[Any, int], Array], count: int, most: int) -> Array:
    """`count` rows, from `part(first, size)` for chunks of one size, which is at most `most`.

    The rows are written in place, so temporaries do not grow with `count`. The last chunk may overlap the
    one before it. `count` may be symbolic.
    """
    size = (
        jax.core.min_dim(count, most)
        if jax.export.is_symbolic_dim(count)
        else balanced_chunk_size(count, most)
    )
    if size == count:
        return part(0, count)
    chunk_at = jax.jit(lambda first: part(first, size))  # traced once, for its type and for the loop
    firsts = jnp.minimum(jnp.arange((count - 1) // most + 1) * size, count - size)
    chunk = chunk_at.trace(firsts[0]).jaxpr.out_avals[0]

    def step(rows: Array, first: Array) -> tuple[Array, None]:
        return jax.lax.dynamic_update_slice_in_dim(rows, chunk_at(first), first, 0), None

    unwritten = jax.lax.empty((count, *chunk.shape[1:]), chunk.dtype)
    return jax.lax.scan(step, varying_over(unwritten, chunk.manual_axis_type.varying), firsts)[0]


def without_kept_noise(function: Function, source: Source, noise_size: int) -> Function:
    """The same, whose backward pass makes a seed's noise again. XLA may still reuse a little that it has."""
    normals = source.count * noise_size if isinstance(source, Stream) else 0
    is_large = jax.export.is_symbolic_dim(normals) or normals >= _SPARED_NORMALS
    return cast(Function, jax.checkpoint(function, prevent_cse=is_large))
