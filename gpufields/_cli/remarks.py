"""Signs that the model is not that of the data. Each would give a map, but a useless one."""

import math
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._geometry.grid import Grid
from .._geometry.irregular import in_space, positions_of, usual_spacing
from .._models.base import Model, terms_of
from .._models.terms import RadialTerm
from .._samplers.sampler import Sampler

#: The data's average is unlikely to be this many of the model's standard deviations from the mean.
_FAR_FROM_MEAN = 3
#: Normal scores have variance 1, so a model for them should be within this of it.
_FAR_FROM_ONE = 0.2
#: The data's spread over the model's. A few data can be close by chance, so the lower bound is wider.
_LEAST_SPREAD, _MOST_SPREAD, _FEWEST_FOR_LEAST = 1e-2, 10, 5
#: A correlation below this is as good as none.
_UNCORRELATED = 0.05
#: The default length of 1 is taken for an oversight if the data span this many.
_MANY_LENGTHS = 50
#: So many pairs of data tell their spread well enough.
_MOST_PAIRS = 10**5


def note(text: str) -> None:
    print(f"gpufields: {text}", file=sys.stderr)


def remark_on_degrees(args: Namespace, crs: Any) -> None:
    if crs and args.sphere and not crs.is_geographic:
        raise ValueError(
            f"--sphere needs longitudes and latitudes, but {crs.name} is projected: leave it out"
        )
    if crs and crs.is_geographic and not args.sphere:
        note(
            "the coordinates are degrees, which are taken as plane: lengths are in degrees too. For true "
            "distances, and lengths in km, give --sphere"
        )


def on_model(args: Namespace, sampler: Sampler, points: np.ndarray, values: np.ndarray) -> Iterator[str]:
    """`values` are those that the sampler is conditioned on."""
    if sampler.variables:
        return
    variance = sampler.report.variance
    domain, points = sampler.grid, in_space(points, args.sphere)
    spacing = (
        domain.spacing
        if isinstance(domain, Grid)
        else [usual_spacing(positions_of(domain))] * points.shape[1]
    )
    yield from _on_length(sampler.model, spacing, points)
    if not args.normal_scores:
        yield from _on_spread(sampler.model, points, values, args.error_variance or 0.0)
    if not isinstance(variance, float):
        return
    if args.normal_scores and abs(variance - 1) > _FAR_FROM_ONE:
        yield f"normal scores have variance 1, but the model has {variance:g}"
    is_mean_used = args.mean is not None and not args.unknown_mean
    if is_mean_used and abs(values.mean() - args.mean) > _FAR_FROM_MEAN * math.sqrt(variance):
        yield f"the data average {values.mean():g}, but --mean is {args.mean:g}: leave it out to estimate it"


def _on_length(model: Model, spacing: Sequence[float], points: np.ndarray) -> Iterator[str]:
    terms = [term for term in terms_of(model, len(spacing)) if isinstance(term, RadialTerm)]
    if not terms or not all(term.stationary for term in terms):
        return
    steps = list(np.diag(spacing))
    dies_within_a_cell = all(
        abs(term.covariance(steps)).max() <= _UNCORRELATED * term.weight for term in terms
    )
    lengths, span = [length for term in terms for length in term.lengths], np.ptp(points, axis=0).max()
    if dies_within_a_cell or (set(lengths) == {1} and span > _MANY_LENGTHS):
        yield (
            f"the model's length is {max(lengths):g}, but cells are {min(spacing):g} wide and the data "
            f"span {span:g}, so the map is flat between them: give --length, in the units of the coordinates"
        )


def _on_spread(model: Model, points: np.ndarray, values: np.ndarray, error_variance: float) -> Iterator[str]:
    """Compare data and model over scattered pairs of rows, which needs no variance."""
    if len(values) < 2:
        return
    order = np.random.default_rng(0).permutation(len(values))[:_MOST_PAIRS]
    found = np.mean(np.diff(values[order]) ** 2) / 2
    expected = model.variogram(np.diff(points[order], axis=0)).mean() + error_variance
    is_low = len(values) >= _FEWEST_FOR_LEAST and found < _LEAST_SPREAD * expected
    if is_low or found > _MOST_SPREAD * expected:
        yield (
            f"the data have a variance of about {found:.3g}, but the model gives them {expected:.3g}: give "
            "--variance, in the squared units of the values"
        )
