"""Float64 computation inside JAX transforms, with the x64 flag off.

`jax.enable_x64` covers only the tracing of a function, but `grad` and `vmap` revisit its operations later.
So the function is made opaque to both, with rules of its own that enter the context again.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._support.arrays import LibraryArray
from ..._support.arrays.tree import Tree
from .checks import checked_when_lowered


def _refuse_tpu(context: Any) -> None:
    # A program for several platforms still serves the others.
    if tuple(context.module_context.platforms) == ("tpu",):
        raise ValueError(
            "a TPU has no float64 transforms, which a periodic log_likelihood needs, as do the amplitudes of "
            "a traced model, or of a Family with a turned or compactly supported term: use a Family of "
            "Matern, Exponential or Gaussian along the axes, or a Sampler with plain parameters; compute "
            "such a likelihood on the CPU"
        )


def off_tpu(x: LibraryArray) -> LibraryArray:
    """`x`, in a form that cannot be lowered for a TPU."""
    return checked_when_lowered(x, _refuse_tpu)


def in_float64(
    function: Callable[[list[Any]], Tree], inputs: list[Any], dtype: str, jacobian_of: Callable[..., Any]
) -> Tree:
    """`function` of traced arrays, with results in `dtype`. `jacobian_of` is `jacfwd` or `jacrev`."""
    shapes, ends = [x.shape for x in inputs], np.cumsum([x.size for x in inputs])[:-1]

    def of_vector(vector: LibraryArray) -> Tree:
        return function([x.reshape(shape) for x, shape in zip(jnp.split(vector, ends), shapes)])

    vector = jnp.concatenate([jnp.ravel(x) for x in inputs]).astype(dtype)
    return _differentiable(of_vector, dtype, jacobian_of)(vector)


def _differentiable(
    function: Callable[[LibraryArray], Tree], dtype: str, jacobian_of: Callable[..., Any] = jax.jacfwd
) -> Callable[[LibraryArray], Tree]:
    wrapped = jax.custom_jvp(_batchable(function, dtype))

    @wrapped.defjvp
    def derivative(primals: tuple[LibraryArray], tangents: tuple[LibraryArray]) -> tuple[Tree, object]:
        (vector,), (direction,) = primals, tangents
        # Parameters or results are few, so the Jacobian is cheap, and what remains is linear in float32.
        jacobian = _differentiable(jacobian_of(function), dtype)(vector)
        return wrapped(vector), jax.tree.map(lambda j: (j * direction).sum(axis=-1), jacobian)

    return wrapped


def _batchable(function: Callable[[LibraryArray], Tree], dtype: str) -> Callable[[LibraryArray], Tree]:
    @jax.custom_batching.custom_vmap
    def wrapped(vector: LibraryArray) -> Tree:
        with jax.enable_x64(True):
            return jax.tree.map(lambda x: x.astype(dtype), function(vector.astype(jnp.float64)))

    @wrapped.def_vmap
    def over_batch(size: int, batched: object, vectors: LibraryArray) -> tuple[Tree, object]:
        result = _batchable(jax.vmap(function), dtype)(vectors)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped
