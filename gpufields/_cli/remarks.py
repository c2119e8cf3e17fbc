"""Warnings that a model's length, variance or mean does not suit the data, usually because of wrong units."""

import math
import sys
from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from .. import Model, Sampler
from .._models.base import terms_of
from .._models.terms import RadialTerm

#: The largest distance between --mean and the data's average, in the model's standard deviations.
_MAX_MEAN_DEVIATIONS = 3
#: The largest difference between 1, the variance of normal scores, and the variance of their model.
_MAX_SCORE_VARIANCE_ERROR = 0.2
#: The accepted range of the data's variance divided by the model's. The lower limit is further from 1, since
#: a few values can be similar by chance.
_MIN_VARIANCE_RATIO = 1e-2
_MAX_VARIANCE_RATIO = 10
#: The number of data needed before `_MIN_VARIANCE_RATIO` applies.
_MIN_DATA_FOR_LOW_RATIO = 5
#: Neighbouring cells count as uncorrelated if their correlation is at most this value.
_MIN_CORRELATION = 0.05
#: The largest number of pairs of data used to estimate their variance.
_MAX_PAIRS = 10**5


def note(text: str) -> None:
    """Print a message on standard error."""
    print(f"gpufields: {text}", file=sys.stderr)


def model_warnings(
    args: Namespace, sampler: Sampler, points: np.ndarray, values: np.ndarray
) -> Iterator[str]:
    """Yield a warning for each mismatch with the data. `values` are those after any transform."""
    variance, points, locator = sampler.report.variance, sampler.grid.cartesian(points), sampler.grid.locator
    yield from _length_warnings(sampler.model, np.multiply(locator.cell_size, locator.resolution), points)
    if not args.normal_scores:
        yield from _variance_warnings(sampler.model, points, values, args.error_variance or 0.0)
    if not isinstance(variance, float):
        return
    if args.normal_scores and abs(variance - 1) > _MAX_SCORE_VARIANCE_ERROR:
        yield f"normal scores have variance 1, but the model has {variance:g}"
    is_mean_used = args.mean is not None and not args.unknown_mean
    if is_mean_used and abs(values.mean() - args.mean) > _MAX_MEAN_DEVIATIONS * math.sqrt(variance):
        yield f"the data average {values.mean():g}, but --mean is {args.mean:g}: leave it out to estimate it"


def _length_warnings(model: Model, spacing: np.ndarray, points: np.ndarray) -> Iterator[str]:
    """Warn if every term of the covariance decays within one cell, so that kriging cannot interpolate."""
    terms = [term for term in terms_of(model, len(spacing)) if isinstance(term, RadialTerm)]
    if not terms or not all(term.stationary for term in terms):
        return
    steps = list(np.diag(spacing))
    decays_within_a_cell = all(
        abs(term.covariance(steps)).max() <= _MIN_CORRELATION * term.weight for term in terms
    )
    lengths, span = [length for term in terms for length in term.lengths], np.ptp(points, axis=0).max()
    if decays_within_a_cell:
        yield (
            f"the model's length is {max(lengths):g}, but cells are {min(spacing):g} wide and the data "
            f"span {span:g}, so the map is flat between them: give --length, in the units of the coordinates"
        )


def _variance_warnings(
    model: Model, points: np.ndarray, values: np.ndarray, error_variance: float
) -> Iterator[str]:
    """Warn if the semivariance of random pairs of data is far from the model's at the same lags.

    Semivariances are compared because a non-stationary model has no single variance.
    """
    if len(values) < 2:
        return
    order = np.random.default_rng(0).permutation(len(values))[:_MAX_PAIRS]
    observed = np.mean(np.diff(values[order]) ** 2) / 2
    expected = model.variogram(np.diff(points[order], axis=0)).mean() + error_variance
    is_low = len(values) >= _MIN_DATA_FOR_LOW_RATIO and observed < _MIN_VARIANCE_RATIO * expected
    if is_low or observed > _MAX_VARIANCE_RATIO * expected:
        yield (
            f"the data have a variance of about {observed:.3g}, but the model gives them {expected:.3g}: "
            "give --variance, in the squared units of the values"
        )
