"""Decorators that stop `torch.compile` from tracing into a sampler's methods.

Tracing our Python would take about a minute and gain nothing, so a method either becomes one opaque node of
the compiled graph or runs outside it.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

from .._support.arrays import Shape

Function = TypeVar("Function", bound=Callable[..., Any])


def one_operation(shape_of: Callable[..., Shape]) -> Callable[[Function], Function]:
    """Make a method one node of a `torch.compile` graph, where the sampler's `_handle` accepts the call.

    `shape_of` takes the method's arguments and returns the shape of its result. The compiler traces
    `shape_of`, so it must not validate anything; the method does that when it runs.
    """

    def decorate(method: Function) -> Function:
        outside_the_graph = not_compiled(method)

        @functools.wraps(method)
        def guarded(self: Any, /, *arguments: object, **keywords: object) -> object:
            if self._handle is not None and self._handle.takes(arguments, keywords):
                shape = shape_of(self, *arguments, **keywords)
                return self._handle.call(method.__name__, arguments, keywords, shape)
            return outside_the_graph(self, *arguments, **keywords)

        return cast(Function, guarded)

    return decorate


def not_compiled(function: Function) -> Function:
    """Make `torch.compile` break its graph at this function, and run the function eagerly."""
    disabled: list[Function] = []

    @functools.wraps(function)
    def guarded(*arguments: object, **keywords: object) -> object:
        if "torch._dynamo" not in sys.modules:  # no compiler is running, and importing it is slow
            return function(*arguments, **keywords)
        if not disabled:
            disabled.append(sys.modules["torch"].compiler.disable(function))
        return disabled[0](*arguments, **keywords)

    return cast(Function, guarded)


# The `shape_of` functions. `fields_of_seed` is for the method that takes a seed and returns fields, and so
# on. Each has the signature of its method.


def fields_of_seed(
    drawer: Any, /, seed: object = None, count: int | None = None, *, start: object = 0, **parameters: object
) -> Shape:
    return (*_leading(drawer.batch_shape if count is None else (count,), parameters), *drawer.shape)


def noise_of_seed(drawer: Any, seed: object, count: int | None = None, *, start: object = 0) -> Shape:
    return (*drawer.batch_shape, drawer.noise_size) if count is None else (count, drawer.noise_size)


def fields_of_noise(drawer: Any, /, xi: object, **parameters: object) -> Shape:
    leading = sys.modules["torch"].broadcast_shapes(_shape(xi)[:-1], drawer.batch_shape)
    return (*_leading(leading, parameters), *drawer.shape)


def noise_of_fields(drawer: Any, /, x: object, **parameters: object) -> Shape:
    return (*_leading(_shape(x)[: -len(drawer.shape)], parameters), drawer.noise_size)


def fields_of_fields(drawer: Any, /, x: object, **parameters: object) -> Shape:
    return (*_leading(_shape(x)[: -len(drawer.shape)], parameters), *drawer.shape)


def window(
    world: Any, seed: object, corner: object, shape: Any, *others: object, **keywords: object
) -> Shape:
    return tuple(shape) if isinstance(shape, tuple | list) else (shape,) * world.ndim


def _leading(shape: Shape, parameters: dict[str, object]) -> Shape:
    """Broadcast `shape` against the shapes of a family's parameters."""
    return tuple(sys.modules["torch"].broadcast_shapes(shape, *map(_shape, parameters.values())))


def _shape(x: object) -> Shape:
    """The shape of an array, a scalar or nested lists, without converting it to an array."""
    if isinstance(x, tuple | list):
        return (len(x), *(_shape(x[0]) if x else ()))
    return () if x is None or isinstance(x, int | float) else tuple(cast(Any, x).shape)
