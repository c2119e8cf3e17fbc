"""The function of a `Family`, from the user's parameters to a model, with the bounds of those parameters.

A *point* is one value for each of the user's parameters. *Traced* values are followed by JAX or autograd;
*abstract* ones are traced and have no value to inspect.
"""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._domains.base import Domain
from ..._models.base import Model
from ..._models.terms import Scalar
from ..._support.arguments import checks
from ..._support.arrays import (
    Array,
    LibraryArray,
    Namespace,
    Shape,
    along,
    as_real_array,
    clip,
    is_abstract,
    is_traced,
    namespace,
    to_numpy,
    total,
)
from ..._support.arrays.libraries import with_tensors_if_needed
from ..._support.arrays.ops import ArrayOps
from ..gaussians.parameters import ROUND_OFF_BY_ITEMSIZE, Range

#: Names that no parameter may have, because `Family`'s methods use them for other arguments.
_RESERVED_NAMES = ("self", "seed", "count", "start", "sharding", "out", "xi")


@dataclass(frozen=True)
class BoundedFunction:
    """A function from keywords to a model on `domain`, with `(low, high)` for each keyword."""

    function: Callable[..., Model]
    names: tuple[str, ...]
    bounds: tuple[tuple[float, float], ...]
    domain: Domain

    def __hash__(self) -> int:
        return hash((self.names, self.bounds))  # a callable need not be hashable

    @classmethod
    def checked(cls, function: object, bounds: object, domain: Domain) -> Self:
        if isinstance(function, Model) or not callable(function):
            raise TypeError(
                "function must take the parameters as keywords and return a model, as gf.Matern does; "
                f"got {function!r}"
            )
        if not isinstance(bounds, Mapping) or not bounds:
            raise TypeError(
                f"bounds must map each parameter's name to (low, high), as in {{'length': (2, 50)}}; "
                f"got {bounds!r}"
            )
        for name in bounds:
            if not isinstance(name, str) or name in _RESERVED_NAMES:
                raise ValueError(f"bounds cannot name a parameter {name!r}: rename it in your function")
        _check_signature(function, list(bounds))
        return cls(function, tuple(bounds), tuple(_checked_pair(*item) for item in bounds.items()), domain)

    def columns(self, ops: ArrayOps, parameters: Mapping[str, Any]) -> dict[str, Array]:
        """The validated values of each parameter, in the order of `names`.

        Untraced values are returned on the host. Abstract ones cannot raise, so they are NaN out of bounds.
        """
        if set(parameters) != set(self.names):
            given = ", ".join(parameters) or "none"
            raise TypeError(f"this family takes the keywords {', '.join(self.names)}; got {given}")
        pairs = zip(self.names, self.bounds)
        return {name: _checked_values(ops, parameters[name], name, pair) for name, pair in pairs}

    def point(self, ops: ArrayOps, parameters: Mapping[str, Any]) -> dict[str, float]:
        """The parameters of one model, in order and as plain numbers."""
        for name, value in parameters.items():
            if is_traced(value):
                raise TypeError(
                    f"{name} is traced or has a gradient, but Family.at needs plain numbers: for gradients, "
                    "pass it to the family's own sample or from_noise; otherwise call at outside the "
                    "transform, or detach() it"
                )
        columns = self.columns(ops, parameters)
        for name, values in columns.items():
            if values.ndim:
                raise TypeError(
                    f"{name} must be one number for Family.at, got shape {values.shape}: call at for each "
                    "value, or pass the array to the family's own sample"
                )
        return {name: float(value) for name, value in columns.items()}

    def model(self, point: Sequence[Scalar]) -> Model:
        keywords = {name: point[k] for k, name in enumerate(self.names)}
        return with_tensors_if_needed(self.function, "cpu", **keywords)

    def sample_models(self) -> list[Model]:
        """The models at the lower bounds, the midpoint and the upper bounds, which show most mistakes."""
        low, high = np.transpose(self.bounds)
        return [self.model(point.tolist()) for point in (low, (low + high) / 2, high)]

    def label(self, point: Sequence[Scalar]) -> str:
        return ", ".join(f"{name}={'(traced)' if is_traced(x) else x}" for name, x in zip(self.names, point))


def at_each(ops: ArrayOps, evaluate: Callable[[LibraryArray], Array], points: LibraryArray) -> LibraryArray:
    """Stack `evaluate(point)` for the rows of `points`, which has shape `(fields, parameters)`.

    The calls are separate, so that each can raise a precise error. Abstract points cannot raise, so they take
    one vectorised call, and the result is NaN for a point with a NaN.
    """
    if is_abstract(points):
        values = ops.vmap(lambda point: ops.asarray(evaluate(point)), points)
        return nan_unless(ops.xp.all(ops.xp.isfinite(points), axis=1), values)
    each = [evaluate(point) for point in (points if is_traced(points) else points.tolist())]
    return ops.xp.stack([ops.asarray(x) for x in each]) if any(map(is_traced, each)) else np.array(each)


def nan_unless(is_valid: Array, values: Array) -> LibraryArray:
    """The batch `values`, with NaN in place of each field that is not valid."""
    return values * along(namespace(values).where(is_valid, 1.0, math.nan), 0, values.ndim)


def stacked_points(ops: ArrayOps, columns: list[Array], shape: Shape) -> LibraryArray:
    """The points of a batch of that `shape`, as rows. They stay on the host unless a column is traced."""
    xp: Namespace = np
    if any(map(is_traced, columns)):
        xp, columns = ops.xp, [ops.asarray(values, ops.widest_dtype()) for values in columns]
        # Over an explicit device mesh, JAX cannot stack a batched array with a constant, but it can add them.
        zeros = total(0 * values for values in columns)
        columns = [values + zeros for values in columns]
    return xp.stack([xp.broadcast_to(values, shape).reshape(-1) for values in columns]).T


def _check_signature(function: Callable[..., Any], names: list[str]) -> None:
    try:
        signature = inspect.signature(function)
    except ValueError:  # some built-in callables have none
        return
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        raise TypeError(f"bounds must name the keywords of function: {error}") from None


def _checked_pair(name: str, pair: Any) -> tuple[float, float]:
    label = f"bounds[{name!r}]"
    try:
        low, high = pair
    except (TypeError, ValueError):
        raise TypeError(f"{label} must be a pair (low, high), got {pair!r}") from None
    low, high = checks.real(low, label), checks.real(high, label)
    if low > high:
        raise ValueError(f"{label} must be (low, high) in that order, got {pair!r}")
    return low, high


def _checked_values(ops: ArrayOps, values: object, name: str, bounds: tuple[float, float]) -> Array:
    """Validate one parameter's values. Outside the bounds, abstract values become NaN and others raise.

    A value that misses a bound by round-off becomes that bound, and keeps its gradient.
    """
    if isinstance(values, list | tuple) and any(map(is_traced, values)):
        raise TypeError(f"{name} must be one array, not a list of traced numbers: stack them")
    given = as_real_array(values, name)
    low, high = bounds
    eps = float(namespace(given).finfo(given.dtype).eps)
    slack = max(ROUND_OFF_BY_ITEMSIZE.get(given.dtype.itemsize, 0), eps)
    accepted = Range(low - slack * (abs(low) or high), high + slack * (abs(high) or -low))
    if not is_abstract(given):
        on_host = to_numpy(given).astype(float)
        if (outside := on_host[~accepted.holds(on_host)]).size:
            raise ValueError(
                f"{name}={outside[0]} is outside its bounds {bounds}: make a Family with wider bounds"
            )
        if not is_traced(given):
            return on_host.clip(low, high)
    ops.require_tracing("a parameter", given)
    given = ops.asarray(given, ops.widest_dtype())
    constant = ops.detached(given)
    is_accepted = accepted.holds(constant)
    return (clip(constant, low, high) + (given - constant)) * ops.xp.where(is_accepted, 1.0, math.nan)
