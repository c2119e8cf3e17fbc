"""The table of parameters from which a `Family` draws, and the survey that bounds that table in advance.

A *point* is one value for each of the user's parameters. The model at a point is reduced to one *row* of
`TermParameters` per term, which is all that a draw needs. Planning samples the user's function over the box
of bounds, to find an `Envelope` (bounds on the row) for each term. Every later row is checked against it.
"""

import contextlib
import functools
import itertools
import operator
from collections.abc import Iterator, Sequence

import numpy as np

from ..._domains.grid import checked_grid
from ..._models.terms import Scalar
from ..._support.arrays import Array, LibraryArray, is_abstract, is_traced, namespace, to_numpy
from ..._support.arrays.host import HOST
from ..._support.arrays.libraries import jax_in_float64
from ..._support.arrays.ops import ArrayOps
from ..gaussians.parameters import Envelope, Kind, read_terms
from .function import BoundedFunction, at_each, nan_unless

#: The number of trial points on each line through the box of bounds.
_TRIALS_PER_LINE = 17
#: The number of quasi-random trial points.
_SCATTERED_TRIALS = 200
#: All corners of the box are tried if it has at most this many parameters.
_MAX_CORNER_PARAMETERS = 10


def survey(function: BoundedFunction) -> tuple[list[Envelope], np.ndarray]:
    """The envelope of each term, and the rows at the trial points, as `rows_at` lays them out."""
    kinds: list[Kind] = []
    trials = []
    with jax_in_float64():
        for point in dict.fromkeys(tuple(x.tolist()) for x in _trial_points(np.array(function.bounds))):
            try:
                kinds, rows = _read(function, kinds, point)
            except Exception as error:
                error.add_note(f"The Family tried its function at {function.label(point)}, within bounds.")
                raise
            trials.append(rows)
    table, spacing = np.array(trials, float), checked_grid(function.domain).spacing
    return [Envelope.around(kind, table[:, k], spacing) for k, kind in enumerate(kinds)], table


def rows_at(ops: ArrayOps, function: BoundedFunction, envelopes: list[Envelope], points: Array) -> Array:
    """The rows at `points`, with shape `(fields, terms, term parameters)`.

    Raises `ValueError` if a model lies outside the `envelopes`. Abstract points cannot raise, so the rows of
    such a model are NaN.
    """

    def of_one_field(point: LibraryArray) -> Array:
        _, rows = _read(function, [envelope.kind for envelope in envelopes], point)
        if not is_traced(point):
            return np.array(rows, float)
        xp, zero = namespace(point), 0 * point[0]  # adding it makes each constant a traced array
        return xp.stack([xp.stack([zero + x for x in row]) for row in rows])

    def are_within(table: Array) -> LibraryArray:
        return functools.reduce(operator.and_, (each.holds(table[:, k]) for k, each in enumerate(envelopes)))

    if is_abstract(points):
        table = at_each(ops, of_one_field, points)
        return nan_unless(are_within(table), table)
    # Try one vectorised call. If that fails, one call per field either works or raises a precise error.
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        table = (ops if is_traced(points) else HOST).vmap(of_one_field, points)
        if are_within(table).all():
            return table
    with jax_in_float64():
        table = at_each(ops, of_one_field, points)
    if len(beyond := to_numpy(points)[~to_numpy(are_within(table))].tolist()):
        raise ValueError(
            f"at {function.label(beyond[0])}, function returns {function.model(beyond[0])}, which lies "
            "beyond the models that it returned when the Family was planned. Make it depend on its "
            "parameters alone, and without narrow peaks; or use the model's own parameters as the Family's"
        )
    return table


def _read(
    function: BoundedFunction, planned: list[Kind], point: Sequence[Scalar]
) -> tuple[list[Kind], list[list[Scalar]]]:
    """The kind and the row of each term at `point`. The kinds must equal `planned`, if it has any."""
    kinds, rows = read_terms(function.model(point), function.domain.space_ndim)
    if planned and kinds != planned:
        raise ValueError(
            f"function returns another kind of model at {function.label(point)} than elsewhere within "
            "bounds. Only lengths, angles, variances, Matérn's nu and the Hurst exponent may vary: "
            "make a Family for each kind"
        )
    return kinds, rows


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
