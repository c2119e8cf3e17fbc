"""Transforms between the data's units and the Gaussian field, and the maps of a posterior in those units."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from .. import ConditionalSampler, to_numpy, transforms
from .._data.conditioning.normal_scores import scores_at
from .._errors import OutOfReachError
from .remarks import note

#: The number of draws that estimate a variance that cannot be had exactly.
_ESTIMATE_DRAWS = 32
#: A cell counts as known if its standard deviation is below this fraction of the variable's spread.
_MAX_KNOWN_DEVIATION = 1e-6
#: The mean in a known cell may differ from the datum by this fraction of the spread.
_MAX_RESIDUAL = {"float32": 3e-4, "float64": 1e-7}


class Transform(NamedTuple):
    """An increasing function from the Gaussian field to the data's units. The default is the identity."""

    #: What the files record of it.
    attributes: Mapping[str, str] = {}
    back: Callable[[np.ndarray], np.ndarray] = np.asarray
    #: Gives the Gaussian values beyond which `back` exceeds some thresholds.
    forward: Callable[[np.ndarray], np.ndarray] = np.asarray
    #: Gives the mean and variance of `back`, from those of the Gaussian field.
    moments: Callable[..., tuple[np.ndarray, np.ndarray]] = lambda mean, variance: (mean, variance)


def _exp(x: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        values = np.exp(x)
    if np.isinf(values).any():
        raise ValueError(f"--log overflows {x.dtype}: the model and --mean must be those of the logarithm")
    return values


EXPONENTIAL = Transform(
    {"transforms": "exp"},
    _exp,
    lambda x: np.log(x, out=np.full(len(x), -np.inf), where=x > 0),
    lambda mean, variance: (_exp(mean + variance / 2), _exp(2 * (mean + variance)) * -np.expm1(-variance)),
)


def inverse_of(scores: transforms.NormalScores) -> Transform:
    def forward(thresholds: np.ndarray) -> np.ndarray:
        gaussian, (low, high) = scores_at(scores, thresholds), scores.tails
        if np.isinf(gaussian).any():
            raise ValueError(
                f"--probability-map {thresholds[np.isinf(gaussian)][0]:g} is not within the data's range, "
                f"{low:g} to {high:g}, beyond which --normal-scores has no distribution: use --log, or "
                "give tails to gpufields.transforms.normal_scores in Python"
            )
        return gaussian

    return Transform({"transforms": "inverse of normal scores"}, scores.inverse, forward, scores.moments)


def maps_of(
    posterior: ConditionalSampler, transform: Transform, wanted: Mapping[str, Sequence[float]]
) -> Iterator[tuple[str, np.ndarray, dict[str, Any]]]:
    """The name, values and further attributes of each wanted map.

    `wanted` has the levels of "quantile" and "probability" (of exceeding them), and none for "mean" and
    "variance". All four follow from the Gaussian mean and variance.
    """
    mean, wanted = to_numpy(posterior.mean).astype(float), dict(wanted)
    if "mean" in wanted and not transform.attributes:
        del wanted["mean"]
        yield "mean", mean, {}
    if not wanted:
        return
    variance, attributes = _variance(posterior)
    if wanted.keys() & {"mean", "variance"}:
        moments = zip(("mean", "variance"), transform.moments(mean, variance))
        yield from ((name, values, attributes) for name, values in moments if name in wanted)
    axes, per_level = tuple(range(-posterior.grid.ndim, 0)), (-1, *[1] * mean.ndim)
    spread = np.sqrt(variance.max(axes, keepdims=True)) + np.ptp(mean, axes, keepdims=True)
    deviation = np.where(variance > (_MAX_KNOWN_DEVIATION * spread) ** 2, np.sqrt(variance), 0)
    if levels := wanted.get("quantile"):
        yield "quantile", transform.back(mean + ndtri(levels).reshape(per_level) * deviation), attributes
    if levels := wanted.get("probability"):
        excess, dtype = mean - transform.forward(np.array(levels)).reshape(per_level), posterior.dtype
        round_off = _MAX_RESIDUAL[dtype.name] * spread + 8 * np.finfo(dtype).eps * abs(mean)
        unless_known = ndtr(excess / np.where(deviation, deviation, 1))
        yield "probability", np.where(deviation, unless_known, excess > round_off), attributes


def _variance(posterior: ConditionalSampler) -> tuple[np.ndarray, dict[str, Any]]:
    """The conditional variance, and an attribute that says so if it is only an estimate."""
    try:
        return to_numpy(posterior.variance).astype(float), {}
    except OutOfReachError:
        variance, errors = map(to_numpy, posterior.estimate_variance(seed=0, count=_ESTIMATE_DRAWS))
    shares = errors[variance > 0] / variance[variance > 0]
    text = (
        f"estimated from {_ESTIMATE_DRAWS} draws, with a standard error of {np.median(shares):.1%} in "
        f"the median cell and below {np.quantile(shares, 0.99):.1%} in 99 of 100"
    )
    note(f"with so many data the variance is {text}")
    return variance.astype(float), {"conditional_variance": text}
