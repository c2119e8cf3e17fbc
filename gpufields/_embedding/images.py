"""The covariance on a periodic grid: each term (summand) of the model, summed over its periodic images.

    C_periodic(h) = Σ_n C(h + n · periods), over all integer vectors n.

A long range gives too many images to sum directly. Most models are *mixtures* of Gaussians,
`∫ exp(-s u) dμ(s)`, where `u` is the squared scaled distance. A mixture is divided as in Ewald summation, at
a *cut* in `u` (see `_models/mixture.py`). The narrow Gaussians are summed directly. The wide ones form the
*low-pass*, whose sum is constant along the periodic axes and so equals an integral. If many images remain and
the term is not rotated, each Gaussian is summed separately, as a product of theta functions.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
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

#: A correlation counts as 0 once its sum over the images is below this.
_NEGLIGIBLE_CORRELATION = 1e-18
#: The step in log distance of the trapezoid rule for integrals over the periodic axes.
_LOG_STEP = 0.1
#: The scaled distances that are the nodes of that rule. They also serve to find where a term is negligible.
_DISTANCES = np.exp(np.arange(-1600, 1700) * _LOG_STEP)
#: The cut, in units of the longest scaled period squared. The summed low-pass is then constant to round-off.
_EWALD_CUT = 284
#: The narrow Gaussians are negligible where `u` exceeds this multiple of the cut.
_EWALD_END = 0.75
#: The most evaluations of a covariance that set-up may spend on images. They take about a minute.
MAX_IMAGE_EVALUATIONS = 2e9
#: Theta functions are used above this many images, where they are much faster. Three equal periods never have
#: more than 31³.
_MIN_THETA_IMAGES = 3e4
#: When a part of a model is planned on up to three periodic axes, the cost model charges for up to this many
#: images even if theta functions sum them. Changing this would change fields that releases promise to keep.
_MAX_CHARGED_IMAGES = 2e5
#: A bound on the round-off of a sum by theta functions, relative to the variance. Up to 2.6e-14 was measured.
_THETA_ROUND_OFF = 5e-14
#: The terms on each side of 0 in either series of `_theta`. The first one left out is below exp(-38).
_THETA_TERMS = 3
#: A covariance as a function of the lag.
OfLags = Callable[[Lags], LibraryArray]


@dataclass(frozen=True, eq=False)
class Wrapped(Term):
    """A `term` on a periodic grid."""

    term: Term
    #: The period per axis, in the grid's units, or 0 for an axis that does not wrap.
    periods: np.ndarray
    #: The periodic covariance, for lags within half a period.
    summed: OfLags
    #: The distance per axis beyond which the term is negligible, in the grid's units.
    support: np.ndarray
    #: The number of images that reach a lag, after any Ewald division.
    images: float = 1.0
    #: Whether theta functions sum those images.
    by_gaussians: bool = False

    @property
    def even(self) -> bool:
        return self.term.even

    @property
    def is_custom(self) -> bool:
        return self.term.is_custom

    def covariance(self, lags: Lags) -> Array:
        return self.summed(_nearest(lags, self.periods))


def wrapped(term: Term, grid: Grid) -> Term:
    """The term with the grid's periods. An axis along which it is constant needs no sum."""
    wraps = [is_periodic and term.varies_along(axis) for axis, is_periodic in enumerate(grid.periodic)]
    periods = np.multiply(grid.shape, grid.spacing) * wraps
    if not any(wraps) or isinstance(term, SpectralTerm):
        return term
    if term.is_custom:
        everywhere = np.full(grid.ndim, math.inf)
        return Wrapped(term.model, term, periods, partial(_at_nearest_image, term, periods), everywhere)
    if len(factors := separated(term, range(grid.ndim))) > 1:
        return ProductTerm(term.model, tuple(wrapped(factor, grid) for factor in factors.values()))
    support = _support(term, periods)
    near, reach, far = _ewald_parts(term, periods, support)
    if np.isinf(reach[wraps]).any():
        raise _divergence_error(term)
    counts = np.floor([each / p + 0.5 if p else 0 for each, p in zip(reach, periods)])  # on each side
    images = float(math.prod(2 * counts + 1))
    has_many = images > _MIN_THETA_IMAGES or forcing.current().sum_by_gaussians
    if has_many and (summed := _by_gaussians(term, periods)):
        return Wrapped(term.model, term, periods, summed, support, images, by_gaussians=True)
    if images > MAX_IMAGE_EVALUATIONS / 10:
        raise ValueError(f"{term.model} reaches across too many periods of the grid: shorten its length")
    offsets = [(p * np.arange(-count, count + 1)).tolist() for count, p in zip(counts, periods)]
    return Wrapped(
        term.model, term, periods, lambda h: sum_of_images(near, h, offsets) + far(h), support, images
    )


def _nearest(lags: Lags, periods: np.ndarray, bias: float = 0.0) -> Lags:
    """The nearest image of each lag. At exactly half a period, the sign of `bias` chooses the side."""
    xp = namespace(lags[0])
    return [lag - p * xp.round(lag / p + bias) if p else lag for lag, p in zip(lags, periods.tolist())]


def _at_nearest_image(term: Term, periods: np.ndarray, lags: Lags) -> Array:
    """A user's `Custom` term is not summed. At half a period, it is the mean of the two nearest images."""
    return total(term.covariance(_nearest(lags, periods, bias)) for bias in (1e-13, -1e-13)) / 2


def _wrapped_factors(term: Term) -> list[Wrapped]:
    return [x for x in (term.members if isinstance(term, ProductTerm) else [term]) if isinstance(x, Wrapped)]


def count_images(term: Term, is_part: bool) -> float:
    """The number of evaluations that the cost model charges for one covariance.

    `is_part` says that the term is planned as one part of a larger model.
    """
    charged = [
        x.images
        for x in _wrapped_factors(term)
        if not x.by_gaussians or (is_part and x.images <= _MAX_CHARGED_IMAGES and sum(x.periods > 0) < 4)
    ]
    return max(charged, default=1)


def round_off_of(term: Term) -> float:
    """The relative error that summing the term's images adds to any plan."""
    return _THETA_ROUND_OFF * sum(x.by_gaussians for x in _wrapped_factors(term))


def _divergence_error(term: Term) -> ValueError:
    return ValueError(
        f"the periodic images of {term.model} have no finite sum, as it decays too slowly along the "
        "periodic axes. Use a model with a lighter tail, a grid with periodic=False, or gf.Spectral with "
        "zero_mode=False, which also gives periodic fractional fields"
    )


def _support(term: Term, periods: np.ndarray) -> np.ndarray:
    """The distance per axis beyond which the term is negligible, in the grid's units."""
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
        radius = _distance_beyond(
            _log_envelope(term.profile) + log_images > math.log(_NEGLIGIBLE_CORRELATION)
        )
    return radius * extents(matrix)


def _log_envelope(profile: Profile) -> np.ndarray:
    """The logarithm of a decreasing bound on the absolute correlation, at `_DISTANCES`."""
    with np.errstate(all="ignore"):
        if isinstance(profile, Mixture):
            return profile.log_correlation(_DISTANCES**2)
        return np.log(profile.envelope(_DISTANCES**2))


def _distance_beyond(matters: np.ndarray) -> float:
    """The first of `_DISTANCES` after the last at which the mask `matters` is true, or infinity."""
    return math.inf if matters[-1] else float(_DISTANCES[np.flatnonzero(matters).max(initial=0) + 1])


def _ewald_parts(term: Term, periods: np.ndarray, support: np.ndarray) -> tuple[OfLags, np.ndarray, OfLags]:
    """The part of the term whose images must be summed, its reach per axis, and the sum of the rest.

    Only a mixture is divided, and only if that gives a shorter reach than its own `support`.
    """
    undivided = term.covariance, support, lambda lags: 0.0
    if not (isinstance(term, RadialTerm) and isinstance(term.profile, Mixture) and term.stationary):
        return undivided
    matrix = np.array(term.matrix, float)
    if np.isinf(extents(matrix)[periods > 0]).any():
        raise _divergence_error(term)
    periodicity = Periodicity(matrix, periods)
    cut = _EWALD_CUT * periodicity.diameter**2
    reach = math.sqrt(_EWALD_END * cut) * extents(matrix)
    if (support <= reach).all():
        return undivided
    low_pass, summed = periodicity.low_pass(term, cut)

    def near(lags: Lags) -> Array:
        u = squared_distance(term.matrix, lags)
        narrow = where_applied(u < _EWALD_END * cut, lambda u: term.profile.correlation(u) - low_pass(u), u)
        return term.weight * narrow

    return near, reach, lambda lags: term.weight * summed(squared_distance(periodicity.across.tolist(), lags))


class Periodicity:
    """The periods of a grid, in one term's scaled coordinates."""

    def __init__(self, matrix: np.ndarray, periods: Sequence[float] | np.ndarray) -> None:
        wraps = np.not_equal(periods, 0)
        basis, sides, _ = np.linalg.svd((matrix * periods)[:, wraps], full_matrices=False)
        #: The number of periodic axes, and the scaled volume of one period cell.
        self.ndim, self.volume = len(sides), float(sides.prod())
        #: An upper bound on the scaled wavelength of any non-constant wave with these periods.
        self.diameter = float(sides[0])
        #: The map from a lag to the part of its scaled vector that is orthogonal to the periodic axes.
        self.across = (matrix - basis @ (basis.T @ matrix)) * ~wraps

    def low_pass(
        self, term: RadialTerm, cut: float
    ) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        """Two functions: the low-pass L of the term's correlation at `cut`, and its sum over the images.

        The first takes `u`. The second takes `v = |across @ lag|²`, and is `∫ L(v + |x|²) dx / volume` over
        the periodic axes, computed in polar coordinates.
        """
        profile = term.profile
        assert isinstance(profile, Mixture)
        log_masses = _log_envelope(profile) + self.ndim * np.log(_DISTANCES)
        end = _distance_beyond(log_masses > log_masses.max() + math.log(_NEGLIGIBLE_CORRELATION))
        if end == math.inf:
            raise _divergence_error(term)
        u_min, end = _NEGLIGIBLE_CORRELATION * cut, max(end, 10 * math.sqrt(cut))
        low_pass = LogTable(lambda u: profile.band(u, cut, math.inf), u_min, 2 * end**2)
        t = _DISTANCES[(_NEGLIGIBLE_CORRELATION * math.sqrt(cut) < _DISTANCES) & (end >= _DISTANCES)]
        sphere = 2 * math.pi ** (self.ndim / 2) / math.gamma(self.ndim / 2)
        weights = sphere * _LOG_STEP / self.volume * t**self.ndim

        def integral(u: np.ndarray) -> np.ndarray:
            return np.array([low_pass(each + t**2) @ weights for each in u])

        if not self.across.any():
            constant = integral(np.zeros(1)).item()
            return low_pass, lambda u: constant + 0 * u
        return low_pass, LogTable(integral, u_min, min(end**2, cut / _NEGLIGIBLE_CORRELATION))


def _by_gaussians(term: Term, periods: np.ndarray) -> OfLags | None:
    """`_sum_of_thetas` for the term, or `None` unless it is an unrotated mixture whose weights are known."""
    if not (term.even and isinstance(term, RadialTerm) and isinstance(term.profile, Mixture)):
        return None
    rule = term.profile.rule(int(np.count_nonzero(periods)))
    return rule and partial(_sum_of_thetas, term, rule, periods)


def _sum_of_thetas(term: RadialTerm, rule: Rule, periods: np.ndarray, lags: Lags) -> Array:
    """The sum of all images of an unrotated mixture, at lags within half a period.

    `rule` writes the mixture as a finite sum of Gaussians. Each is a product over the axes, and so is its sum
    over the images. A period of 0 does not wrap.
    """
    slopes, xp = np.linalg.norm(np.array(term.matrix, float), axis=0).tolist(), namespace(lags[0])
    size = math.prod(np.broadcast_shapes(*(lag.shape for lag in lags)))
    if is_host := isinstance(lags[0], np.ndarray):  # NumPy contracts the last factor without a full array
        size = max(lags[-1].size, math.prod(np.broadcast_shapes(*(lag.shape for lag in lags[:-1]))))

    def partial_sum(chosen: slice) -> Array:
        rates, weights = (like(x[chosen], lags[0]) for x in rule)
        axes = zip(lags, slopes, periods.tolist())
        *factors, last = (
            _theta(rates, slope * lag[..., None], slope * period) for lag, slope, period in axes
        )
        others: LibraryArray = math.prod(factors, start=weights)
        return np.vecdot(others, last) if is_host else xp.sum(others * last, axis=-1)

    with np.errstate(over="ignore", under="ignore"):
        return term.weight * total(map(partial_sum, slabs(len(rule.rates), size)))


def _theta(rates: Array, x: Array, period: float) -> LibraryArray:
    """Jacobi's theta function: the sum of `exp(-rate (x + n period)²)` over all integers `n`.

    A narrow Gaussian is summed directly, and a wide one by its Fourier series (Poisson summation).
    """
    xp = namespace(x)
    if not period:
        return xp.exp(-rates * x**2)
    images = total(xp.exp(-rates * (x + n * period) ** 2) for n in range(-_THETA_TERMS, _THETA_TERMS + 1))
    spread = math.pi / period**2 / rates  # the squared mean of the sum, by Poisson's formula
    waves = total(
        xp.exp(-math.pi * m**2 * spread) * xp.cos(2 * math.pi * m / period * x)
        for m in range(1, _THETA_TERMS + 1)
    )
    return xp.where(spread < 1, images, xp.sqrt(spread) * (1 + 2 * waves))
