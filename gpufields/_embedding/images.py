"""A model on a periodic grid: each term summed over its periodic images.

A mixture with a long range has too many. It is cut in two, as in Ewald's method: the narrow Gaussians are
summed, and the wide ones are constant along the periodic axes, so that their sum is an integral. Where that
still leaves many images and the term lies along the axes, they are summed a Gaussian at a time.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._domains.grid import Grid
from .._models.fractional import IncrementTerm
from .._models.mixture import Mixture, Rule
from .._models.nugget import NuggetTerm
from .._models.spectral import SpectralTerm
from .._models.table import LogTable
from .._models.terms import Lags, ProductTerm, Profile, RadialTerm, Term, separated, squared_distance
from .._support import forcing
from .._support.arrays import Array, LibraryArray, like, namespace, total, where_applied
from .._support.arrays.rows import slabs
from .ellipsoids import extents
from .torus_spectrum import sum_of_images

#: A correlation below this has vanished, even when added up.
_VANISHED = 1e-18
#: Scaled distances for integrals over the periodic axes, by the trapezoid rule in their logarithm.
_STEP = 0.1
_DISTANCES = np.exp(np.arange(-1600, 1700) * _STEP)
#: At `_EWALD_CUT` squared periods the low-pass is constant to round-off. The rest ends at `_EWALD_END` cuts.
_EWALD_CUT, _EWALD_END = 284, 0.75
#: Evaluations of a covariance that take about a minute.
MAX_IMAGE_EVALUATIONS = 2e9
#: From this many images on, a sum by Gaussians is much faster. Three equal periods have at most 31³.
_MANY_IMAGES = 3e4
#: In a part of a plan on up to three periodic axes, up to this many images are charged for even if they are
#: summed by Gaussians. The parts of a pinned plan must keep the methods that this rule has given them.
_MAX_CHARGED_IMAGES = 2e5
#: The round-off of a sum by Gaussians, relative to the variance: it measures up to 2.6e-14.
_THETA_ROUND_OFF = 5e-14
#: Images on each side, or waves. Where the two ways meet, the first that is left out is below exp(-38).
_TERMS = 3


@dataclass(frozen=True, eq=False)
class Wrapped(Term):
    """`near` summed over its images, plus `far`."""

    term: Term
    #: They are in the grid's units, and 0 for an axis that does not wrap.
    periods: np.ndarray
    near: Callable[[Lags], Array]
    #: Where `near` has vanished along each axis, and where the whole term has.
    reach: np.ndarray
    support: np.ndarray
    far: Callable[[Lags], Array] | None = None
    #: A faster way to the whole sum, for lags within half a period.
    by_gaussians: Callable[[Lags], Array] | None = None

    @property
    def even(self) -> bool:
        return self.term.even

    @property
    def images(self) -> float:
        """The number of images that reach a lag."""
        return float(math.prod(2 * self._counts + 1))

    @property
    def _counts(self) -> np.ndarray:
        """The number of images on each side."""
        return np.floor([reach / p + 0.5 if p else 0 for reach, p in zip(self.reach, self.periods)])

    def covariance(self, lags: Lags) -> Array:
        xp, periods = namespace(lags[0]), self.periods.tolist()
        nearest = [lag - p * xp.round(lag / p) if p else lag for lag, p in zip(lags, periods)]
        if self.by_gaussians:
            return self.by_gaussians(nearest)
        offsets = [(p * np.arange(-count, count + 1)).tolist() for count, p in zip(self._counts, periods)]
        values = sum_of_images(self.near, nearest, offsets)
        return values if self.far is None else values + self.far(lags)


@dataclass(frozen=True, eq=False)
class NearestImage(Term):
    """A user's function. Half a period away, it is the mean of the two images."""

    term: Term
    periods: np.ndarray

    @property
    def even(self) -> bool:
        return self.term.even

    @property
    def is_custom(self) -> bool:
        return True

    def covariance(self, lags: Lags) -> Array:
        xp = namespace(lags[0])

        def read(side: float) -> Array:
            turns = (
                xp.round(lag / p + side) * p if p else 0.0 for lag, p in zip(lags, self.periods.tolist())
            )
            return self.term.covariance([lag - turn for lag, turn in zip(lags, turns)])

        return (read(1e-13) + read(-1e-13)) / 2


def wrapped(term: Term, grid: Grid) -> Term:
    """The term on that grid. Along an axis with no variation it is periodic already, and is not summed."""
    wraps = [is_periodic and term.varies_along(axis) for axis, is_periodic in enumerate(grid.periodic)]
    periods = np.multiply(grid.shape, grid.spacing) * wraps
    if not any(wraps) or isinstance(term, SpectralTerm):
        return term
    if term.is_custom:
        return NearestImage(term.model, term, periods)
    if len(factors := separated(term, range(grid.ndim))) > 1:
        return ProductTerm(term.model, tuple(wrapped(factor, grid) for factor in factors.values()))
    support = _support(term, periods)
    if isinstance(term, RadialTerm) and isinstance(term.profile, Mixture) and term.stationary:
        result = _of_mixture(term, periods, support)
        has_many = result.images > _MANY_IMAGES or forcing.current().sum_by_gaussians
        if term.even and has_many and (rule := term.profile.rule(sum(wraps))):
            result = replace(result, by_gaussians=partial(_by_gaussians, term, rule, periods))
    else:
        result = Wrapped(term.model, term, periods, term.covariance, support, support)
    if np.isinf(result.reach[wraps]).any():
        raise _no_sum(term)
    if not result.by_gaussians and result.images > MAX_IMAGE_EVALUATIONS / 10:
        raise ValueError(f"{term.model} reaches across too many periods of the grid: shorten its length")
    return result


def count_images(term: Term, is_part: bool) -> float:
    """How many evaluations the planner charges for one value."""
    if isinstance(term, ProductTerm):
        return max(count_images(member, is_part) for member in term.members)
    if not isinstance(term, Wrapped):
        return 1
    is_charged = is_part and term.images <= _MAX_CHARGED_IMAGES and np.count_nonzero(term.periods) < 4
    return term.images if is_charged or not term.by_gaussians else 1


def round_off_of(term: Term) -> float:
    """What summing the images adds to the relative error of any plan."""
    if isinstance(term, ProductTerm):
        return sum(map(round_off_of, term.members))
    return _THETA_ROUND_OFF if isinstance(term, Wrapped) and term.by_gaussians else 0.0


def _no_sum(term: Term) -> ValueError:
    return ValueError(
        f"the periodic images of {term.model} have no finite sum, as it dies out too slowly along the "
        "periodic axes. Use a model with a lighter tail, a grid with periodic=False, or gf.Spectral with "
        "zero_mode=False, which also gives periodic fractional fields"
    )


def _support(term: Term, periods: np.ndarray) -> np.ndarray:
    """How far the term reaches along each axis, in the grid's units."""
    if isinstance(term, NuggetTerm):
        return np.zeros(len(periods))
    if isinstance(term, ProductTerm):
        return np.min([_support(member, periods) for member in term.members], axis=0)
    if isinstance(term, IncrementTerm) or not term.stationary:
        return np.full(len(periods), math.inf)
    assert isinstance(term, RadialTerm)
    matrix = np.array(term.matrix, float)
    radius = term.profile.support
    if radius == math.inf:
        sides = np.linalg.norm(matrix * periods, axis=0)
        log_images = sum(np.log1p(_DISTANCES / side) for side in sides[sides > 0])
        radius = _end(_logs(term.profile) + log_images > math.log(_VANISHED))
    return radius * extents(matrix)


def _logs(profile: Profile) -> np.ndarray:
    """The logarithm of the envelope at `_DISTANCES`."""
    with np.errstate(all="ignore"):
        if isinstance(profile, Mixture):
            return profile.log_correlation(_DISTANCES**2)
        return np.log(profile.envelope(_DISTANCES**2))


def _end(matters: np.ndarray) -> float:
    """The first of `_DISTANCES` beyond all that matter."""
    return math.inf if matters[-1] else float(_DISTANCES[np.flatnonzero(matters).max(initial=0) + 1])


def _of_mixture(term: RadialTerm, periods: np.ndarray, support: np.ndarray) -> Wrapped:
    matrix, profile = np.array(term.matrix, float), term.profile
    assert isinstance(profile, Mixture)
    spans = extents(matrix)
    if np.isinf(spans[periods > 0]).any():
        raise _no_sum(term)
    periodicity = Periodicity(matrix, periods)
    cut = _EWALD_CUT * periodicity.diameter**2
    reach = math.sqrt(_EWALD_END * cut) * spans
    if (support <= reach).all():
        return Wrapped(term.model, term, periods, term.covariance, support, support)
    low_pass, summed = periodicity.low_pass(term, cut)

    def narrow(u: Array) -> Array:
        return term.weight * (profile.correlation(u) - low_pass(u))

    def near(lags: Lags) -> Array:
        u = squared_distance(term.matrix, lags)
        return where_applied(u < _EWALD_END * cut, narrow, u)

    def far(lags: Lags) -> Array:
        return term.weight * summed(squared_distance(periodicity.across.tolist(), lags))

    return Wrapped(term.model, term, periods, near, reach, support, far)


class Periodicity:
    """The periods of a grid, in one term's scaled coordinates."""

    def __init__(self, matrix: np.ndarray, periods: Sequence[float] | np.ndarray) -> None:
        wraps = np.not_equal(periods, 0)
        basis, sides, _ = np.linalg.svd((matrix * periods)[:, wraps], full_matrices=False)
        self.ndim, self.volume = len(sides), float(sides.prod())
        #: No wave with these periods is longer.
        self.diameter = float(sides[0])
        #: The map from a lag to its scaled part at right angles to the periodic axes.
        self.across = (matrix - basis @ (basis.T @ matrix)) * ~wraps

    def low_pass(
        self, term: RadialTerm, cut: float
    ) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        """A correlation's low-pass at a cut; and its sum over the images, as a function of `u` across."""
        profile = term.profile
        assert isinstance(profile, Mixture)
        log_masses = _logs(profile) + self.ndim * np.log(_DISTANCES)
        end = _end(log_masses > log_masses.max() + math.log(_VANISHED))
        if end == math.inf:
            raise _no_sum(term)
        least, end = _VANISHED * cut, max(end, 10 * math.sqrt(cut))
        low_pass = LogTable(lambda u: profile.band(u, cut, math.inf), least, 2 * end**2)
        t = _DISTANCES[(_VANISHED * math.sqrt(cut) < _DISTANCES) & (end >= _DISTANCES)]
        sphere = 2 * math.pi ** (self.ndim / 2) / math.gamma(self.ndim / 2)
        weights = sphere * _STEP / self.volume * t**self.ndim

        def integral(u: np.ndarray) -> np.ndarray:
            return np.array([low_pass(each + t**2) @ weights for each in u])

        if not self.across.any():
            constant = integral(np.zeros(1)).item()
            return low_pass, lambda u: constant + 0 * u
        return low_pass, LogTable(integral, least, min(end**2, cut / _VANISHED))


def _by_gaussians(term: RadialTerm, rule: Rule, periods: np.ndarray, lags: Lags) -> Array:
    """A mixture that lies along the axes with all its images, at lags within half a period.

    A Gaussian is a product over the axes, and so is its sum over the images. A period of 0 does not wrap.
    """
    slopes, xp = np.linalg.norm(np.array(term.matrix, float), axis=0).tolist(), namespace(lags[0])
    size = math.prod(np.broadcast_shapes(*(lag.shape for lag in lags)))
    if is_host := isinstance(lags[0], np.ndarray):  # NumPy contracts the last factor without a full array
        size = max(lags[-1].size, math.prod(np.broadcast_shapes(*(lag.shape for lag in lags[:-1]))))

    def of_some(chosen: slice) -> Array:
        rates, weights = (like(x[chosen], lags[0]) for x in rule)
        axes = zip(lags, slopes, periods.tolist())
        *factors, last = (
            _theta(rates, slope * lag[..., None], slope * period) for lag, slope, period in axes
        )
        others: LibraryArray = math.prod(factors, start=weights)
        return np.vecdot(others, last) if is_host else xp.sum(others * last, axis=-1)

    with np.errstate(over="ignore", under="ignore"):
        return term.weight * total(map(of_some, slabs(len(rule.rates), size)))


def _theta(rates: Array, x: Array, period: float) -> LibraryArray:
    """Jacobi's theta function: the sum of `exp(-rate (x + n period)²)` over all whole `n`.

    It takes a few images if the Gaussian is narrow, and a few waves if it is wide.
    """
    xp = namespace(x)
    if not period:
        return xp.exp(-rates * x**2)
    images = total(xp.exp(-rates * (x + n * period) ** 2) for n in range(-_TERMS, _TERMS + 1))
    spread = math.pi / period**2 / rates  # the squared mean of the sum, by Poisson's formula
    waves = total(
        xp.exp(-math.pi * m**2 * spread) * xp.cos(2 * math.pi * m / period * x) for m in range(1, _TERMS + 1)
    )
    return xp.where(spread < 1, images, xp.sqrt(spread) * (1 + 2 * waves))
