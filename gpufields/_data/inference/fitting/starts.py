"""Starting points for a fit: the user's own values, and others that cover all the scales in the data."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from ...._models.base import weight_keyword
from .parameters import Parameters
from .terms import BuiltIn, axes_of, has_variance, lengths_of, with_axes, with_lengths, with_weight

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
    """Yield the user's values, then a Latin hypercube of lengths from the data's spacing to its diameter."""
    yield given
    generator = np.random.default_rng(0)
    count = _STARTS_PER_LENGTH * max(sum(len(lengths_of(term)) for term in given.terms), 1)
    ranks = np.array([generator.permutation(count) for _ in given.terms]).T
    min_shares = [_MIN_SHARE if len(lengths_of(term)) else _MIN_NUGGET_SHARE for term in given.terms]
    for sizes in _sizes(given, (ranks + 0.5) / count):
        terms = [_varied(term, size, given, generator) for term, size in zip(given.terms, sizes)]
        yield _with_shares(terms, np.power(min_shares, generator.random(len(terms))), given)


def wave_starts(best: Parameters, index: int) -> Iterator[Parameters]:
    """Yield starts for the oscillating term `index`, at equally spaced wavenumbers that the data resolve.

    As in a periodogram, the likelihood's peak is only about `2π / diameter` wide, so other starts miss it.
    """
    generator, terms = np.random.default_rng(0), list(best.terms)
    _, spacing, _, diameter = best.distances(terms[index])
    count = min(math.ceil(2 * diameter / spacing), _MAX_WAVENUMBERS)
    for wavenumber in np.arange(1, count + 1) * (2 * math.pi / spacing / count):
        terms[index] = with_lengths(terms[index], 1 / wavenumber)
        yield _with_shares(terms, np.ones(len(terms)), best)
        # The other lengths in `best` may have compensated for the missing wave, so vary them too.
        for _ in range(3 * (sum(len(lengths_of(term)) for term in terms) - 1)):
            sizes = _sizes(best, generator.random(len(terms)))
            sizes[index] = 1 / wavenumber
            varied = [_varied(term, size, best, generator) for term, size in zip(best.terms, sizes)]
            yield _with_shares(varied, np.ones(len(terms)), best)


def _sizes(given: Parameters, fractions: np.ndarray) -> np.ndarray:
    """Each term's length, interpolated logarithmically from the data's spacing (0) to its diameter (1)."""
    spacings, diameters = np.array([(x.spacing, x.diameter) for x in map(given.distances, given.terms)]).T
    return np.asarray(spacings * (diameters / spacings) ** fractions)


def _varied(term: BuiltIn, size: float, given: Parameters, generator: np.random.Generator) -> BuiltIn:
    """The term with lengths of about `size`, and a random shape and anisotropy if those are free."""
    for keyword, values in _STARTING_SHAPES.items():
        if keyword in given.free and hasattr(term, keyword):
            term = dataclasses.replace(term, **{keyword: generator.choice(values)})
    lengths = lengths_of(term)
    proportions = np.ones(len(lengths))
    if len(moving := given.rotating_axes(term)) > 1:
        # Some starts follow the data's bounding box, which may reflect the axes' units or a layered field.
        follows_box = generator.random() < 0.4
        if "angle" in given.free:
            axes = axes_of(term) if len(moving) < len(lengths) else np.eye(len(lengths))
            rotation, _ = np.linalg.qr(generator.normal(size=(len(moving),) * 2))
            axes[:, moving] = axes[:, moving] @ (np.eye(len(moving)) if follows_box else rotation)
            term = with_axes(term, axes)
        proportions = _STRETCH ** generator.uniform(-1, 1, len(lengths))
        if follows_box and (sides := abs(given.data.extent @ axes_of(term))[moving]).all():
            proportions[moving] *= sides / sides.max()
    if "length" not in given.free or not len(lengths):
        return term
    if weight_keyword(term) == "scale":  # a power law's first length is not fitted
        first = np.isfinite(lengths).argmax()
        size = lengths[first] / proportions[first]
    return with_lengths(term, size * proportions)


def _with_shares(terms: list[BuiltIn], shares: np.ndarray, given: Parameters) -> Parameters:
    """A start with these terms. Free variances add up to the data's, in the proportions `shares`."""
    if "variance" not in given.free:
        return given.with_terms(terms)
    data, is_free = given.data, given.has_free_variance
    start = given.with_terms(with_weight(x, w) if free else x for x, w, free in zip(terms, shares, is_free))
    # each structure takes the share of its first term
    of_structures = shares[np.unique(given.structure_of, return_index=True)[1]]
    weights = of_structures / of_structures.sum()
    for k, structure in enumerate(start.structures):
        if has_variance(structure):
            weights[k] /= float(structure.covariance(0 * data.extent)) or 1
        else:
            weights[k] /= float(structure.variogram(data.extent / 2)) or 1
    if given.variables:
        return dataclasses.replace(start, matrices=tuple(weight * data.covariance for weight in weights))
    structures = (weight * data.variances[0] * each for weight, each in zip(weights, start.structures))
    return dataclasses.replace(start, structures=tuple(structures))
