"""Keeps `torch.compile` out of a draw. It would trace our Python for a minute, and gain nothing."""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

from .._support.arrays import Shape

Function = TypeVar("Function", bound=Callable[..., Any])


def one_operation(shape_of: Callable[..., Shape]) -> Callable[[Function], Function]:
    """The method becomes one node of the graph. `shape_of` takes its arguments, and tells its result's shape.

    The compiler does trace `shape_of`, so that checks nothing. The method checks its arguments when it runs.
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
    """The compiler ends its graph before a call, and starts another after it."""
    disabled: list[Function] = []

    @functools.wraps(function)
    def guarded(*arguments: object, **keywords: object) -> object:
        if "torch._dynamo" not in sys.modules:  # the compiler is slow to import, and none is at work
            return function(*arguments, **keywords)
        if not disabled:
            disabled.append(sys.modules["torch"].compiler.disable(function))
        return disabled[0](*arguments, **keywords)

    return cast(Function, guarded)


# The shapes of results. Each function takes what its method takes.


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
    return tuple(sys.modules["torch"].broadcast_shapes(shape, *map(_shape, parameters.values())))


def _shape(x: object) -> Shape:
    if isinstance(x, tuple | list):
        return (len(x), *(_shape(x[0]) if x else ()))
    return () if x is None or isinstance(x, int | float) else tuple(cast(Any, x).shape)
