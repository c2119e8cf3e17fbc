"""Fisher's scoring within a trust region and bounds. Each step is a bounded least-squares problem.

SciPy's own trust regions keep to the inside of their bounds, and so crawl along a valley that touches one.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.optimize

from .objective import Score

_MOST_STEPS = 100
#: The half-width of the trust region at first, and the least that is worth a step.
_FIRST_RADIUS, _LEAST_RADIUS = 1.0, 1e-8
#: This curvature is added, so that a number which has no effect stays where it is.
_DAMPING = 1e-8


def descend(
    score_at: Callable[[np.ndarray], Score], bounds: np.ndarray, tolerance: float
) -> tuple[np.ndarray, Score]:
    """From 0 to where the next step promises less than the tolerance."""
    here, radius = np.zeros(bounds.shape[1]), _FIRST_RADIUS
    score = score_at(here)
    curvature = score.curvature
    for _ in range(_MOST_STEPS if len(here) and math.isfinite(score.loss) else 0):
        move = _best_move(score.gradient, curvature, np.clip(bounds - here, -radius, radius))
        promised = -move @ (score.gradient + curvature @ move / 2)
        if promised < tolerance or radius < _LEAST_RADIUS:
            break
        there = np.clip(here + move, *bounds)
        tried = score_at(there)
        kept = (score.loss - tried.loss) / promised
        if kept > 0:
            curvature = _corrected(tried.curvature, move, tried.gradient - score.gradient)
            here, score = there, tried
        if kept < 0.25:
            radius = abs(move).max() / 3
        elif kept > 0.75:
            radius = max(radius, 2 * abs(move).max())
    return here, score


def _best_move(gradient: np.ndarray, curvature: np.ndarray, box: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(curvature)
    roots = np.sqrt(abs(values) + _DAMPING)
    solved = scipy.optimize.lsq_linear((vectors * roots).T, -gradient @ vectors / roots, box, method="bvls")
    return np.asarray(solved.x)


def _corrected(information: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The information is the curvature only on average, so a short move gives it one BFGS update."""
    expected = information @ move
    if not (move @ change > 0 and 0 < move @ expected < 1):
        return information
    return (
        information
        + np.outer(change, change) / (move @ change)
        - np.outer(expected, expected) / (move @ expected)
    )
