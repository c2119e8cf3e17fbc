"""Remarks on a model whose stated parameters seem to be in other units than the data."""

import math
import sys
from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from .. import Model, Sampler
from .._models.base import terms_of
from .._models.terms import RadialTerm

#: A stated mean is remarked on if the data's average is this many standard deviations from it.
_MAX_MEAN_DEVIATIONS = 3
#: Normal scores have variance 1, so a model for them should be within this distance of 1.
_MAX_SCORE_VARIANCE_ERROR = 0.2
#: The bounds on the data's variance over the model's. Data can be close by chance, so the lower one is wider.
_MIN_VARIANCE_RATIO = 1e-2
_MAX_VARIANCE_RATIO = 10
#: The lower bound applies only from this many data on.
_MIN_DATA = 5
#: A correlation below this counts as none.
_MIN_CORRELATION = 0.05
#: The data's variance is estimated from at most this many pairs.
_MAX_PAIRS = 10**5


def note(text: str) -> None:
    print(f"gpufields: {text}", file=sys.stderr)


def on_model(args: Namespace, sampler: Sampler, points: np.ndarray, values: np.ndarray) -> Iterator[str]:
    """`values` are those that the sampler is conditioned on."""
    variance, points, locator = sampler.report.variance, sampler.grid.cartesian(points), sampler.grid.locator
    yield from _on_length(sampler.model, np.multiply(locator.cell_size, locator.resolution), points)
    if not args.normal_scores:
        yield from _on_spread(sampler.model, points, values, args.error_variance or 0.0)
    if not isinstance(variance, float):
        return
    if args.normal_scores and abs(variance - 1) > _MAX_SCORE_VARIANCE_ERROR:
        yield f"normal scores have variance 1, but the model has {variance:g}"
    is_mean_used = args.mean is not None and not args.unknown_mean
    if is_mean_used and abs(values.mean() - args.mean) > _MAX_MEAN_DEVIATIONS * math.sqrt(variance):
        yield f"the data average {values.mean():g}, but --mean is {args.mean:g}: leave it out to estimate it"


def _on_length(model: Model, spacing: np.ndarray, points: np.ndarray) -> Iterator[str]:
    terms = [term for term in terms_of(model, len(spacing)) if isinstance(term, RadialTerm)]
    if not terms or not all(term.stationary for term in terms):
        return
    steps = list(np.diag(spacing))
    dies_within_a_cell = all(
        abs(term.covariance(steps)).max() <= _MIN_CORRELATION * term.weight for term in terms
    )
    lengths, span = [length for term in terms for length in term.lengths], np.ptp(points, axis=0).max()
    if dies_within_a_cell:
        yield (
            f"the model's length is {max(lengths):g}, but cells are {min(spacing):g} wide and the data "
            f"span {span:g}, so the map is flat between them: give --length, in the units of the coordinates"
        )


def _on_spread(model: Model, points: np.ndarray, values: np.ndarray, error_variance: float) -> Iterator[str]:
    """Compare data and model over scattered pairs of rows, which needs no variance."""
    if len(values) < 2:
        return
    order = np.random.default_rng(0).permutation(len(values))[:_MAX_PAIRS]
    found = np.mean(np.diff(values[order]) ** 2) / 2
    expected = model.variogram(np.diff(points[order], axis=0)).mean() + error_variance
    is_low = len(values) >= _MIN_DATA and found < _MIN_VARIANCE_RATIO * expected
    if is_low or found > _MAX_VARIANCE_RATIO * expected:
        yield (
            f"the data have a variance of about {found:.3g}, but the model gives them {expected:.3g}: give "
            "--variance, in the squared units of the values"
        )
