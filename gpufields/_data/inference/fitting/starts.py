"""Models from which a search may start: the user's hints, and others that span what the data could show."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from ...._models.base import has_several_lengths
from .measurements import Measurements
from .terms import (
    SHAPES,
    BuiltIn,
    Summands,
    axes_of,
    lengths_of,
    weight_keyword,
    with_axes,
    with_lengths,
    with_weight,
)

_TRIES_A_LENGTH = 12
_MAX_WAVENUMBERS = 400
#: The closed forms of the Matérn model need no table.
_USUAL_SHAPES = {"nu": (0.5, 1.5, 2.5), "alpha": (1.0, 1.6), "beta": (0.5, 2.0), "hurst": (0.3, 0.7)}
#: A term's share of the variance is at least this, before the shares are made to sum to 1.
_LEAST_SHARE, _LEAST_NUGGET = 0.2, 0.003
#: Each of several lengths is stretched or shrunk by up to this factor.
_STRETCH = 3


def starts(given: Summands, free: frozenset[str], measurements: Measurements) -> Iterator[Summands]:
    yield given
    generator = np.random.default_rng(0)
    count = _TRIES_A_LENGTH * max(sum(len(lengths_of(term)) for term in given), 1)
    # A Latin hypercube: each term's size runs through the whole range.
    ranks = np.array([generator.permutation(count) for _ in given]).T
    for sizes in measurements.spacing * (measurements.diameter / measurements.spacing) ** (
        (ranks + 0.5) / count
    ):
        terms = [_varied(term, free, measurements, size, generator) for term, size in zip(given, sizes)]
        least = [_LEAST_SHARE if len(lengths_of(term)) else _LEAST_NUGGET for term in terms]
        yield _with_shares(terms, np.power(least, generator.random(len(terms))), free, measurements)


def wave_starts(
    best: Summands, index: int, free: frozenset[str], measurements: Measurements
) -> Iterator[Summands]:
    """Starts for the oscillating term `index`, at evenly spaced wavenumbers up to one wave per data spacing.

    As in a periodogram, the likelihood has a peak about `2 pi / diameter` wide, which other starts miss.
    """
    count = min(math.ceil(2 * measurements.diameter / measurements.spacing), _MAX_WAVENUMBERS)
    lengths, terms, generator = lengths_of(best[index]), list(best), np.random.default_rng(0)
    for wavenumber in np.arange(1, count + 1) * (2 * math.pi / measurements.spacing / count):
        terms[index] = with_lengths(best[index], np.where(np.isinf(lengths), math.inf, 1 / wavenumber))
        yield _with_shares(terms, np.ones(len(terms)), free, measurements)
        # Other lengths in `best` may have made up for a missing wave, so they are varied too.
        for _ in range(3 * (sum(len(lengths_of(term)) for term in best) - 1)):
            sizes = measurements.spacing * (measurements.diameter / measurements.spacing) ** generator.random(
                len(best)
            )
            sizes[index] = 1 / wavenumber
            varied = [_varied(term, free, measurements, size, generator) for term, size in zip(best, sizes)]
            yield _with_shares(varied, np.ones(len(terms)), free, measurements)


def _with_shares(
    terms: list[BuiltIn], shares: np.ndarray, free: frozenset[str], measurements: Measurements
) -> Summands:
    """If the variances are free, they divide the data's in these proportions."""
    if "variance" not in free:
        return tuple(terms)
    weights = measurements.variance * shares / shares.sum()
    return tuple(_with_variance(term, weight, measurements) for term, weight in zip(terms, weights))


def _varied(
    term: BuiltIn,
    free: frozenset[str],
    measurements: Measurements,
    size: float,
    generator: np.random.Generator,
) -> BuiltIn:
    for keyword in sorted(free & SHAPES.keys()):
        if hasattr(term, keyword):
            term = dataclasses.replace(term, **{keyword: generator.choice(_USUAL_SHAPES[keyword])})
    lengths = lengths_of(term)
    proportions = np.ones(len(lengths))
    if has_several_lengths(term):
        # The data's box may tell the units of the axes, or that the field is layered.
        follows_box = generator.random() < 0.4
        if "angle" in free:
            turned, _ = np.linalg.qr(generator.normal(size=(len(lengths),) * 2))
            term = with_axes(term, np.eye(len(lengths)) if follows_box else turned)
        proportions = _STRETCH ** generator.uniform(-1, 1, len(lengths))
        if follows_box and (sides := abs(measurements.extent @ axes_of(term))).all():
            proportions *= sides / sides.max()
    if "length" not in free or not len(lengths):
        return term
    if weight_keyword(term) == "scale":  # its first length stays
        first = np.isfinite(lengths).argmax()
        size = lengths[first] / proportions[first]
    return with_lengths(term, np.where(np.isinf(lengths), math.inf, size * proportions))


def _with_variance(term: BuiltIn, variance: float, measurements: Measurements) -> BuiltIn:
    if weight_keyword(term) == "scale":
        variance /= float(with_weight(term, 1).variogram(measurements.extent / 2))
    return with_weight(term, variance)
