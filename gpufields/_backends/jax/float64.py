"""Float64 computations inside JAX transforms, for users who have left JAX's x64 mode off.

Eigenvalues and likelihoods need float64 even if the result is float32. `jax.enable_x64` covers only the
tracing of a function, whereas `grad` and `vmap` process its operations later, outside that context. So the
function is hidden from both behind custom rules, which enter the context again.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ..._support.arrays import LibraryArray
from ..._support.arrays.tree import Tree


def in_float64(function: Callable[[list[Any]], Tree], inputs: list[Any], dtype: str) -> Tree:
    """Evaluate `function(inputs)` in float64, and cast the results to `dtype`. The inputs may be traced.

    Derivatives use the full Jacobian, so either the inputs or the outputs should be few.
    """
    vector, unravel = ravel_pytree([jnp.asarray(x, dtype) for x in inputs])
    return _differentiable(lambda vector: function(unravel(vector)), dtype)(vector)


def _differentiable(function: Callable[[LibraryArray], Tree], dtype: str) -> Callable[[LibraryArray], Tree]:
    """Wrap a function of one vector so that it and its derivatives of any order are computed in float64."""
    wrapped = jax.custom_jvp(_batchable(function, dtype))

    @wrapped.defjvp
    def derivative(primals: tuple[LibraryArray], tangents: tuple[LibraryArray]) -> tuple[Tree, object]:
        (vector,), (direction,) = primals, tangents
        result = wrapped(vector)
        jacobian_of = jax.jacrev if sum(x.size for x in jax.tree.leaves(result)) < vector.size else jax.jacfwd
        # Inputs or outputs are few, so the Jacobian is cheap. Its product with the tangent is an ordinary
        # linear operation in `dtype`, which JAX can transpose without float64.
        jacobian = _differentiable(jacobian_of(function), dtype)(vector)
        return result, jax.tree.map(lambda j: (j * direction).sum(axis=-1), jacobian)

    return wrapped


def _batchable(function: Callable[[LibraryArray], Tree], dtype: str) -> Callable[[LibraryArray], Tree]:
    """Wrap a function of one vector so that it is computed in float64, also under any nesting of `vmap`."""

    @jax.custom_batching.custom_vmap
    def wrapped(vector: LibraryArray) -> Tree:
        with jax.enable_x64(True):
            return jax.tree.map(lambda x: x.astype(dtype), function(vector.astype(jnp.float64)))

    @wrapped.def_vmap
    def over_batch(size: int, batched: object, vectors: LibraryArray) -> tuple[Tree, object]:
        result = _batchable(jax.vmap(function), dtype)(vectors)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped
