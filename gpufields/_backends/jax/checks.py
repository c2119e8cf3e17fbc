"""Checks within a JAX program: of values when it runs, and of shapes or platforms when it is lowered."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..._support.arrays import LibraryArray
from .compiling import jit

_ASSERT = Primitive("gpufields_assert")


def zero_if(condition: LibraryArray, message: str) -> LibraryArray:
    """0 where the condition holds. Otherwise it raises, or is NaN in an exported or sharded program.

    The caller must use the result, or the compiler drops the check.
    """
    return _ASSERT.bind(jax.lax.stop_gradient(condition), message=message)


def _zero_or_nan(condition: LibraryArray, *, message: str) -> LibraryArray:
    return jnp.where(condition, 0, jnp.nan).astype("float32")


def _zero_or_raise(condition: LibraryArray, *, message: str) -> LibraryArray:
    def fail(_: object) -> NoReturn:
        raise ValueError(message)

    def on_host(result: LibraryArray) -> LibraryArray:
        return result + jax.pure_callback(fail, jax.ShapeDtypeStruct((), "float32"), result)

    # Only a failure calls the host, so a device does not wait for it otherwise.
    return jax.lax.cond(condition.all(), lambda x: x, on_host, _zero_or_nan(condition, message=message))


def _evaluate(condition: LibraryArray, *, message: str) -> LibraryArray:
    if not jnp.all(condition):
        raise ValueError(message)
    return jnp.zeros_like(condition, "float32")


def _lower(context: Any, condition: Any, *, message: str) -> Any:
    # An exported program cannot call Python. If one of several devices failed, the others would wait for it.
    module = context.module_context
    can_raise = (
        not module.lowering_parameters.for_export and getattr(module.axis_context, "num_devices", 0) == 1
    )
    function = _zero_or_raise if can_raise else _zero_or_nan
    return mlir.lower_fun(function, multiple_results=False)(context, condition, message=message)


_ASSERT.def_impl(_evaluate)
_ASSERT.def_abstract_eval(lambda condition, message: condition.update(dtype=jnp.dtype("float32")))
batching.defvectorized(_ASSERT)
mlir.register_lowering(_ASSERT, _lower)


def checked_when_lowered(x: LibraryArray, check: Callable[[Any], None]) -> LibraryArray:
    """`x` itself. `check` gets the context in which a program that uses it is lowered, and may raise."""
    return _IDENTITY.bind(x, check=check)


def _lower_identity(context: Any, x: Any, *, check: Callable[[Any], None]) -> list[Any]:
    check(context)
    return [x]


_IDENTITY = Primitive("gpufields_checked")
_IDENTITY.def_impl(jit(checked_when_lowered, static_argnames="check"))
_IDENTITY.def_abstract_eval(lambda x, check: x)
mlir.register_lowering(_IDENTITY, _lower_identity)
ad.deflinear2(_IDENTITY, lambda cotangent, _, check: [checked_when_lowered(cotangent, check)])
batching.defvectorized(_IDENTITY)
