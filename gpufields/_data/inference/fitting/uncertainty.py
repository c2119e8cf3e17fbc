"""What the data say of the numbers at an optimum: their standard errors, and which not to trust."""

import math
from typing import NamedTuple

import numpy as np

from ...._errors import ConvergenceError
from .free_parameters import Unknown, Unknowns
from .objective import Score
from .terms import as_model

#: A number whose step to a bound is shorter than this lies on it.
_ON_BOUND = 1e-9
#: An eigenvalue of the scaled curvature below this is round-off, and so is a curvature below the second.
_DEPENDENT, _FLAT = 1e-9, 1e-14
#: With a larger standard error than this a turn, in radians, is hardly known. So is any other number's size.
_LOOSE_TURN, _LOOSE = 0.5, 1.0
#: The search fell short if one more step promises to lower the loss by this much.
_UNSETTLED = 0.5


class Verdict(NamedTuple):
    standard_errors: dict[str, float]
    remarks: list[str]


def verdict(unknowns: Unknowns, score: Score, of_gradient: np.ndarray, added: np.ndarray) -> Verdict:
    """`of_gradient` is the gradient's covariance matrix. For a likelihood that is the curvature again.
    `added` is any further covariance of the steps.

    A parameter on a bound has no standard error. It is not known either, so those of the others allow for it.
    """
    is_inside = abs(unknowns.bounds).min(axis=0) > _ON_BOUND
    gradient = score.gradient[is_inside]
    if np.sum(gradient**2 / np.maximum(score.curvature.diagonal()[is_inside], 1)) / 2 > _UNSETTLED:
        raise ConvergenceError(
            f"the fit did not converge, and stopped at {as_model(unknowns.terms)}. That happens where a "
            "smooth model makes the data's covariance matrix singular: give an error_variance, or take a "
            "rougher model"
        )
    inverse, is_lost = _inverse(score.curvature)
    errors = np.where(is_lost, math.inf, np.sqrt(abs((inverse @ of_gradient @ inverse + added).diagonal())))
    errors = np.where(is_inside, errors * [unknown.slope(0) for unknown in unknowns], np.nan)

    remarks, loose = [], []
    for unknown, error, inside_bounds in zip(unknowns, errors, is_inside):
        if not inside_bounds:
            remarks.append(f"{unknowns.name(unknown)} ran to {_bound(unknown)}")
        elif error > (_LOOSE_TURN if unknown.kind == "angle" else _LOOSE * unknown.value):
            loose.append(unknowns.name(unknown))
    if loose:
        remarks.append(f"the data cannot determine {', '.join(loose)}: other values fit about as well")
    return Verdict(
        {unknowns.name(unknown): float(error) for unknown, error in zip(unknowns, errors)}, remarks
    )


def shows_no_sill(unknown: Unknown) -> bool:
    """Whether it is a length on its upper bound. The data then determine neither a variance nor a mean."""
    return unknown.kind == "length" and unknown.step_to(unknown.high) <= _ON_BOUND


def _inverse(curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A pseudo-inverse, and which numbers have a part in what it leaves out."""
    sizes = np.sqrt(np.where(curvature.diagonal() > _FLAT, curvature.diagonal(), math.inf))
    values, vectors = np.linalg.eigh(curvature / np.outer(sizes, sizes))
    is_known = values > _DEPENDENT
    kept = vectors[:, is_known] / sizes[:, None]
    return kept / values[is_known] @ kept.T, (vectors[:, ~is_known] ** 2).sum(axis=1) > 1e-4


def _bound(unknown: Unknown) -> str:
    is_low = -unknown.step_to(unknown.low) < unknown.step_to(unknown.high)
    text = f"its lower bound, {unknown.low:.3g}" if is_low else f"its upper bound, {unknown.high:.3g}"
    if unknown.kind == "variance":
        return f"{text}: the data have no need of that term"
    if unknown.kind == "length" and is_low:
        return f"{text}: the data are too far apart to show it"
    if unknown.kind == "length":
        return f"{text}: the data show no sill, and may have a trend that a drift would take"
    return text
