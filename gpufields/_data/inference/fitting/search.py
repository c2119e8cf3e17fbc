"""The optimiser of a fit: Fisher scoring from several starts, and scans for better local minima.

A compactly supported or oscillating term makes the likelihood multimodal in its length. Such lengths are
scanned along the *valley* on which the other parameters stay optimal, to second order.
"""

import math
from collections.abc import Iterator
from operator import attrgetter

import numpy as np

from ...._models.base import terms_of
from ...._models.hole import HoleEffect
from ...._models.mixture import Mixture
from ...._models.terms import RadialTerm
from .objective import Objective, Score
from .parameters import Parameters
from .starts import starts
from .steps import Quadratic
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
    best, radius = objective.score(start), 1.0
    if not len(best.gradient):  # nothing is free, or the covariance matrix is singular
        return best
    quadratic = Quadratic(best)
    for _ in range(_MAX_STEPS):
        move = quadratic.best_steps(radius)
        predicted = -move @ (quadratic.gradient + quadratic.curvature @ move / 2)
        if predicted < tolerance or radius < _MIN_RADIUS:
            break
        tried = objective.score(quadratic.moved(move))
        achieved = (best.loss - tried.loss) / predicted
        if achieved > 0:
            best, last, quadratic = tried, quadratic, Quadratic(tried)
            quadratic.curvature = _bfgs_updated(quadratic.curvature, move, quadratic.gradient - last.gradient)
        if achieved < 0.25:
            radius = abs(move).max() / 3
        elif achieved > 0.75:
            radius = max(radius, 2 * abs(move).max())
    return best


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
    """Descend roughly from the most promising starts, and return the best result.

    Each start is scaled to its best total variance, so that fewer narrow optima are missed.
    """
    is_scaled, count = "variance" in given.free, _DESCENTS + sum(len(lengths_of(x)) for x in given.terms)
    scores = [objective.score(start, derivatives=False) for start in starts(given)]
    scores.sort(key=attrgetter("scaled_loss" if is_scaled else "loss"))
    powers = given.is_absolute & is_scaled
    chosen = (x.parameters.at(x.parameters.values * x.factor**powers) for x in scores[:count])
    return min((descend(objective, start, ROUGH_TOLERANCE) for start in chosen), key=_loss)


def past_local_optima(objective: Objective, best: Score) -> Score:
    """Scan each multimodal length for a better minimum, and return the best one."""
    for is_scanned in _multimodal_lengths(best.parameters):
        for _ in range(_MAX_SCANS if math.isfinite(best.loss) else 0):
            minima = _other_minima(objective, best, is_scanned)
            found = min([best, *(descend(objective, x, ROUGH_TOLERANCE / 10) for x in minima)], key=_loss)
            if found.loss > best.loss - ROUGH_TOLERANCE / 10:
                break
            best = found
    return best


def _other_minima(objective: Objective, best: Score, is_scanned: np.ndarray) -> list[Parameters]:
    """The best few other local minima of the loss along the valley through `best`."""
    _, _, moves, scores = _scan(objective, best, is_scanned, _FINE_SCAN)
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
    added = np.zeros(best.information.shape)
    for is_scanned in _multimodal_lengths(best.parameters):
        direction, error, moves, scores = _scan(objective, best, is_scanned, _WIDE_SCAN)
        reach = abs(moves[[score.loss < best.loss + _MAX_EXCESS_LOSS for score in scores]]).max(initial=0)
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


def _scan(
    objective: Objective, best: Score, is_scanned: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray, list[Score]]:
    """Score points on the line along which the scanned lengths change and the other parameters stay optimal.

    Returns the line's direction, as steps per unit of log length; the standard error of the log length; the
    changes of the log length that correspond to `offsets`; and the scores there.
    """
    quadratic = Quadratic(best)
    direction, of_others = is_scanned.astype(float), quadratic.curvature[~is_scanned]
    # Damping stops a poorly determined parameter from making huge moves.
    damped = of_others[:, ~is_scanned] + 0.1 * np.eye(len(of_others))
    direction[~is_scanned] = -np.linalg.solve(damped, of_others @ direction)
    error = max(direction @ quadratic.curvature @ direction, 1e-12) ** -0.5
    moves = offsets * min(error, math.log(_SCAN_FACTOR) / offsets.max())
    scores = [objective.score(quadratic.moved(x * direction), derivatives=False) for x in moves]
    return direction, error, moves, scores
