"""Starting points for a fit: the user's own values, and others that cover all the scales in the data."""

import math
from collections.abc import Iterator

import numpy as np

from ...._models.base import weight_keyword
from ...._models.hole import HoleEffect
from .parameters import Parameters
from .terms import axes_of, lengths_of

#: The number of random starting points per length parameter of the model.
_STARTS_PER_LENGTH = 12
#: The maximum number of wavenumbers that are tried for an oscillating term.
_MAX_WAVENUMBERS = 400
#: The starting values of each shape parameter. Those of `nu` have closed forms, which are quick to evaluate.
_STARTING_SHAPES = {"alpha": (1.0, 1.6), "beta": (0.5, 2.0), "hurst": (0.3, 0.7), "nu": (0.5, 1.5, 2.5)}
#: A term's share of the variance is drawn log-uniformly between this and 1, before the shares are normalised.
_MIN_SHARE = 0.2
#: The lower limit of that share for a term without a length, such as a nugget.
_MIN_NUGGET_SHARE = 0.003
#: Each length of an anisotropic term is randomly stretched or shrunk by up to this factor.
_STRETCH = 3


def starts(given: Parameters) -> Iterator[Parameters]:
    """Yield the user's values, then a Latin hypercube of lengths from the data's spacing to its diameter.

    Lengths are spaced logarithmically, except that an oscillating term gets equally spaced wavenumbers. As in
    a periodogram, the peak of its likelihood is only about `2π / diameter` wide.
    """
    yield given
    given = given.unrotated()
    generator, n_lengths = np.random.default_rng(0), max(sum(len(lengths_of(x)) for x in given.terms), 1)
    spacings, extents = map(np.array, zip(*map(given.spacing_and_extent, given.terms)))
    diameters = np.linalg.norm(extents, axis=1)
    is_wave = np.array([isinstance(term, HoleEffect) and "length" in given.free for term in given.terms])
    n_waves = min(math.ceil((2 * diameters / spacings * is_wave).max()), _MAX_WAVENUMBERS)
    # Each wavenumber gets one start, and three more per further length of the model.
    count = _STARTS_PER_LENGTH * n_lengths + n_waves * (3 * n_lengths - 2)
    ranks = np.array([generator.permutation(count) for _ in given.terms]).T
    min_shares = [_MIN_SHARE if len(lengths_of(term)) else _MIN_NUGGET_SHARE for term in given.terms]
    for fractions in (ranks + 0.5) / count:
        sizes = np.where(is_wave, 1 / (2 * math.pi * fractions), (diameters / spacings) ** fractions)
        start = _varied(given, spacings * sizes, generator)
        yield _with_shares(start, np.power(min_shares, generator.random(len(given.terms))))


def _varied(given: Parameters, sizes: np.ndarray, generator: np.random.Generator) -> Parameters:
    """A start whose terms have lengths of about `sizes`, and random shapes and anisotropies."""
    values = given.values.copy()
    for index, (term, size) in enumerate(zip(given.terms, sizes)):
        lengths, follows_box = lengths_of(term), False
        finite, proportions = np.flatnonzero(np.isfinite(lengths)), np.ones(len(lengths))
        if len(finite) > 1:
            # Some starts follow the data's bounding box, which may reflect the axes' units, or layers.
            follows_box, sides = generator.random() < 0.4, abs(given.data.extent @ axes_of(term))[finite]
            proportions = _STRETCH ** generator.uniform(-1, 1, len(lengths))
            if follows_box and sides.all():
                proportions[finite] *= sides / sides.max()
        if weight_keyword(term) == "scale":  # a power law's first length is not fitted
            size = lengths[finite[0]] / proportions[finite[0]]
        for k, each in enumerate(given.members):
            if each.term == index and each.kind == "length":
                values[k] = size * proportions[each.axes]
            elif each.term == index and each.kind == "angle" and not follows_box:
                values[k] = generator.uniform(-math.pi / 2, math.pi / 2)
            elif each.term == index and each.kind in _STARTING_SHAPES:
                values[k] = generator.choice(_STARTING_SHAPES[each.kind])
    return given.at(np.clip(values, given.low, given.high))


def _with_shares(start: Parameters, shares: np.ndarray) -> Parameters:
    """The start with free variances that add up to the data's, in the proportions of the terms' `shares`."""
    data, is_variance = start.data, np.isin(start.kinds, ("variance", "matrix"))
    values = np.where(is_variance, shares[[each.term for each in start.members]], start.values)
    # Each structure takes the share of its first term, as a fraction of its variogram across the data.
    weights = shares[np.unique(start.structure_of, return_index=True)[1]]
    variograms = [start.structure(k, values).variogram(data.extent / 2) or 1 for k in range(len(weights))]
    weights = weights / weights.sum() / variograms
    for k in np.flatnonzero(is_variance & start.is_absolute):
        each, (i, j) = start.members[k], start.members[k].axes
        own = values[k] if each.kind == "variance" else i == j  # the variables start uncorrelated
        values[k] = own * weights[start.structure_of[each.term]] * data.variances[i]
    return start.at(values)
