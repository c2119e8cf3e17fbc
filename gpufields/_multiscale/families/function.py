"""The function of a `Family`, from the user's parameters to a model, with the bounds of those parameters.

A *point* is one value for each of the user's parameters. The model at a point is reduced to one *row* of
`TermParameters` per term, which is all that a draw needs. Planning samples the function over the box of
bounds, to find an `Envelope` (bounds on the row) for each term. Every later row is checked against it.

*Traced* values are followed by JAX or autograd; *abstract* ones are traced and have no value to inspect.
"""

import contextlib
import inspect
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ..._models.base import Model
from ..._models.terms import Scalar
from ..._support.arguments import checks
from ..._support.arrays import (
    Array,
    LibraryArray,
    as_real_array,
    clip,
    is_abstract,
    is_traced,
    namespace,
    to_numpy,
    total,
)
from ..._support.arrays.batched import Batched
from ..._support.arrays.libraries import jax_in_float64, with_tensors_if_needed
from ..._support.arrays.ops import ArrayOps
from ..gaussians.parameters import ROUND_OFF_BY_ITEMSIZE, Envelope, Kind, Range, TermParameters, read_terms

#: Names that no parameter may have, because `Family`'s methods use them for other arguments.
_RESERVED_NAMES = ("self", "seed", "count", "start", "sharding", "out", "xi")
#: The number of trial points on each line through the box of bounds.
_TRIALS_PER_LINE = 17
#: The number of quasi-random trial points.
_SCATTERED_TRIALS = 200
#: All corners of the box are tried if it has at most this many parameters.
_MAX_CORNER_PARAMETERS = 10
#: The kind of each term of a model.
Kinds = tuple[Kind, ...]


class Trials(NamedTuple):
    """The result of sampling the function over its bounds."""

    #: The bounds on each term's parameters.
    envelopes: tuple[Envelope, ...]
    #: Shape `(trials, terms, term parameters)`.
    rows: np.ndarray


@dataclass(frozen=True)
class BoundedFunction:
    """A function from keywords to a model in `ndim` dimensions, with `(low, high)` for each keyword."""

    function: Callable[..., Model]
    names: tuple[str, ...]
    bounds: tuple[tuple[float, float], ...]
    ndim: int

    def __hash__(self) -> int:
        return hash((self.names, self.bounds))  # a callable need not be hashable

    @classmethod
    def checked(cls, function: object, bounds: object, ndim: int) -> Self:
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
        return cls(function, tuple(bounds), tuple(_checked_pair(*item) for item in bounds.items()), ndim)

    def survey(self) -> Trials:
        """Evaluate the function at the trial points, and bound the parameters of each term."""
        kinds: Kinds = ()
        rows = []
        with jax_in_float64():
            for point in dict.fromkeys(tuple(x.tolist()) for x in _trial_points(np.array(self.bounds))):
                try:
                    kinds, row = self._read(point, kinds)
                except Exception as error:
                    error.add_note(f"The Family tried its function at {self._label(point)}, within bounds.")
                    raise
                rows.append(row)
        table = np.array(rows, float)
        parameters = (TermParameters.of(table[:, k], self.ndim) for k in range(table.shape[1]))
        return Trials(tuple(map(Envelope.around, kinds, parameters)), table)

    def columns(self, ops: ArrayOps, parameters: Mapping[str, Any]) -> list[Array]:
        """The validated values of each parameter, in the order of `names`.

        Untraced values are returned on the host. Abstract ones cannot raise, so they are NaN out of bounds.
        """
        if set(parameters) != set(self.names):
            given = ", ".join(parameters) or "none"
            raise TypeError(f"this family takes the keywords {', '.join(self.names)}; got {given}")
        return [
            _checked_values(ops, parameters[name], name, pair) for name, pair in zip(self.names, self.bounds)
        ]

    def point(self, ops: ArrayOps, parameters: Mapping[str, Any]) -> dict[str, float]:
        """The parameters of one model, in order and as plain numbers."""
        for name, value in parameters.items():
            if is_traced(value):
                raise TypeError(
                    f"{name} is traced or has a gradient, but Family.at needs plain numbers: for gradients, "
                    "pass it to the family's own sample or from_noise; otherwise call at outside the "
                    "transform, or detach() it"
                )
        columns = dict(zip(self.names, self.columns(ops, parameters)))
        for name, values in columns.items():
            if values.ndim:
                raise TypeError(
                    f"{name} must be one number for Family.at, got shape {values.shape}: call at for each "
                    "value, or pass the array to the family's own sample"
                )
        return {name: float(value) for name, value in columns.items()}

    def model(self, point: Sequence[Scalar]) -> Model:
        return with_tensors_if_needed(self.function, "cpu", **dict(zip(self.names, point)))

    def rows(self, points: np.ndarray, envelopes: Sequence[Envelope]) -> np.ndarray:
        """The rows at `points`, with shape `(fields, terms, term parameters)`.

        Raises `ValueError` if a model lies outside the `envelopes`.
        """
        planned = tuple(envelope.kind for envelope in envelopes)
        # Try one vectorised call. If that fails, one call per field either works or raises a precise error.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            _, row = self._read([Batched(column) for column in np.array(points.T, order="C")], planned)
            table = np.empty((len(points), len(row), len(row[0])))
            for k, j in np.ndindex(table.shape[1:]):
                number = row[k][j]
                table[:, k, j] = number.values if isinstance(number, Batched) else checks.real(number, "row")
            if np.isfinite(table).all() and self._are_within(table, envelopes).all():
                return table
        with jax_in_float64():
            table = np.array([self._read(point, planned)[1] for point in points.tolist()], float)
        is_within = self._are_within(table, envelopes)
        if not is_within.all():
            point = points[is_within.argmin()].tolist()
            raise ValueError(
                f"at {self._label(point)}, function returns {self.model(point)}, which lies beyond the "
                "models that it returned when the Family was planned. Make it depend on its parameters "
                "alone, and without narrow peaks; or use the model's own parameters as the Family's"
            )
        return table

    def traced_rows(self, ops: ArrayOps, points: Array, envelopes: Sequence[Envelope]) -> LibraryArray:
        """The rows at traced `points`, with shape `(fields, terms, term parameters)`.

        Abstract points cannot raise, so their rows are NaN for a point with a NaN or a model outside the
        `envelopes`.
        """
        xp, planned = ops.xp, tuple(envelope.kind for envelope in envelopes)

        def of_one_field(point: LibraryArray) -> LibraryArray:
            _, row = self._read(list(point), planned)
            zero = xp.zeros_like(point[0])
            parameters = [x if is_traced(x) else zero + x for of_term in row for x in of_term]
            parameters = batched_alike(ops, [xp.astype(x, points.dtype) for x in parameters])
            return xp.reshape(xp.stack(parameters), (len(row), -1))

        if not is_abstract(points):  # the values are known, so `rows` can validate them
            self.rows(np.clip(to_numpy(points), *np.transpose(self.bounds)), envelopes)
            with contextlib.suppress(RuntimeError):  # the function may branch on its parameters
                return ops.vmap(of_one_field, points)
            return ops.map(of_one_field, points)
        table = ops.vmap(of_one_field, points)
        is_valid = xp.all(xp.isfinite(points), axis=1) & self._are_within(table, envelopes)
        return table * xp.where(is_valid, 1.0, math.nan)[:, None, None]

    def _read(self, point: Sequence[Scalar], planned: Kinds) -> tuple[Kinds, list[list[Scalar]]]:
        """The kind and the row of each term at `point`. The kinds must equal `planned`, if it has any."""
        kinds, row = read_terms(self.model(point), self.ndim)
        if planned and kinds != planned:
            raise ValueError(
                f"function returns another kind of model at {self._label(point)} than elsewhere within "
                "bounds. Only lengths, angles, variances, Matérn's nu and the Hurst exponent may vary: "
                "make a Family for each kind"
            )
        return kinds, row

    def _are_within(self, table: Array, envelopes: Sequence[Envelope]) -> LibraryArray:
        """Whether each field's rows lie within the envelopes."""
        is_within: LibraryArray = True
        for k, envelope in enumerate(envelopes):
            is_within &= envelope.holds(TermParameters.of(table[:, k], self.ndim))
        return is_within

    def _label(self, point: Sequence[Scalar]) -> str:
        return ", ".join(f"{name}={'(traced)' if is_traced(x) else x}" for name, x in zip(self.names, point))


def _trial_points(bounds: np.ndarray) -> Iterator[np.ndarray]:
    """Trial points in the box of `(low, high)` rows: corners, lines along each axis, and scattered points."""
    low, high = bounds.T
    count = len(bounds)
    if count <= _MAX_CORNER_PARAMETERS:
        yield from map(np.array, itertools.product(*bounds))
    for start, k in itertools.product((low, (low + high) / 2, high), range(count)):
        for value in np.linspace(low[k], high[k], _TRIALS_PER_LINE):
            yield np.where(np.arange(count) == k, value, start)
    # Roberts' additive recurrence, with the root of x^(count + 1) = x + 1, covers any number of dimensions
    # evenly. Every second point is rounded to a corner.
    ratio = max(np.roots([1, *[0] * (count - 1), -1, -1]).real)
    for index in range(1, _SCATTERED_TRIALS + 1):
        shares = index * ratio ** -np.arange(1.0, count + 1) % 1
        yield np.clip(low + (high - low) * (shares if index % 2 else shares.round()), low, high)


def batched_alike(ops: ArrayOps, arrays: list[Array]) -> list[Array]:
    """The same values, such that under `jax.vmap` all are batched if any is.

    Over an explicit device mesh, JAX cannot stack a batched array with a constant, but it can add them.
    """
    if not ops.traces:
        return arrays
    zeros = total(ops.xp.astype(x < x, x.dtype) for x in arrays)  # unlike 0 * x, this is 0 for a NaN
    return [x + zeros for x in arrays]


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
    slack = max(
        ROUND_OFF_BY_ITEMSIZE.get(given.dtype.itemsize, 0), float(namespace(given).finfo(given.dtype).eps)
    )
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
    return (clip(constant, low, high) + (given - constant)) * ops.xp.where(
        accepted.holds(constant), 1.0, math.nan
    )
