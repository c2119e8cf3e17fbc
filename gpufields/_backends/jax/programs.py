"""The jitted function behind every draw, and two helpers that bound the memory of compiled draws."""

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
#: The smallest noise, in normals, that the backward pass is forced to regenerate. Less takes under a megabyte
#: to keep, and the barrier that stops XLA from keeping it would triple the time of a gradient.
_MIN_NORMALS_TO_REGENERATE = 2**17


@functools.partial(jit, static_argnames=("backend", "max_memory", "shape"))
def draw(backend: Any, drawable: Drawable, source: Source, max_memory: int | None, shape: Shape) -> Array:
    """Draw the fields of `source`, reshaped to `shape`. The arrays and the seed are run-time arguments."""
    fields = backend.traced_draw(drawable.for_all_chunks(backend.ops), source, max_memory)
    # Under `vmap` over an explicit mesh, one reshape cannot both split an axis and drop or add one of size 1.
    fields = fields[0] if source.count == 1 else fields
    return fields.reshape([n for n in shape if n != 1]).reshape(shape)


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


def regenerating_noise(function: Function, source: Source, noise_size: int) -> Function:
    """Wrap `function` in `jax.checkpoint`, so that gradients regenerate seeded noise instead of storing it.

    XLA may still choose to store noise that is small.
    """
    normals = source.count * noise_size if isinstance(source, Stream) else 0
    is_large = jax.export.is_symbolic_dim(normals) or normals >= _MIN_NORMALS_TO_REGENERATE
    return cast(Function, jax.checkpoint(function, prevent_cse=is_large))
