"""Functions that a back end may run as one kernel, where each of their operations would be a launch."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

#: For a type of array: what takes such a function and its arguments, and runs it. Back ends add theirs.
FUSERS: dict[type, Callable[..., Any]] = {}


def elementwise(function: Function) -> Function:
    """It must treat each entry of its arrays alone, and may not branch on them or on its floats.

    Its first argument is an array. Several results all have the shape that the arguments broadcast to.
    """

    @functools.wraps(function)
    def run(*arguments: object) -> Any:
        fuser = FUSERS.get(type(arguments[0]))
        return fuser(function, *arguments) if fuser else function(*arguments)

    return cast(Function, run)
