"""The independent parts of a field, before and after they are computed, and the ways to join them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._operators.algebra import Gathered
from .._operators.components import Components
from .._operators.matrix import Matrix, Selection
from .._operators.operator import Operator


class Piece(NamedTuple):
    """An independent part of the field, with a value for each point."""

    operator: Operator
    #: A bound on the error of its covariances.
    error: float
    details: tuple[str, ...] = ()

    def at(self, index: np.ndarray) -> "Piece":
        """The piece whose values are this one's at `index`."""
        return self._replace(operator=_gathered(self.operator, index))

    def with_error(self, error: float) -> "Piece":
        """The same piece, with a further error."""
        return self._replace(error=self.error + error)

    def from_order(self, order: np.ndarray) -> "Piece":
        """The piece in the points' own order, given that this one lists them in `order`."""
        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(order))
        return self.at(ranks)


class CostedPiece(NamedTuple):
    """A piece that is costed but not yet computed."""

    #: On a grid, in the units of `costs.py`. At points, seconds on two cores for set-up and a hundred fields.
    cost: float
    build: Callable[[], Piece]
    #: A lower bound on the bytes that the piece will hold.
    min_bytes: float = 0.0

    def at(self, index: np.ndarray, error: float = 0.0) -> "CostedPiece":
        """The design of `Piece.at`, with a further error."""
        return self._replace(build=lambda: self.build().with_error(error).at(index))


def dense_piece(factor: np.ndarray, error: float, detail: str) -> Piece:
    """The piece of a dense factor, which has a row for each normal and a column for each point."""
    return Piece(Matrix.of(factor), error, (detail,)).at(np.arange(factor.shape[1]))


def costed_sum(designs: Sequence[CostedPiece]) -> CostedPiece:
    """The design of the sum of independent pieces."""

    def build() -> Piece:
        operators, errors, details = zip(*(each.build() for each in designs))
        members = sum((x.members if isinstance(x, Components) else (x,) for x in operators), ())
        return Piece(Components(operators[0].shape, members), sum(errors), sum(details, ()))

    cost, min_bytes = sum(each.cost for each in designs), sum(each.min_bytes for each in designs)
    return CostedPiece(cost, build, min_bytes) if designs[1:] else designs[0]


def _gathered(operator: Operator, index: np.ndarray) -> Operator:
    """Indices are composed here, so that a draw moves each part's values only once."""
    if isinstance(operator, Gathered):
        index, operator = np.asarray(operator.outer.index)[index], operator.operator
    elif isinstance(operator, Components) and all(isinstance(each, Gathered) for each in operator.members):
        return Components(index.shape, tuple(_gathered(each, index) for each in operator.members))
    return Gathered(index.shape, operator, Selection.of(index, operator.points))
