"""The search for the least loss: descents from the best starts, and scans for the optima that those miss."""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._models.base import terms_of
from ...._models.hole import HoleEffect
from ...._models.mixture import Mixture
from ...._models.terms import RadialTerm
from . import fisher_scoring
from .free_parameters import Unknowns
from .objective import Objective, Score
from .starts import starts, wave_starts
from .terms import Summands, lengths_of, weight_of, with_weight

#: The gain in the loss at which a descent ends, while it only has to find the right valley.
ROUGH = 1e-2
#: The number of best starts from which the search descends, plus one more per length.
_DESCENTS = 2
#: The offsets, in standard errors, at which a scan along a length looks for dips.
_FINE_SCAN = np.arange(-24, 25) / 4
#: The offsets at which a scan looks for lengths that fit about as well as the optimum.
_WIDE_SCAN = np.r_[-12:-2, 3:13]
#: A scan is shrunk so that it changes the length by at most this factor.
_SCAN_FACTOR = 4
#: The number of a scan's dips that are followed.
_DIPS = 3
#: A loss within this of the least fits about as well: for a likelihood, within two standard deviations.
_PROMISING = 2.0
#: The most rounds of scanning for a better optimum.
_MAX_SCANS = 3


class Optimum(NamedTuple):
    loss: float
    terms: Summands


class _Scan(NamedTuple):
    """The loss along a line through an optimum."""

    #: The steps of the parameters per unit of the length's logarithm.
    direction: np.ndarray
    #: The standard error of that logarithm, by the curvature.
    error: float
    #: For each point: the change of that logarithm, the steps of all the parameters, and the loss.
    moves: np.ndarray
    steps: np.ndarray
    losses: np.ndarray


def least(optima: list[Optimum]) -> Optimum:
    return min(optima, key=lambda optimum: optimum.loss)


class Search(NamedTuple):
    objective: Objective
    free: frozenset[str]

    def from_anywhere(self, given: Summands) -> Optimum:
        measurements, count = self.objective.measurements, _DESCENTS + sum(len(lengths_of(x)) for x in given)
        best = self._from_the_best(starts(given, self.free, measurements), count)
        for index, term in enumerate(given):
            if isinstance(term, HoleEffect) and "length" in self.free:
                waves = wave_starts(best.terms, index, self.free, measurements)
                best = least([best, self._from_the_best(waves, count)])
        return best

    def _from_the_best(self, candidates: Iterable[Summands], count: int) -> Optimum:
        tried = sorted(map(self._rescaled, candidates), key=lambda start: start.loss)
        return least([self.descend(start.terms, ROUGH) for start in tried[:count]])

    def descend(self, terms: Summands, tolerance: float) -> Optimum:
        unknowns = self._unknowns(terms)
        steps, score = fisher_scoring.descend(
            partial(self.objective.score, unknowns), unknowns.bounds, tolerance
        )
        return Optimum(score.loss, unknowns.terms_at(steps))

    def past_local_optima(self, best: Optimum, tolerance: float) -> Optimum:
        """A kink or a wave in a term gives the loss many dips along its length."""
        for is_led in self._rippled_lengths(self._unknowns(best.terms)):
            for _ in range(_MAX_SCANS if math.isfinite(best.loss) else 0):
                found = least([best, *(self.descend(dip, ROUGH / 10) for dip in self._dips(best, is_led))])
                if found.loss > best.loss - ROUGH / 10:
                    break
                best = found
        return self.descend(best.terms, tolerance)

    def ripple_covariance(self, unknowns: Unknowns, score: Score) -> np.ndarray:
        """What the other dips of a likelihood add to the covariance matrix of the steps at its optimum.

        The curvature describes one dip alone. Two standard errors must also reach every scanned length that
        a likelihood-ratio test at two standard deviations accepts.
        """
        added = np.zeros(score.curvature.shape)
        for is_led in self._rippled_lengths(unknowns):
            scan = self._scan(unknowns, score.curvature, is_led, _WIDE_SCAN)
            reach = abs(scan.moves[scan.losses < score.loss + _PROMISING]).max(initial=0)
            added += max((reach / 2) ** 2 - scan.error**2, 0) * np.outer(scan.direction, scan.direction)
        return added

    def _rippled_lengths(self, unknowns: Unknowns) -> Iterator[np.ndarray]:
        """Masks to scan: all the lengths of each term with a kink or a wave, and a wave's one by one."""
        for index, term in enumerate(unknowns.terms):
            is_length = np.array([each.term == index and each.kind == "length" for each in unknowns], bool)
            (own,) = terms_of(term, self.objective.measurements.grid.ndim)
            if is_length.any() and isinstance(own, RadialTerm) and not isinstance(own.profile, Mixture):
                yield is_length
            if is_length.sum() > 1 and isinstance(term, HoleEffect):
                yield from np.diag(is_length)[is_length]

    def _scan(
        self, unknowns: Unknowns, curvature: np.ndarray, is_led: np.ndarray, offsets: np.ndarray
    ) -> _Scan:
        """Along the valley in which the other parameters follow the lengths in the mask `is_led`."""
        direction = is_led.astype(float)
        # The damping keeps a parameter that the data hardly determine from following wildly.
        damped = curvature[~is_led][:, ~is_led] + 0.1 * np.eye((~is_led).sum())
        direction[~is_led] = -np.linalg.solve(damped, curvature[~is_led] @ direction)
        error = max(direction @ curvature @ direction, 1e-12) ** -0.5
        moves = offsets * min(error, math.log(_SCAN_FACTOR) / offsets.max())
        steps = np.clip(moves[:, None] * direction, *unknowns.bounds)
        losses = np.array([self.objective.score(unknowns, each, slopes=False).loss for each in steps])
        return _Scan(direction, error, moves, steps, losses)

    def _dips(self, best: Optimum, is_led: np.ndarray) -> list[Summands]:
        unknowns = self._unknowns(best.terms)
        scan = self._scan(unknowns, self.objective.score(unknowns).curvature, is_led, _FINE_SCAN)
        losses, padded = scan.losses, np.r_[math.inf, scan.losses, math.inf]
        is_dip = (losses < padded[:-2]) & (losses < padded[2:]) & (losses < best.loss + _PROMISING)
        dips = sorted(np.flatnonzero(is_dip & (scan.moves != 0)), key=losses.__getitem__)
        return [unknowns.terms_at(scan.steps[dip]) for dip in dips[:_DIPS]]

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
