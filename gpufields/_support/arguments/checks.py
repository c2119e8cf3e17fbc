"""Validation of the user's arguments.

Each function takes a `value` and the `name` of its argument. It returns the value in a standard form, or
raises `TypeError` or `ValueError` with that name. A *traced* value is an array that JAX or PyTorch's autograd
is tracking, and that therefore cannot be converted to a plain number.
"""

import math
import operator
import re
from collections.abc import Callable, Collection
from typing import Any, TypeVar, cast, get_args

import numpy as np

from ..arrays import Precision, is_abstract, is_traced, to_numpy
from ..arrays.ops import ArrayOps

T = TypeVar("T")
Name = TypeVar("Name", bound=str)


def real(value: object, name: str, *, above: float | None = None, at_least: float | None = None) -> float:
    """Convert to a finite float that is greater than `above` and not less than `at_least`."""
    number = float(value) if isinstance(value, float | int) else _from_array(value, name)
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, got {number}")
    if above is not None and number <= above:
        raise ValueError(f"{name} must be greater than {above:g}, got {number:g}")
    if at_least is not None and number < at_least:
        raise ValueError(f"{name} must be at least {at_least:g}, got {number:g}")
    return number


def _from_array(value: object, name: str) -> float:
    """Convert a real 0-d array of any library to a float."""
    if is_traced(value):
        raise TypeError(f"{name} cannot be traced or have a gradient: give a plain number")
    try:
        array = to_numpy(value)
    except ValueError:  # a ragged list
        array = np.asarray(None)
    if array.ndim or array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number, got {_brief(value)}")
    return float(array)


def real_or_traced(value: Any, name: str, **bounds: float) -> Any:
    """Like `real`, but return a traced scalar unchanged. Its bounds are checked if its value is readable."""
    if not is_traced(value):
        return real(value, name, **bounds)
    if value.ndim:
        raise TypeError(f"{name} must be a scalar, got shape {value.shape}; map over it with jax.vmap")
    if not is_abstract(value):
        real(value.detach(), name, **bounds)
    return value


def integer(value: Any, name: str, *, at_least: float = 0) -> int:
    """Convert to an int that is not less than `at_least`. Booleans and floats are refused."""
    try:
        if isinstance(value, bool | np.bool_):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {_brief(value)}") from None
    if number < at_least:
        raise ValueError(f"{name} must be at least {at_least}, got {number}")
    return number


def size(value: object, name: str) -> int:
    """Convert to a positive int."""
    return integer(value, name, at_least=1)


def byte_count(value: object, name: str, *, at_least: int) -> int:
    """Parse a number of bytes, or a string. As in GNU's tools, 2G and 2GiB are binary, and 2GB is decimal."""
    if isinstance(value, str):
        match = re.fullmatch(
            r"([\d_]*\.?\d+\.?(?:e[+-]?\d+)?) *(?:([kmgt])(i?b|i)?|b)?", value.strip().lower()
        )
        if not match:
            raise ValueError(f"{name} must be a number of bytes, or a size such as 500M or 2G; got {value!r}")
        number, prefix, ending = match.groups()
        value = float(number) * (1000 if ending == "b" else 1024) ** " kmgt".index(prefix or " ")
    return int(real(value, name, at_least=at_least))


def flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {_brief(value)}")
    return bool(value)


def is_sequence(value: object) -> bool:
    """Whether `value` is a list, a tuple, a range, or an array with at least one axis."""
    is_array = hasattr(value, "dtype") and getattr(value, "ndim", 0) > 0
    return is_array or isinstance(value, list | tuple | range)


def per_axis(value: Any, name: str, ndim: int, check: Callable[[Any, str], T]) -> tuple[T, ...]:
    """Expand a scalar or a sequence to one value per axis, each validated by `check(value, name)`."""
    if not is_sequence(value):
        return (check(value, name),) * ndim
    if len(value) != ndim:
        raise ValueError(f"{name} must be a scalar or one value for each of {ndim} axes, got {len(value)}")
    return tuple(check(v, name) for v in value)


def broadcasts(shape: tuple[int, ...], target: tuple[int, ...], name: str) -> None:
    """Raise unless an argument of shape `shape` broadcasts to the shape `target`."""
    aligned = zip(reversed(shape), reversed(target))
    if len(shape) > len(target) or any(m not in (1, n) for m, n in aligned):
        raise ValueError(f"{name} must be a scalar or broadcast to shape {tuple(target)}, got {tuple(shape)}")


def choice(value: object, name: str, options: Collection[Name]) -> Name:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {_brief(value)}")
    return cast(Name, value)


def names(value: Any, name: str) -> tuple[str, ...]:
    """Convert the names of a multivariate model's variables to a tuple of distinct strings."""
    if not is_sequence(value) or not all(isinstance(each, str) for each in value):
        raise TypeError(f"{name} must be a sequence of strings, such as ('u', 'v'); got {_brief(value)}")
    if len(set(value)) < len(value) or not len(value):
        raise ValueError(f"{name} must hold a different name for each variable, got {_brief(value)}")
    return tuple(map(str, value))


def instance(value: object, name: str, kind: type[T], example: str) -> T:
    """Check that `value` is an instance of `kind`. The error shows `example` as a valid value."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, such as {example}; got {_brief(value)}")
    return value


def host_array(value: object, name: str) -> np.ndarray:
    """A float64 NumPy copy of `value`, in which masked entries are NaN."""
    if is_traced(value):
        raise TypeError(f"{name} cannot be traced or have a gradient: give a concrete array")
    try:
        array = to_numpy(_unmasked(value))
        if array.dtype.kind not in "biufO":
            raise TypeError
        return array.astype(np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a rectangular array of real numbers, got {_brief(value)}") from None


def _unmasked(value: Any) -> Any:
    """Replace masked entries with NaN, also within nested lists, whose masks NumPy would drop."""
    if isinstance(value, list | tuple):
        return [x if type(x) is float else _unmasked(x) for x in value]
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    return value


def unit_vector(value: object, name: str, ndim: int | None = None) -> np.ndarray:
    """Normalise a finite, non-zero vector to length 1. It must have `ndim` components, if that is given."""
    vector = np.atleast_1d(host_array(value, name))
    if vector.shape != (ndim or len(vector),) or not (np.isfinite(vector).all() and vector.any()):
        size = f" with {ndim} component(s)" if ndim else ""
        raise ValueError(f"{name} must be a vector{size} that is finite and not 0, got {_brief(value)}")
    return vector / math.hypot(*vector)


def _brief(value: object) -> str:
    """The `repr` of `value`, shortened to fit in an error message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def precision(dtype: Any, ops: ArrayOps) -> Precision:
    """Convert `dtype` to "float32" or "float64", if the device has it. `None` gives the library's default."""
    if dtype is None:
        return ops.default_dtype()
    for name in get_args(Precision):
        try:
            is_named = np.dtype(dtype).name == name
        except (TypeError, ValueError):  # a dtype of another library
            is_named = not isinstance(dtype, str) and dtype == ops.dtype(name)
        if is_named:
            ops.check_dtype(name)
            return name
    raise ValueError(f"dtype must be float32 or float64, got {dtype!r}")
