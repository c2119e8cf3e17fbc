"""A model's terms at many points, sorted into independent parts that each have their own way."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._embedding.plan import Rejected
from ..._embedding.problem import Problem, Search
from ..._models.mixture import Mixture, Rule
from ..._models.nugget import NuggetTerm
from ..._models.terms import RadialTerm, Term
from ..._operators.matrix import SparseMatrix
from ..pieces import Design, Piece, of_factor, together
from . import unsplit
from .cloud import Cloud
from .ewald import Ewald
from .gaussians import Gaussians

#: Terms share a lattice if their ellipsoids have one shape to within this.
_SAME_SHAPE = 1e-14
#: A rule's tails with this share of the variance are left out.
_TAIL = 1e-17
#: From a budget to a design.
_Part = Callable[[float], Design]


class Parts:
    """It keeps what it learns of the points, so that another budget is quick to try."""

    def __init__(self, problem: Problem, search: Search, positions: np.ndarray) -> None:
        self._problem, self._search, self._positions = problem, search, positions
        terms = [term for term in problem.terms if not term.stationary or term.covariance(self._zero).item()]
        self._nugget = sum(term.variance for term in terms if isinstance(term, NuggetTerm))
        constants = [term for term in terms if isinstance(term, RadialTerm) and term.is_constant]
        terms = [term for term in terms if term not in constants and not isinstance(term, NuggetTerm)]
        mixtures = [term for term in terms if isinstance(term, RadialTerm) and _rule_of(term)]
        self._parts = [
            *map(self._of_mixtures, _by_shape(mixtures)),
            *(self._of_whole(term) for term in terms if term not in mixtures),
            *map(self._of_constant, constants),
        ]

    def design(self, budget: float) -> Design:
        if not self._problem.stationary:
            raise Rejected(
                "FractionalBrownian needs a dense factor; a Matern of great length comes close to it"
            )
        designs = [part(budget / len(self._parts)) for part in self._parts]
        return together([*designs, Design(0.0, self._white)] if self._nugget or not designs else designs)

    @property
    def _zero(self) -> list[np.ndarray]:
        return [np.zeros(1)] * self._positions.shape[1]

    def _white(self) -> Piece:
        index = np.arange(len(self._positions))
        diagonal = np.full((len(index), 1), math.sqrt(self._nugget))
        return Piece(SparseMatrix.of(index[:, None], diagonal, len(index)), 0.0).at(index)

    def _of_constant(self, term: RadialTerm) -> _Part:
        piece = of_factor(np.full((1, 1), math.sqrt(term.weight)), 0.0, "a constant")
        return lambda _: Design(0.0, lambda: piece.at(np.zeros(len(self._positions), int)))

    def _of_mixtures(self, terms: list[RadialTerm]) -> _Part:
        matrix = np.array(terms[0].matrix, float)
        (cloud, index), gaussians = Cloud.of(self._positions, matrix), _gaussians(terms, matrix)
        # The rules are exact but for round-off, which is measured here.
        distances = np.r_[0, np.geomspace(1e-12, 1, 200)] * cloud.diameter
        lags = list(np.outer(np.linalg.pinv(cloud.matrix)[:, 0], distances))
        error = float(abs(sum(term.covariance(lags) for term in terms) - gaussians(distances**2)).max())

        def design(budget: float) -> Design:
            if 2 * error > budget:
                raise Rejected(
                    f"{terms[0].model} is a sum of Gaussians only to {error / gaussians.variance:.1g}"
                )
            found = Ewald(self._problem, self._search, cloud, gaussians, budget - error).design()
            return found._replace(
                build=lambda: (piece := found.build())._replace(error=piece.error + error).at(index)
            )

        return design

    def _of_whole(self, term: Term) -> _Part:
        matrix = np.array(term.matrix, float) if isinstance(term, RadialTerm) else np.eye(len(self._zero))
        cloud, index = Cloud.of(self._positions, matrix)
        ways = (
            partial(unsplit.by_sparse_factor, self._problem),
            partial(unsplit.by_lattice, self._problem, self._search),
        )

        def design(budget: float) -> Design:
            designs, reasons = [], []
            for way in ways:
                try:
                    designs.append(way(term, cloud, budget))
                except Rejected as reason:
                    reasons.append(str(reason))
            if not designs:
                raise Rejected(", and ".join(reasons))
            best = min(designs, key=lambda each: each.cost)
            return best._replace(build=lambda: best.build().at(index))

        return design


def _rule_of(term: RadialTerm) -> Rule | None:
    return term.profile.rule() if isinstance(term.profile, Mixture) else None


def _by_shape(terms: list[RadialTerm]) -> list[list[RadialTerm]]:
    groups: list[tuple[np.ndarray, list[RadialTerm]]] = []
    for term in terms:
        matrix = np.array(term.matrix, float)
        shape = matrix / np.linalg.norm(matrix)
        alike = (members for other, members in groups if np.allclose(shape, other, rtol=_SAME_SHAPE, atol=0))
        if (members := next(alike, None)) is None:
            groups.append((shape, members := []))
        members.append(term)
    return [members for _, members in groups]


def _gaussians(terms: list[RadialTerm], matrix: np.ndarray) -> Gaussians:
    """Of all those terms, in the distance of that matrix."""
    rules = [(rule, term) for term in terms if (rule := _rule_of(term))]
    rates = np.concatenate(
        [rule.rates * (np.linalg.norm(term.matrix) / np.linalg.norm(matrix)) ** 2 for rule, term in rules]
    )
    weights = np.concatenate([rule.weights * term.weight for rule, term in rules])
    order = np.argsort(rates, kind="stable")
    rates, weights, least = rates[order], weights[order], _TAIL * weights.sum()
    counts = (weights.cumsum() > least) & (weights[::-1].cumsum()[::-1] > least) & (weights > 0)
    return Gaussians(rates[counts], weights[counts])
