"""The search for the least loss: descents from the best starts, and scans for the optima that those miss."""

import math
from collections.abc import Iterable, Iterator
from operator import attrgetter

import numpy as np

from ...._models.base import terms_of
from ...._models.hole import HoleEffect
from ...._models.mixture import Mixture
from ...._models.terms import RadialTerm
from .moves import best_move
from .objective import Objective, Score
from .parameters import Parameters
from .starts import starts, wave_starts
from .terms import lengths_of

#: The gain in the loss at which a descent ends, while it only has to find the right valley.
ROUGH = 1e-2
#: The number of best starts from which the search descends, plus one more per length.
_DESCENTS = 2
#: The most steps of one descent.
_MAX_STEPS = 100
#: A descent ends when the half-width of its trust region, which starts at 1, falls below this.
_MIN_RADIUS = 1e-8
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

_loss = attrgetter("loss")


def descend(objective: Objective, start: Parameters, tolerance: float) -> Score:
    """Fisher scoring in a trust region and within bounds, until a step promises less than the tolerance.

    SciPy's trust regions stay strictly inside their bounds, and so crawl along a valley that touches one.
    Its quasi-Newton methods take a third more evaluations, even when they start from the Fisher information.
    """
    score, radius = objective.score(start), 1.0
    curvature = score.curvature
    for _ in range(_MAX_STEPS if len(score.gradient) else 0):
        move = best_move(score.parameters, score.gradient, curvature, radius)
        promised = -move @ (score.gradient + curvature @ move / 2)
        if promised < tolerance or radius < _MIN_RADIUS:
            break
        tried = objective.score(score.parameters.moved(move))
        achieved = (score.loss - tried.loss) / promised
        if achieved > 0:
            score, curvature = tried, _corrected(tried.curvature, move, tried.gradient - score.gradient)
        if achieved < 0.25:
            radius = abs(move).max() / 3
        elif achieved > 0.75:
            radius = max(radius, 2 * abs(move).max())
    return score


def _corrected(information: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The information is the curvature only on average, so a short move gives it one BFGS update."""
    expected = information @ move
    if not (move @ change > 0 and 0 < move @ expected < 1):
        return information
    added = np.outer(change, change) / (move @ change)
    return information + added - np.outer(expected, expected) / (move @ expected)


def from_anywhere(objective: Objective, given: Parameters) -> Score:
    """The best of the rough descents from the most promising starts."""
    count = _DESCENTS + sum(len(lengths_of(term)) for term in given.terms)

    def descents(candidates: Iterable[Parameters]) -> list[Score]:
        tried = sorted((_rescaled(objective, each.moved()) for each in candidates), key=_loss)
        return [descend(objective, start.parameters, ROUGH) for start in tried[:count]]

    best = min(descents(starts(given)), key=_loss)
    for index, term in enumerate(given.terms):
        if isinstance(term, HoleEffect) and "length" in given.free:
            best = min(best, *descents(wave_starts(best.parameters, index)), key=_loss)
    return best


def _rescaled(objective: Objective, start: Parameters) -> Score:
    """The score of a start at its best total variance. Without this, narrow optima are missed more often."""
    score = objective.score(start, derivatives=False)
    if "variance" not in start.free or math.isinf(score.loss):
        return score
    return objective.score(start.scaled(score.factor), derivatives=False)


def past_local_optima(objective: Objective, best: Score, tolerance: float) -> Score:
    """Descend from the nearby dips, of which a kink or a wave in a term makes many along its length."""
    for is_scanned in _rippled_lengths(best.parameters):
        for _ in range(_MAX_SCANS if math.isfinite(best.loss) else 0):
            dips = _dips(objective, best, is_scanned)
            found = min([best, *(descend(objective, dip, ROUGH / 10) for dip in dips)], key=_loss)
            if found.loss > best.loss - ROUGH / 10:
                break
            best = found
    return descend(objective, best.parameters, tolerance)


def _dips(objective: Objective, best: Score, is_scanned: np.ndarray) -> list[Parameters]:
    """The most promising other local minima along a valley through the optimum."""
    direction, _, moves = _valley(best, is_scanned, _FINE_SCAN)
    scores = [objective.score(best.parameters.moved(x * direction), derivatives=False) for x in moves]
    losses = np.array([score.loss for score in scores])
    padded = np.r_[math.inf, losses, math.inf]
    is_dip = (losses < padded[:-2]) & (losses < padded[2:]) & (losses < best.loss + _PROMISING)
    dips = sorted((scores[i] for i in np.flatnonzero(is_dip & (moves != 0))), key=_loss)
    return [dip.parameters for dip in dips[:_DIPS]]


def ripple_covariance(objective: Objective, best: Score) -> np.ndarray:
    """What the other dips of a likelihood add to the covariance matrix of the steps at its optimum.

    The curvature describes one dip alone. Two standard errors must also reach every scanned length that
    a likelihood-ratio test at two standard deviations accepts.
    """
    added = np.zeros(best.curvature.shape)
    for is_scanned in _rippled_lengths(best.parameters):
        direction, error, moves = _valley(best, is_scanned, _WIDE_SCAN)
        losses = [objective.score(best.parameters.moved(x * direction), False).loss for x in moves]
        reach = abs(moves[np.less(losses, best.loss + _PROMISING)]).max(initial=0)
        added += max((reach / 2) ** 2 - error**2, 0) * np.outer(direction, direction)
    return added


def _rippled_lengths(parameters: Parameters) -> Iterator[np.ndarray]:
    """Masks to scan: all the lengths of each term with a kink or a wave, and a wave's one by one."""
    for index, term in enumerate(parameters.terms):
        is_length = np.array([x.kind == "length" and x.term == index for x in parameters.members], bool)
        (own,) = terms_of(term, len(parameters.data.extent))
        if is_length.any() and isinstance(own, RadialTerm) and not isinstance(own.profile, Mixture):
            yield is_length
        if is_length.sum() > 1 and isinstance(term, HoleEffect):
            yield from np.diag(is_length)[is_length]


def _valley(best: Score, is_scanned: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """The line along which the other parameters follow the scanned lengths.

    Returns the steps per unit of the lengths' logarithm, that logarithm's standard error, and its changes
    at those offsets.
    """
    direction, of_others = is_scanned.astype(float), best.curvature[~is_scanned]
    # The damping keeps a parameter that the data hardly determine from following wildly.
    damped = of_others[:, ~is_scanned] + 0.1 * np.eye(len(of_others))
    direction[~is_scanned] = -np.linalg.solve(damped, of_others @ direction)
    error = max(direction @ best.curvature @ direction, 1e-12) ** -0.5
    return direction, error, offsets * min(error, math.log(_SCAN_FACTOR) / offsets.max())
