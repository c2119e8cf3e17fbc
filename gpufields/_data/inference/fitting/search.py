"""The optimiser of a fit: Fisher scoring from several starts, and scans for better local minima.

A compactly supported or oscillating term makes the likelihood multimodal in its length. Such lengths are
scanned along the *valley* on which the other parameters stay optimal, to second order.
"""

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

#: The tolerance on the loss for descents that only need to find the right local minimum.
ROUGH_TOLERANCE = 1e-2
#: The search descends from this number of the best starts, plus one per length parameter.
_DESCENTS = 2
#: The maximum number of iterations of one descent.
_MAX_STEPS = 100
#: A descent stops when the half-width of its trust region, which starts at 1, falls below this.
_MIN_RADIUS = 1e-8
#: The offsets of a length, in standard errors, at which a scan looks for other local minima.
_FINE_SCAN = np.arange(-24, 25) / 4
#: The offsets, in standard errors, at which a scan looks for lengths that fit about as well as the optimum.
_WIDE_SCAN = np.r_[-12:-2, 3:13]
#: A scan is narrowed so that it changes the length by at most this factor.
_SCAN_FACTOR = 4
#: The maximum number of a scan's local minima from which the search descends.
_MAX_MINIMA = 3
#: A loss within this of the minimum fits about as well. For a likelihood, 2 is two standard deviations.
_MAX_EXCESS_LOSS = 2.0
#: The maximum number of times that one length is scanned.
_MAX_SCANS = 3

_loss = attrgetter("loss")


def descend(objective: Objective, start: Parameters, tolerance: float) -> Score:
    """Minimise by trust-region Fisher scoring within bounds, until the predicted gain is below `tolerance`.

    SciPy's trust-region methods are not used because they stay strictly inside the bounds, and so are slow
    along a valley that touches one. Its quasi-Newton methods take a third more evaluations, even when they
    start from the Fisher information.
    """
    score, radius = objective.score(start), 1.0
    curvature = score.curvature
    for _ in range(_MAX_STEPS if len(score.gradient) else 0):
        move = best_move(score.parameters, score.gradient, curvature, radius)
        predicted = -move @ (score.gradient + curvature @ move / 2)
        if predicted < tolerance or radius < _MIN_RADIUS:
            break
        tried = objective.score(score.parameters.moved(move))
        achieved = (score.loss - tried.loss) / predicted
        if achieved > 0:
            score, curvature = tried, _bfgs_updated(tried.curvature, move, tried.gradient - score.gradient)
        if achieved < 0.25:
            radius = abs(move).max() / 3
        elif achieved > 0.75:
            radius = max(radius, 2 * abs(move).max())
    return score


def _bfgs_updated(information: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Apply one BFGS update to the Fisher information, which equals the Hessian only in expectation.

    `change` is the change of the gradient over `move`. Moves of over a standard error are not used.
    """
    expected = information @ move
    if not (move @ change > 0 and 0 < move @ expected < 1):
        return information
    added = np.outer(change, change) / (move @ change)
    return information + added - np.outer(expected, expected) / (move @ expected)


def multistart(objective: Objective, given: Parameters) -> Score:
    """Descend roughly from the most promising starts, and return the best result."""
    count = _DESCENTS + sum(len(lengths_of(term)) for term in given.terms)

    def descents(candidates: Iterable[Parameters]) -> list[Score]:
        tried = sorted((_rescaled(objective, each.moved()) for each in candidates), key=_loss)
        return [descend(objective, start.parameters, ROUGH_TOLERANCE) for start in tried[:count]]

    best = min(descents(starts(given)), key=_loss)
    for index, term in enumerate(given.terms):
        if isinstance(term, HoleEffect) and "length" in given.free:
            best = min(best, *descents(wave_starts(best.parameters, index)), key=_loss)
    return best


def _rescaled(objective: Objective, start: Parameters) -> Score:
    """Score a start after scaling it to its best total variance, so that fewer narrow optima are missed."""
    score = objective.score(start, derivatives=False)
    if "variance" not in start.free or math.isinf(score.loss):
        return score
    return objective.score(start.scaled(score.factor), derivatives=False)


def past_local_optima(objective: Objective, best: Score, tolerance: float) -> Score:
    """Scan each multimodal length for a better minimum, then descend from the best one to `tolerance`."""
    for is_scanned in _multimodal_lengths(best.parameters):
        for _ in range(_MAX_SCANS if math.isfinite(best.loss) else 0):
            minima = _other_minima(objective, best, is_scanned)
            found = min([best, *(descend(objective, x, ROUGH_TOLERANCE / 10) for x in minima)], key=_loss)
            if found.loss > best.loss - ROUGH_TOLERANCE / 10:
                break
            best = found
    return descend(objective, best.parameters, tolerance)


def _other_minima(objective: Objective, best: Score, is_scanned: np.ndarray) -> list[Parameters]:
    """The best few other local minima of the loss along the valley through `best`."""
    direction, _, moves = _valley(best, is_scanned, _FINE_SCAN)
    scores = [objective.score(best.parameters.moved(x * direction), derivatives=False) for x in moves]
    losses = np.array([score.loss for score in scores])
    padded = np.r_[math.inf, losses, math.inf]
    is_minimum = (losses < padded[:-2]) & (losses < padded[2:]) & (losses < best.loss + _MAX_EXCESS_LOSS)
    minima = sorted((scores[i] for i in np.flatnonzero(is_minimum & (moves != 0))), key=_loss)
    return [score.parameters for score in minima[:_MAX_MINIMA]]


def multimodal_covariance(objective: Objective, best: Score) -> np.ndarray:
    """The term to add to the steps' covariance matrix to allow for a multimodal likelihood.

    The curvature describes only one local minimum. This term widens the standard error until two of them
    reach every scanned length that a likelihood-ratio test accepts at two standard deviations.
    """
    added = np.zeros(best.curvature.shape)
    for is_scanned in _multimodal_lengths(best.parameters):
        direction, error, moves = _valley(best, is_scanned, _WIDE_SCAN)
        losses = [objective.score(best.parameters.moved(x * direction), False).loss for x in moves]
        reach = abs(moves[np.less(losses, best.loss + _MAX_EXCESS_LOSS)]).max(initial=0)
        added += max((reach / 2) ** 2 - error**2, 0) * np.outer(direction, direction)
    return added


def _multimodal_lengths(parameters: Parameters) -> Iterator[np.ndarray]:
    """Yield masks of the parameters to scan together.

    There is one for all the lengths of each compactly supported or oscillating term, and one for each single
    length of an anisotropic `HoleEffect`.
    """
    for index, term in enumerate(parameters.terms):
        is_length = np.array([x.kind == "length" and x.term == index for x in parameters.members], bool)
        (own,) = terms_of(term, len(parameters.data.extent))
        if is_length.any() and isinstance(own, RadialTerm) and not isinstance(own.profile, Mixture):
            yield is_length
        if is_length.sum() > 1 and isinstance(term, HoleEffect):
            yield from np.diag(is_length)[is_length]


def _valley(best: Score, is_scanned: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """The line along which the scanned lengths change and the other parameters stay optimal.

    Returns its direction, as steps per unit of log length; the standard error of the log length; and the
    changes of the log length that correspond to `offsets`.
    """
    direction, of_others = is_scanned.astype(float), best.curvature[~is_scanned]
    # Damping stops a poorly determined parameter from making huge moves.
    damped = of_others[:, ~is_scanned] + 0.1 * np.eye(len(of_others))
    direction[~is_scanned] = -np.linalg.solve(damped, of_others @ direction)
    error = max(direction @ best.curvature @ direction, 1e-12) ** -0.5
    return direction, error, offsets * min(error, math.log(_SCAN_FACTOR) / offsets.max())
