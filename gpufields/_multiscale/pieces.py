"""Independent summands of a random field, before and after they are computed.

The multiscale methods estimate the costs of several `CostedPiece`s, build the cheapest into `Piece`s, and add
them up.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._operators.algebra import Gathered
from .._operators.components import Components
from .._operators.matrix import Matrix, Selection
from .._operators.operator import Operator


class Piece(NamedTuple):
    """An independent summand of the field."""

    #: The linear map from white noise to a value at each point.
    operator: Operator
    #: A bound on the error of the piece's covariances.
    error: float
    #: Lines of text for the sampler's report.
    details: tuple[str, ...] = ()

    def at(self, index: np.ndarray) -> "Piece":
        """The piece whose value `i` is this piece's value `index[i]`."""
        return self._replace(operator=_gathered(self.operator, index))

    def with_error(self, error: float) -> "Piece":
        """The same piece, with `error` added to its bound."""
        return self._replace(error=self.error + error)

    def from_order(self, order: np.ndarray) -> "Piece":
        """The piece in the points' original order, given that its value `i` belongs to point `order[i]`."""
        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(order))
        return self.at(ranks)


class CostedPiece(NamedTuple):
    """A piece whose cost is estimated, but which is computed only when `build` is called."""

    #: Nanoseconds per field on a grid. At scattered points, seconds on two cores for set-up and 100 fields.
    cost: float
    build: Callable[[], Piece]
    #: A lower bound on the bytes that the piece will hold.
    min_bytes: float = 0.0

    def at(self, index: np.ndarray, error: float = 0.0) -> "CostedPiece":
        """The costed piece that builds `Piece.at(index)`, with `error` added to its bound."""
        return self._replace(build=lambda: self.build().with_error(error).at(index))


def dense_piece(factor: np.ndarray, error: float, detail: str) -> Piece:
    """The piece `noise @ factor`, where `factor` has a row per normal and a column per point."""
    return Piece(Matrix.of(factor), error, (detail,)).at(np.arange(factor.shape[1]))


def costed_sum(pieces: Sequence[CostedPiece]) -> CostedPiece:
    """The sum of independent pieces, whose costs, errors and memory add up."""

    def build() -> Piece:
        operators, errors, details = zip(*(each.build() for each in pieces))
        members = sum((x.members if isinstance(x, Components) else (x,) for x in operators), ())
        return Piece(Components(operators[0].shape, members), sum(errors), sum(details, ()))

    cost, min_bytes = sum(each.cost for each in pieces), sum(each.min_bytes for each in pieces)
    return CostedPiece(cost, build, min_bytes) if pieces[1:] else pieces[0]


def _gathered(operator: Operator, index: np.ndarray) -> Operator:
    """The operator's values at `index`.

    Nested indices are composed, so that a draw moves each value only once.
    """
    if isinstance(operator, Gathered):
        index, operator = np.asarray(operator.outer.index)[index], operator.operator
    elif isinstance(operator, Components) and all(isinstance(each, Gathered) for each in operator.members):
        return Components(index.shape, tuple(_gathered(each, index) for each in operator.members))
    return Gathered(index.shape, operator, Selection.of(index, operator.points))
