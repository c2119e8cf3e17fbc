"""Checks that work inside a compiled JAX program, where Python's `if` and `raise` see too little.

All of them are one primitive, an identity that calls a Python function only after transforms such as `vmap`
have been applied: when the program is lowered to XLA, or when the primitive is evaluated outside `jit`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..._support.arrays import LibraryArray


def checked(x: LibraryArray, check: Callable[[LibraryArray, Any], LibraryArray]) -> LibraryArray:
    """Return `check(x, module)`, which must be `x` unless it raises.

    `module` is JAX's context of the program that is being lowered, or `None` outside `jit`.
    """
    return _CHECK.bind(x, check=check)


def _lower(context: Any, x: Any, *, check: Any) -> Any:
    return mlir.lower_fun(lambda x: check(x, context.module_context), multiple_results=False)(context, x)


_CHECK = Primitive("gpufields_check")
_CHECK.def_impl(lambda x, check: check(x, None))
_CHECK.def_abstract_eval(lambda x, check: x)
mlir.register_lowering(_CHECK, _lower)
ad.deflinear2(_CHECK, lambda cotangent, _, check: [checked(cotangent, check)])
batching.defvectorized(_CHECK)


def zero_if(condition: LibraryArray, message: str) -> LibraryArray:
    """Return zeros if `condition` holds everywhere, and otherwise raise `ValueError(message)`.

    An exported or multi-device program cannot raise, and returns NaN where the condition fails. The caller
    must use the result, for example by adding it to an output, or the compiler will drop the check.
    """
    return checked(jnp.where(condition, 0, jnp.nan).astype("float32"), _RaiseOnNan(message))


@dataclass(frozen=True)
class _RaiseOnNan:
    """The check behind `zero_if`. Equal messages give equal checks, which can share a compiled program."""

    message: str

    def __call__(self, x: LibraryArray, module: Any) -> LibraryArray:
        def fail(_: object) -> NoReturn:
            raise ValueError(self.message)

        def on_host(x: LibraryArray) -> LibraryArray:
            return x + jax.pure_callback(fail, jax.ShapeDtypeStruct((), "float32"), x)

        if module is None:
            return fail(x) if jnp.isnan(x).any() else x
        if module.lowering_parameters.for_export or getattr(module.axis_context, "num_devices", 0) != 1:
            return x  # an export cannot call Python, and other devices would wait forever for one that raised
        # The callback runs only on failure, so that the device does not otherwise wait for the host.
        return jax.lax.cond(jnp.isnan(x).any(), on_host, lambda x: x, x)


def refuse_tpu(x: LibraryArray, module: Any) -> LibraryArray:
    """The check of an array that needs a float64 FFT. An export for several platforms works on the others."""
    platforms = module.platforms if module else [device.platform for device in jnp.asarray(x).devices()]
    if set(platforms) == {"tpu"}:
        raise ValueError(
            "a TPU has no float64 FFT. One is needed by a periodic log_likelihood, by a model with traced "
            "parameters, and by a Family with a rotated or compactly supported term. Compute such a "
            "likelihood on the CPU. To draw fields, use a Family of unrotated Matern, Exponential or "
            "Gaussian terms, or a Sampler whose parameters are not traced"
        )
    return x
