"""Checks that work inside a compiled JAX program, where Python's `if` and `raise` cannot see values.

`zero_if` checks values when the program runs. `checked_when_lowered` checks shapes or platforms when the
program is lowered to XLA, after transforms such as `vmap` have been applied.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..._support.arrays import LibraryArray
from .compiling import jit

#: The primitive behind `zero_if`.
_ASSERT = Primitive("gpufields_assert")


def zero_if(condition: LibraryArray, message: str) -> LibraryArray:
    """Return zeros if `condition` holds everywhere, and otherwise raise `ValueError(message)`.

    An exported or multi-device program cannot raise, and returns NaN where the condition fails. The caller
    must use the result, for example by adding it to an output, or the compiler will drop the check.
    """
    return _ASSERT.bind(jax.lax.stop_gradient(condition), message=message)


def _zero_or_nan(condition: LibraryArray, *, message: str) -> LibraryArray:
    return jnp.where(condition, 0, jnp.nan).astype("float32")


def _zero_or_raise(condition: LibraryArray, *, message: str) -> LibraryArray:
    """Implement `zero_if` with a callback to the host, which raises."""

    def fail(_: object) -> NoReturn:
        raise ValueError(message)

    def on_host(result: LibraryArray) -> LibraryArray:
        return result + jax.pure_callback(fail, jax.ShapeDtypeStruct((), "float32"), result)

    # The callback runs only on failure, so that the device does not otherwise wait for the host.
    return jax.lax.cond(condition.all(), lambda x: x, on_host, _zero_or_nan(condition, message=message))


def _assert_eagerly(condition: LibraryArray, *, message: str) -> LibraryArray:
    if not jnp.all(condition):
        raise ValueError(message)
    return jnp.zeros_like(condition, "float32")


def _lower_assert(context: Any, condition: Any, *, message: str) -> Any:
    # An exported program cannot call Python. If one of several devices raised, the others would wait for it
    # forever.
    module = context.module_context
    can_raise = (
        not module.lowering_parameters.for_export and getattr(module.axis_context, "num_devices", 0) == 1
    )
    function = _zero_or_raise if can_raise else _zero_or_nan
    return mlir.lower_fun(function, multiple_results=False)(context, condition, message=message)


_ASSERT.def_impl(_assert_eagerly)
_ASSERT.def_abstract_eval(lambda condition, message: condition.update(dtype=jnp.dtype("float32")))
batching.defvectorized(_ASSERT)
mlir.register_lowering(_ASSERT, _lower_assert)


def checked_when_lowered(x: LibraryArray, check: Callable[[Any], None]) -> LibraryArray:
    """Return `x` unchanged, and call `check(lowering context)` whenever a program that uses it is lowered."""
    return _IDENTITY.bind(x, check=check)


def _lower_identity(context: Any, x: Any, *, check: Callable[[Any], None]) -> list[Any]:
    check(context)
    return [x]


#: The primitive behind `checked_when_lowered`.
_IDENTITY = Primitive("gpufields_checked")
# An eager call goes through `jit`, which lowers the primitive and so runs the check.
_IDENTITY.def_impl(jit(checked_when_lowered, static_argnames="check"))
_IDENTITY.def_abstract_eval(lambda x, check: x)
mlir.register_lowering(_IDENTITY, _lower_identity)
ad.deflinear2(_IDENTITY, lambda cotangent, _, check: [checked_when_lowered(cotangent, check)])
batching.defvectorized(_IDENTITY)
