"""Float64 computation inside JAX transforms, with the x64 flag off.

`jax.enable_x64` covers only the tracing of a function, but `grad` and `vmap` revisit its operations later.
So the function is made opaque to both, with rules of its own that enter the context again.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir

from ..._support.arrays import LibraryArray
from ..._support.arrays.tree import Tree

#: The number 0, which cannot be lowered for a TPU.
_ZERO_OFF_TPU = Primitive("gpufields_zero_off_tpu")
_ZERO_OFF_TPU.def_impl(lambda: jnp.zeros((), "float32"))
_ZERO_OFF_TPU.def_abstract_eval(lambda: jax.core.ShapedArray((), jnp.float32))


def _lower_zero(context: Any) -> Any:
    # A program for several platforms still serves the others.
    if tuple(context.module_context.platforms) == ("tpu",):
        raise ValueError(
            "a TPU has no float64 transforms, which a periodic log_likelihood needs, as do the amplitudes of "
            "a traced model, or of a Family with a turned or compactly supported term: use a Family of "
            "Matern, Exponential or Gaussian along the axes, or a Sampler with plain parameters; compute "
            "such a likelihood on the CPU"
        )
    return [mlir.ir_constant(np.float32(0))]


mlir.register_lowering(_ZERO_OFF_TPU, _lower_zero)


def off_tpu(x: LibraryArray) -> LibraryArray:
    """`x`, in a form that cannot be lowered for a TPU."""
    return x + _ZERO_OFF_TPU.bind()


def in_float64(
    function: Callable[[list[LibraryArray]], Tree], scalars: list[LibraryArray], dtype: str
) -> Tree:
    """`function` of traced scalars, with every array of its result cast to `dtype`."""
    scalars = [off_tpu(scalars[0]), *scalars[1:]]
    if jax.config.jax_enable_x64:
        return _cast(function([jnp.asarray(x, jnp.float64) for x in scalars]), dtype)
    of_vector = _differentiable(lambda vector: function(list(vector)), dtype)
    return of_vector(jnp.stack(scalars).astype(dtype))


def number_in_float64(function: Callable[[list[Any]], LibraryArray], inputs: list[Any]) -> LibraryArray:
    """A scalar `function` of traced arrays of any size, in float32."""
    shapes, ends = [x.shape for x in inputs], np.cumsum([x.size for x in inputs])[:-1]

    def of_vector(vector: LibraryArray) -> LibraryArray:
        return function([x.reshape(shape) for x, shape in zip(jnp.split(vector, ends), shapes)])

    vector = jnp.concatenate([jnp.ravel(x) for x in inputs]).astype("float32")
    return _differentiable(of_vector, "float32", jax.jacrev)(vector)


def _cast(tree: Tree, dtype: str) -> Tree:
    return jax.tree.map(lambda x: x.astype(dtype), tree)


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
            return _cast(function(vector.astype(jnp.float64)), dtype)

    @wrapped.def_vmap
    def over_batch(size: int, batched: object, vectors: LibraryArray) -> tuple[Tree, object]:
        result = _batchable(jax.vmap(function), dtype)(vectors)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped
