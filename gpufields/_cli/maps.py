"""Maps of the conditional mean, variance, quantiles and exceedance probabilities, in the data's units.

With --log or --normal-scores the data are g(Z), for a Gaussian field Z and an increasing function g. If Z has
conditional mean m and standard deviation s at a cell, the p-quantile there is g(m + s Φ⁻¹(p)), and the
probability of exceeding t is Φ((m - g⁻¹(t)) / s).
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from .. import ConditionalSampler, to_numpy, transforms
from .._data.conditioning.normal_scores import scores_at
from .._errors import OutOfReachError
from .remarks import note

#: The number of conditional draws that estimate the variance when the exact computation is too slow.
_ESTIMATE_DRAWS = 32
#: A cell counts as known exactly, as at a datum, if its standard deviation is below this fraction of the
#: spread. The spread is the largest standard deviation plus the range of the conditional mean.
_MAX_KNOWN_STD = 1e-6
#: The error allowed in the mean of a known cell, as a fraction of the spread, by dtype. With this margin, a
#: datum that equals a threshold does not count as exceeding it.
_MAX_RESIDUAL = {"float32": 3e-4, "float64": 1e-7}


class Transform(NamedTuple):
    """An increasing function g from the Gaussian field to the data's units. The default is the identity."""

    #: The attributes that record the transform in output files. Empty for the identity.
    attributes: Mapping[str, str] = {}
    #: The function g.
    to_data_units: Callable[[np.ndarray], np.ndarray] = np.asarray
    #: The inverse of g, for thresholds: g(z) > t exactly when z > to_gaussian(t).
    to_gaussian: Callable[[np.ndarray], np.ndarray] = np.asarray
    #: Maps the mean and variance of a Gaussian variable Z to those of g(Z).
    moments: Callable[..., tuple[np.ndarray, np.ndarray]] = lambda mean, variance: (mean, variance)


def _checked_exp(x: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        values = np.exp(x)
    if np.isinf(values).any():
        raise ValueError(f"--log overflows {x.dtype}: the model and --mean must be those of the logarithm")
    return values


#: The transform of --log: g = exp, with the moments of the lognormal distribution.
EXPONENTIAL = Transform(
    {"transforms": "exp"},
    _checked_exp,
    lambda x: np.log(x, out=np.full(len(x), -np.inf), where=x > 0),
    lambda mean, variance: (
        _checked_exp(mean + variance / 2),
        _checked_exp(2 * (mean + variance)) * -np.expm1(-variance),
    ),
)


def normal_score_transform(scores: transforms.NormalScores) -> Transform:
    """The transform of --normal-scores, in which g maps scores back to the data's distribution."""

    def to_gaussian(thresholds: np.ndarray) -> np.ndarray:
        gaussian, (low, high) = scores_at(scores, thresholds), scores.tails
        if np.isinf(gaussian).any():
            raise ValueError(
                f"--probability-map {thresholds[np.isinf(gaussian)][0]:g} is not within the data's range, "
                f"{low:g} to {high:g}, beyond which --normal-scores has no distribution: use --log, or "
                "give tails to gpufields.transforms.normal_scores in Python"
            )
        return gaussian

    return Transform({"transforms": "inverse of normal scores"}, scores.inverse, to_gaussian, scores.moments)


def posterior_maps(
    posterior: ConditionalSampler, transform: Transform, wanted: Mapping[str, Sequence[float]]
) -> Iterator[tuple[str, np.ndarray, dict[str, Any]]]:
    """Yield the name, values and extra file attributes of each requested map.

    `wanted` maps "quantile" to probabilities, "probability" to thresholds, and "mean" and "variance" to empty
    lists. The first two kinds of map have a leading axis with one entry per probability or threshold.
    """
    mean, wanted = to_numpy(posterior.mean).astype(float), dict(wanted)
    if "mean" in wanted and not transform.attributes:  # without a transform, the mean needs no variance
        del wanted["mean"]
        yield "mean", mean, {}
    if not wanted:
        return
    variance, attributes = _conditional_variance(posterior)
    if wanted.keys() & {"mean", "variance"}:
        moments = zip(("mean", "variance"), transform.moments(mean, variance))
        yield from ((name, values, attributes) for name, values in moments if name in wanted)
    axes, per_level = tuple(range(-posterior.grid.ndim, 0)), (-1, *[1] * mean.ndim)
    spread = np.sqrt(variance.max(axes, keepdims=True)) + np.ptp(mean, axes, keepdims=True)
    std = np.where(variance > (_MAX_KNOWN_STD * spread) ** 2, np.sqrt(variance), 0)
    if levels := wanted.get("quantile"):
        yield "quantile", transform.to_data_units(mean + ndtri(levels).reshape(per_level) * std), attributes
    if levels := wanted.get("probability"):
        excess, dtype = mean - transform.to_gaussian(np.array(levels)).reshape(per_level), posterior.dtype
        round_off = _MAX_RESIDUAL[dtype.name] * spread + 8 * np.finfo(dtype).eps * abs(mean)
        probability = ndtr(excess / np.where(std, std, 1))
        yield "probability", np.where(std, probability, excess > round_off), attributes


def _conditional_variance(posterior: ConditionalSampler) -> tuple[np.ndarray, dict[str, Any]]:
    """The conditional variance, and file attributes that state its accuracy if it had to be estimated."""
    try:
        return to_numpy(posterior.variance).astype(float), {}
    except OutOfReachError:
        variance, errors = map(to_numpy, posterior.estimate_variance(seed=0, count=_ESTIMATE_DRAWS))
    relative_errors = errors[variance > 0] / variance[variance > 0]
    text = (
        f"estimated from {_ESTIMATE_DRAWS} draws, with a standard error of {np.median(relative_errors):.1%} "
        f"in the median cell and below {np.quantile(relative_errors, 0.99):.1%} in 99 of 100"
    )
    note(f"the variance is {text}, because the exact one would take too long")
    return variance.astype(float), {"conditional_variance": text}
