"""The search for the least loss: descents from the best starts, and scans for the optima that those miss."""

import math
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ..._models.base import terms_of
from ..._models.mixture import Mixture
from ..._models.terms import RadialTerm
from .numbers import Numbers
from .objective import Objective, Score
from .starts import starts
from .terms import Summands, lengths_of, weight_of, with_weight

#: The gain in the loss at which a descent ends, while it only has to find the right valley.
ROUGH = 1e-2
_MOST_STEPS = 100
#: So many of the best starts are followed, and one more for each length.
_DESCENTS = 2
#: A scan has so many points, within so many standard errors and within that factor.
_SCAN_POINTS, _SCAN_ERRORS, _SCAN_FACTOR = 48, 6, 4
#: So many of its dips are followed, if they are within that much of the least loss.
_DIPS, _PROMISING = 3, 2.0
_MOST_SCANS = 3


class Optimum(NamedTuple):
    loss: float
    terms: Summands


def least(optima: list[Optimum]) -> Optimum:
    return min(optima, key=lambda optimum: optimum.loss)


class Search(NamedTuple):
    objective: Objective
    free: frozenset[str]

    def from_anywhere(self, given: Summands) -> Optimum:
        tried = [self._rescaled(terms) for terms in starts(given, self.free, self.objective.survey)]
        tried.sort(key=lambda start: start.loss)
        count = _DESCENTS + sum(len(lengths_of(term)) for term in given)
        return least([self.descend(start.terms, ROUGH) for start in tried[:count]])

    def descend(self, terms: Summands, tolerance: float) -> Optimum:
        """Fisher's scoring within a trust region and the bounds."""
        numbers = self._numbers(terms)
        problem, steps = _AsSquares(self.objective, numbers), np.zeros(len(numbers))
        if len(numbers) and math.isfinite(problem.score(steps).loss):
            # SciPy would move a start that lies on a bound, and take that tiny move for its first radius.
            bounds = numbers.bounds + np.array([[-1e-9], [1e-9]])
            steps = scipy.optimize.least_squares(
                problem.residuals,
                steps,
                problem.jacobian,
                bounds,
                ftol=max(tolerance / problem.first_cost, 1e-15),
                xtol=1e-7,
                gtol=None,
                max_nfev=_MOST_STEPS,
            ).x
        return Optimum(problem.score(steps).loss, numbers.terms_at(steps))

    def past_local_optima(self, best: Optimum, tolerance: float) -> Optimum:
        """A kink or a wave in a term gives the loss many dips along its length."""
        for index, term in enumerate(best.terms):
            (own,) = terms_of(term, self.objective.survey.grid.ndim)
            if not isinstance(own, RadialTerm) or isinstance(own.profile, Mixture):
                continue
            for _ in range(_MOST_SCANS):
                found = least([best, *(self.descend(dip, ROUGH / 10) for dip in self._dips(best, index))])
                if found.loss > best.loss - ROUGH / 10:
                    break
                best = found
        return self.descend(best.terms, tolerance)

    def _dips(self, best: Optimum, index: int) -> list[Summands]:
        """Along the valley in which the other numbers follow that term's lengths."""
        numbers = self._numbers(best.terms)
        is_led = np.array([each.term == index and each.kind == "length" for each in numbers], bool)
        if not is_led.any() or not math.isfinite(best.loss):
            return []
        curvature, direction = self.objective.score(numbers).curvature, is_led.astype(float)
        # The damping keeps a number that the data hardly tell from following wildly.
        damped = curvature[~is_led][:, ~is_led] + 0.1 * np.eye((~is_led).sum())
        direction[~is_led] = -np.linalg.solve(damped, curvature[~is_led] @ direction)
        error = max(direction @ curvature @ direction, 1e-12) ** -0.5
        moves = np.linspace(-1, 1, _SCAN_POINTS + 1) * min(_SCAN_ERRORS * error, math.log(_SCAN_FACTOR))
        line = np.clip(moves[:, None] * direction, *numbers.bounds)
        losses = np.array([self.objective.score(numbers, steps, slopes=False).loss for steps in line])
        padded = np.r_[math.inf, losses, math.inf]
        is_dip = (losses < padded[:-2]) & (losses < padded[2:]) & (losses < best.loss + _PROMISING)
        dips = sorted(np.flatnonzero(is_dip & (moves != 0)), key=losses.__getitem__)
        return [numbers.terms_at(line[dip]) for dip in dips[:_DIPS]]

    def _rescaled(self, terms: Summands) -> Optimum:
        numbers = self._numbers(terms)
        score, terms = self.objective.score(numbers, slopes=False), numbers.terms_at(np.zeros(len(numbers)))
        if "variance" in self.free and math.isfinite(score.loss):
            terms = tuple(with_weight(term, score.factor * weight_of(term)) for term in terms)
            score = self.objective.score(Numbers(terms, ()))
        return Optimum(score.loss, terms)

    def _numbers(self, terms: Summands) -> Numbers:
        return Numbers.of(terms, self.free, self.objective.survey)


class _AsSquares:
    """A sum of squares with the loss's value, gradient and curvature.

    Only `least_squares` among SciPy's trust regions takes both a curvature and bounds, and keeps to them.
    """

    def __init__(self, objective: Objective, numbers: Numbers) -> None:
        self._objective, self._numbers = objective, numbers
        self._scores: dict[bytes, Score] = {}
        self._before: tuple[np.ndarray, np.ndarray] | None = None
        first = self.score(np.zeros(len(numbers)))
        # No descent gains this much, so the cost stays positive.
        self.first_cost = 100 * len(objective.survey) + 2 * abs(first.loss)
        self._offset = self.first_cost - first.loss

    def score(self, steps: np.ndarray) -> Score:
        if (key := steps.tobytes()) not in self._scores:
            self._scores[key] = self._objective.score(self._numbers, steps)
        return self._scores[key]

    def residuals(self, steps: np.ndarray) -> np.ndarray:
        return np.r_[math.sqrt(2 * max(self.score(steps).loss + self._offset, 1)), np.zeros(len(steps))]

    def jacobian(self, steps: np.ndarray) -> np.ndarray:
        score = self.score(steps)
        curvature = score.curvature
        if self._before:
            # Where the model is wrong the information is not the curvature, so one BFGS update corrects it.
            move, change = steps - self._before[0], score.gradient - self._before[1]
            expected = curvature @ move
            if min(move @ change, move @ expected) > 0 and move @ expected < 1:
                curvature = curvature + np.outer(change, change) / (move @ change)
                curvature = curvature - np.outer(expected, expected) / (move @ expected)
        self._before = steps.copy(), score.gradient
        values, vectors = np.linalg.eigh(curvature)
        return np.vstack([score.gradient / self.residuals(steps)[0], (vectors * np.sqrt(abs(values))).T])
