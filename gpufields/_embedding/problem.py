"""`Problem`: the model, domain and options for which a method must find a *plan*, an exact way to draw.

Methods read the covariance through this class, with lags in grid cells. A *term* is one independent summand
of the model, and the *torus* is the periodic grid of a circulant embedding. A user *pins* a plan by naming
its method and torus, and then gets the same fields in every release.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._domains.base import Domain
from .._domains.grid import Grid, checked_grid
from .._models.angular import AngularSpectrum, split_spectra
from .._models.base import Model, all_parts, contents, has_several_lengths, terms_of
from .._models.coregional import Structure
from .._models.spectral import Spectral
from .._models.terms import Lags, ProductTerm, RadialTerm, Term, Terms
from .._models.varying import is_varying
from .._operators.components import Components
from .._operators.operator import Operator
from .._support.arrays import LibraryArray, Precision, Shape, fingerprint, is_traced, mesh
from .._support.arrays.ops import ArrayOps
from . import sizes
from .ellipsoids import extents
from .images import Wrapped, count_images, round_off_of, wrapped
from .options import OPEN_METHODS, ROUND_OFF, Options
from .plan import Inexact, Plan, Rejected
from .report import Report
from .survey import Survey
from .torus_spectrum import set_up_bytes

#: A length must be within this factor of the spacing, so that the fourth power of their ratio is finite.
_MAX_LENGTH_RATIO = 1e50
#: A search normally tries tori with up to this many times the points of the grid doubled along each axis.
_SEARCH_FACTOR = 4096
#: The cap on that limit. A torus of this size takes seconds and under a gigabyte to set up.
_SEARCH_CAP_POINTS = 9216**2
#: A torus with up to this many points may always be tried.
_SEARCH_FLOOR_POINTS = 2**22
#: A torus with up to this many times the points of the doubled grid may be tried even above the cap.
_MIN_SEARCH_FACTOR = 4
#: The number of lags in `Problem.probes`.
_PROBE_COUNT = 200
#: A model counts as isotropic if the direction of a lag changes its variogram by less than this fraction.
_ISOTROPY_TOL = 1e-13


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that a method needs to make a plan.

    Grid axes of one point need no embedding. `shape`, tori, lags and all other per-axis values list only the
    remaining axes, in the order of `axes`. `squeezed` and `expanded` convert from and to the user's axes.
    """

    terms: Terms
    domain: Domain
    options: Options
    #: The array operations of the device that will hold the plan's arrays, in precision `dtype`.
    ops: ArrayOps
    dtype: Precision = "float64"
    max_memory: int | None = None
    #: Whether the finest scales of all terms must share one torus, so that kriging can invert their
    #: covariance.
    needs_one_torus: bool = False
    #: Whether this is one part of a larger model. A pin names no method per part, so the search for a part
    #: must give the same result in every release.
    is_part: bool = False
    #: Whether a search may choose the layered and Kronecker methods (`OPEN_METHODS`).
    is_open: bool = False
    #: The short axes that the layered method does not embed. They come first in `axes`.
    layered_axes: tuple[int, ...] = ()
    #: Whether the fields need only have the model's variogram, as those of the intrinsic method do.
    is_intrinsic: bool = False

    def __post_init__(self) -> None:
        vars(self)["terms"] = self.terms.on_sphere(self.domain.sphere_radius)

    @property
    def key(self) -> Hashable:
        """The cache key, which is equal for problems with the same plan."""
        models = tuple(term.key for term in self.terms)
        key = models, self.domain, self.options, self.dtype, self.is_part, self.is_open
        if not (customs := [term for term in self.terms if term.is_custom]):
            return key
        # A user's function can change while it stays the same object, so its values are part of the key.
        digests = [survey.digest for survey in self.surveys.values()]
        return key, *(digests or [fingerprint(term.covariance(self.probes)) for term in customs])

    @property
    def has_free_search(self) -> bool:
        """Whether the search may use the corrected costs, which can change between releases.

        It may not if a pin or a kriging solver depends on its result.
        """
        return not (self.is_part or self.options.torus or self.needs_one_torus)

    @cached_property
    def grid(self) -> Grid:
        """The domain, for the methods that draw only on grids."""
        return checked_grid(self.domain)

    @cached_property
    def probes(self) -> list[np.ndarray]:
        """Lags for testing a model, one array per coordinate, in many directions.

        Their lengths range from about the domain's diameter down to a millionth of it.
        """
        directions = np.random.default_rng(0).normal(size=(self.domain.space_ndim, _PROBE_COUNT))
        diameter = np.linalg.norm(self.domain.locator.long_lags(), axis=1).max()
        units = directions / np.linalg.norm(directions, axis=0)
        return list(units * diameter * np.geomspace(1e-6, 1, _PROBE_COUNT))

    # The domain, without its axes of one point: they need no embedding

    @cached_property
    def axes(self) -> list[int]:
        """The domain's axes that are periodic or have several points, in the grid or in a pinned torus."""
        sides = self.options.torus or self.domain.shape
        axes = [k for k, m in enumerate(sides) if m > 1 or k in self._periodic_axes] or [0]
        return sorted(axes, key=lambda k: k not in self.layered_axes)

    @cached_property
    def _periodic_axes(self) -> list[int]:
        return [k for k, period in enumerate(self.domain.locator.periods) if period]

    @cached_property
    def periodic(self) -> tuple[bool, ...]:
        return tuple(k in self._periodic_axes for k in self.axes)

    @cached_property
    def padded(self) -> tuple[bool, ...]:
        """Whether each axis needs padding: it is neither periodic nor layered."""
        return tuple(k not in (*self._periodic_axes, *self.layered_axes) for k in self.axes)

    @property
    def layers(self) -> int:
        """The number of points across the layered axes."""
        return math.prod(self.shape[: len(self.layered_axes)])

    @cached_property
    def shape(self) -> Shape:
        return self.squeezed(self.domain.shape)

    @cached_property
    def pinned(self) -> Shape | None:
        """The torus that the user pinned, if any."""
        return self.options.torus and self.squeezed(self.options.torus)

    def squeezed(self, shape: Shape) -> Shape:
        """The sizes along `axes`, from a shape with all the domain's axes."""
        return tuple(shape[k] for k in self.axes)

    def expanded(self, torus: Shape) -> Shape:
        """The inverse of `squeezed`, with size 1 along the other axes."""
        sides = dict(zip(self.axes, torus))
        return tuple(sides.get(k, 1) for k in range(self.grid.ndim))

    def unpadded(self, torus: Shape) -> Shape:
        """The torus with the grid's own size along the axes that need no padding."""
        if self.layered_axes:  # a pin marks the layered axes by the grid's size, so all others must be longer
            torus = tuple(m if m > n else sizes.at_least(n + 1) for m, n in zip(torus, self.shape))
        return tuple(m if is_padded else n for m, n, is_padded in zip(torus, self.shape, self.padded))

    def label(self, torus: Shape) -> str:
        return "torus " + " x ".join(map(str, self.expanded(torus)))

    @property
    def corners(self) -> np.ndarray:
        """The lags from each corner of the grid to the opposite one, in cells, as columns."""
        ends = [(n - 1.0, 1.0 - n) for n in self.shape]
        return np.array(list(itertools.product(*ends))).T

    # The model on the grid

    @cached_property
    def on_grid(self) -> Terms:
        """The terms, each summed over its periodic images if the grid is periodic."""
        return Terms(tuple(wrapped(x, self.grid) for x in self.terms)) if any(self.periodic) else self.terms

    @cached_property
    def images(self) -> float:
        """The number of extra evaluations that the cost model charges per covariance, for periodic images."""
        is_part = self.is_part or self.options.method == "composite"
        return sum(count_images(term, is_part) - 1 for term in self.on_grid)

    def coordinates(self, cells: Lags) -> Lags:
        """Convert lags in cells along `axes` to lags in the grid's units along all axes."""
        given = dict(zip(self.axes, cells))
        return [given[k] * h if k in given else 0 * cells[0] for k, h in enumerate(self.grid.spacing)]

    def covariance(self, cells: Lags) -> LibraryArray:
        return self.on_grid.covariance(self.coordinates(cells))

    def variogram(self, cells: Lags) -> LibraryArray:
        return self.on_grid.variogram(self.coordinates(cells))

    def term_covariance(self, term: Term, cells: Lags) -> LibraryArray:
        return term.covariance(self.coordinates(cells))

    def matrix(self, term: RadialTerm) -> np.ndarray:
        """The map from a lag in cells to the term's scaled coordinates."""
        matrix = (np.array(term.matrix, float) * self.grid.spacing)[:, self.axes]
        slopes = abs(matrix).max(axis=0)[[term.varies_along(k) for k in self.axes]]
        if not ((slopes > 1 / _MAX_LENGTH_RATIO) & (slopes < _MAX_LENGTH_RATIO)).all():
            raise ValueError(
                f"length must be within a factor 1e50 of the grid's spacing, in {term.model}: "
                "change the length, or use length=inf for no variation along an axis"
            )
        return matrix

    def diameter(self, term: RadialTerm) -> float:
        """The largest scaled distance between two grid points."""
        return float(np.linalg.norm(self.matrix(term) @ self.corners, axis=0).max())

    @property
    def stationary(self) -> bool:
        return self.terms.stationary and not self.is_intrinsic

    @cached_property
    def variance(self) -> float:
        return float(self.on_grid.covariance(mesh([np.zeros(1)] * self.domain.space_ndim)).item())

    @cached_property
    def largest_variogram(self) -> float:
        return float(self.on_grid.variogram(list(self.domain.locator.long_lags().T)).max())

    @property
    def scale(self) -> float:
        """The variance, or the largest variogram if there is none. `tol` is relative to this."""
        return self.variance if self.stationary else self.largest_variogram

    @property
    def gain(self) -> int:
        """The factor from a covariance error to the reported error.

        It is 2 for a model with only a variogram, because γ(h) = C(0) - C(h) has the errors of two
        covariances.
        """
        return 1 if self.stationary else 2

    @cached_property
    def surveys(self) -> dict[Term, Survey]:
        """The symmetry and decay of each `Custom` term, found by evaluating it at every lag of a grid."""
        customs = [term for term in self.on_grid if term.is_custom and isinstance(self.domain, Grid)]
        if customs:  # a survey is slow, so first check the memory that even the smallest plan would need
            self.reserve(self.ops, set_up_bytes(self.shape, even=True), f"set-up on shape {self.grid.shape}")
        return {term: Survey(partial(self.term_covariance, term), self.shape) for term in customs}

    @cached_property
    def even(self) -> bool:
        """Whether the covariance is even in each coordinate."""
        return len(self.shape) == 1 or all(self.surveys.get(term, term).even for term in self.on_grid)

    def tail(self, axis: int, cells: np.ndarray) -> np.ndarray:
        """A bound on the absolute covariance at every grid lag of at least `cells` along `axis`."""
        return sum((self._tail(term, axis, cells) for term in self.on_grid), np.zeros(cells.shape))

    def _tail(self, term: Term, axis: int, cells: np.ndarray) -> np.ndarray:
        if term in self.surveys:
            return self.surveys[term].tails[axis][np.minimum(cells, self.shape[axis] - 1).astype(int)]
        if isinstance(term, RadialTerm):
            distance = cells / extents(self.matrix(term))[axis]
            return term.weight * term.profile.envelope(distance**2)
        if isinstance(term, ProductTerm):
            return np.prod([self._tail(member, axis, cells) for member in term.members], axis=0)
        if isinstance(term, Wrapped):
            k, variance = self.axes[axis], self.term_covariance(term, [np.zeros(1)] * len(self.shape))
            return np.where(cells * self.grid.spacing[k] > term.support[k], 0.0, variance)
        return abs(self.term_covariance(term, [cells] * len(self.shape)))  # a nugget or fractional noise

    # Limits and results

    @property
    def max_search_points(self) -> int:
        """The number of points in the largest torus that a search tries, unless `max_torus` is given."""
        doubled = math.prod(2 * n for n in self.shape)
        return max(
            min(_SEARCH_FACTOR * doubled, _SEARCH_CAP_POINTS),
            _SEARCH_FLOOR_POINTS,
            _MIN_SEARCH_FACTOR * doubled,
        )

    def allows(self, torus: Shape) -> bool:
        """Whether a search may try that torus."""
        if self.options.max_torus:
            return all(m <= top for m, top in zip(torus, self.squeezed(self.options.max_torus)))
        return math.prod(torus) <= self.max_search_points

    def reserve(
        self, ops: ArrayOps, needed: int, what: str, remedy: str = "use a smaller grid or torus"
    ) -> None:
        """Raise `MemoryError` unless `needed` bytes are within `max_memory` and free on that device."""
        if self.max_memory is not None and needed > self.max_memory:
            raise MemoryError(f"{what} needs {needed} bytes: raise max_memory={self.max_memory}")
        ops.memory.require(needed, what, remedy)

    def within_tol(self, error: float, qualifier: str = "") -> float:
        """Return `error` plus an allowance for round-off. Raises `Rejected` if that exceeds `tol * scale`.

        A `qualifier`, such as "at least", goes into the message if `error` is only a bound found on the way.
        """
        scale = self.scale
        error += (ROUND_OFF + max(map(round_off_of, self.on_grid), default=0)) * scale
        error += sum(survey.asymmetry for survey in self.surveys.values())
        if error <= self.options.tol * scale:
            return error
        relative = error / scale if scale else math.inf
        raise Rejected(f"relative error {qualifier} {relative:.2g}") if qualifier else Inexact(relative)

    def plan(
        self, method: str, members: Iterable[Operator], torus: Shape | None, bound: float, **report: Any
    ) -> Plan:
        """The plan that adds the independent `members`. `bound` and the keywords go into its `Report`."""
        report |= {"torus": torus and self.expanded(torus), "stationary": self.stationary}
        components = Components(self.shape) + Components(self.shape, tuple(members))  # a sum is sorted
        return Plan(components, Report(method=method, covariance_error=bound, **report))


#: The planner's search function. A method calls it to plan a part of a model separately.
Search = Callable[[Problem], Plan]


def problem_for(
    model: Model, domain: Domain, options: Options, ops: ArrayOps, dtype: Precision, max_memory: int | None
) -> Problem:
    """Make a `Problem`, and raise if the model or the options do not suit the domain."""
    kind = type(domain).__name__
    if options.method not in domain.methods:
        methods = ", ".join(map(repr, domain.methods))
        raise ValueError(f"method must be one of {methods} for {kind}, got {options.method!r}")
    if not domain.sphere_radius and any(isinstance(part, AngularSpectrum) for part in all_parts(model)):
        raise ValueError(
            f"an AngularSpectrum needs a sphere, not {domain}: use gf.Globe or gf.Points.on_sphere"
        )
    if not isinstance(domain, Grid):
        if changed := options.changed("torus", "max_torus", "padding", "rescale", "radius"):
            raise ValueError(f"{changed[0]} applies to a Grid, not to {kind}: leave it unset")
        if is_varying(model):
            raise ValueError(f"a Varying model needs a Grid, not {kind}: draw on a Grid that covers it")
        if any(is_traced(value) and name != "power" for name, value in contents(model)):
            raise TypeError(
                f"model parameters can be traced on a Grid, but not on {kind}: give plain numbers"
            )
        if any(isinstance(part, Spectral) for part in all_parts(model)):
            raise ValueError(f"a Spectral model needs a periodic Grid, not {kind}: give a covariance model")
    if domain.sphere_radius and has_several_lengths(model):
        raise anisotropic_on_sphere()
    terms, is_open = terms_of(model, domain.space_ndim), options.method in ("auto", *OPEN_METHODS)
    problem = Problem(terms, domain, options, ops, dtype, max_memory, is_open=is_open)
    if domain.sphere_radius and not _is_isotropic(problem):
        raise anisotropic_on_sphere()
    return problem


def _is_isotropic(problem: Problem) -> bool:
    """Whether the variogram at the probes equals that at the same distances along the first axis.

    Angular spectra are skipped: they are isotropic by definition, and JAX or PyTorch may be tracing them.
    """
    parts = (
        replace(x, terms=split_spectra(x.terms)[1]) if isinstance(x, Structure) else x for x in problem.terms
    )
    terms = split_spectra(Terms(tuple(x for x in parts if not isinstance(x, Structure) or x.terms)))[1]
    if not terms:
        return True
    distances = np.linalg.norm(problem.probes, axis=0)
    along_x = terms.variogram([distances, 0 * distances, 0 * distances])
    round_off = 1e-15 * abs(terms.covariance([np.zeros(1)] * 3)).max()
    difference = abs(terms.variogram(problem.probes) - along_x).max()
    return bool(difference <= _ISOTROPY_TOL * abs(along_x).max() + round_off)


def anisotropic_on_sphere() -> ValueError:
    return ValueError("on a sphere the model must be isotropic: give each term one length")
