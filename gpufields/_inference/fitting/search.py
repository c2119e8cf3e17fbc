"""The search for the least loss: descents from the best starts, and scans for the optima that those miss."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._models.base import terms_of
from ..._models.mixture import Mixture
from ..._models.terms import RadialTerm
from . import scoring
from .objective import Objective
from .starts import starts
from .terms import Summands, lengths_of, weight_of, with_weight
from .unknowns import Unknowns

#: The gain in the loss at which a descent ends, while it only has to find the right valley.
ROUGH = 1e-2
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
        tried = [self._rescaled(terms) for terms in starts(given, self.free, self.objective.measurements)]
        tried.sort(key=lambda start: start.loss)
        count = _DESCENTS + sum(len(lengths_of(term)) for term in given)
        return least([self.descend(start.terms, ROUGH) for start in tried[:count]])

    def descend(self, terms: Summands, tolerance: float) -> Optimum:
        unknowns = self._unknowns(terms)
        steps, score = scoring.descend(partial(self.objective.score, unknowns), unknowns.bounds, tolerance)
        return Optimum(score.loss, unknowns.terms_at(steps))

    def past_local_optima(self, best: Optimum, tolerance: float) -> Optimum:
        """A kink or a wave in a term gives the loss many dips along its length."""
        for index, term in enumerate(best.terms):
            (own,) = terms_of(term, self.objective.measurements.grid.ndim)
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
        unknowns = self._unknowns(best.terms)
        is_led = np.array([each.term == index and each.kind == "length" for each in unknowns], bool)
        if not is_led.any() or not math.isfinite(best.loss):
            return []
        curvature, direction = self.objective.score(unknowns).curvature, is_led.astype(float)
        # The damping keeps a number that the data hardly tell from following wildly.
        damped = curvature[~is_led][:, ~is_led] + 0.1 * np.eye((~is_led).sum())
        direction[~is_led] = -np.linalg.solve(damped, curvature[~is_led] @ direction)
        error = max(direction @ curvature @ direction, 1e-12) ** -0.5
        moves = np.linspace(-1, 1, _SCAN_POINTS + 1) * min(_SCAN_ERRORS * error, math.log(_SCAN_FACTOR))
        line = np.clip(moves[:, None] * direction, *unknowns.bounds)
        losses = np.array([self.objective.score(unknowns, steps, slopes=False).loss for steps in line])
        padded = np.r_[math.inf, losses, math.inf]
        is_dip = (losses < padded[:-2]) & (losses < padded[2:]) & (losses < best.loss + _PROMISING)
        dips = sorted(np.flatnonzero(is_dip & (moves != 0)), key=losses.__getitem__)
        return [unknowns.terms_at(line[dip]) for dip in dips[:_DIPS]]

    def _rescaled(self, terms: Summands) -> Optimum:
        unknowns = self._unknowns(terms)
        score, terms = (
            self.objective.score(unknowns, slopes=False),
            unknowns.terms_at(np.zeros(len(unknowns))),
        )
        if "variance" in self.free and math.isfinite(score.loss):
            terms = tuple(with_weight(term, score.factor * weight_of(term)) for term in terms)
            score = self.objective.score(Unknowns(terms, ()))
        return Optimum(score.loss, terms)

    def _unknowns(self, terms: Summands) -> Unknowns:
        return Unknowns.of(terms, self.free, self.objective.measurements)
