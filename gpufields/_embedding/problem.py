"""A request for a plan: a model, a domain and options. Methods for grids measure lags in grid cells."""

import itertools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._domains.base import Domain
from .._domains.grid import Grid, checked_grid
from .._models.angular import AngularSpectrum, split_spectra
from .._models.base import Model, all_parts, contents, has_several_lengths, terms_of
from .._models.coregional import Structure
from .._models.spectral import Spectral
from .._models.terms import Lags, ProductTerm, RadialTerm, Term, Terms
from .._models.varying import is_varying
from .._support.arrays import LibraryArray, Precision, Shape, fingerprint, is_traced, mesh
from .._support.arrays.ops import ArrayOps
from . import sizes
from .ellipsoids import extents
from .images import Wrapped, count_images, round_off_of, wrapped
from .options import OPEN_METHODS, ROUND_OFF, Options
from .plan import Inexact, Plan, Rejected
from .survey import Survey
from .torus_spectrum import set_up_bytes

#: Lengths in cells stay within this factor of 1, so that their fourth powers are finite.
_LENGTH_RANGE = 1e50
#: A search stops at a torus of `_SEARCH_FACTOR` times the doubled grid, but not above the cap; it may always
#: reach the floor, and a few times the doubled grid. The cap takes seconds and under a gigabyte to set up.
_SEARCH_FACTOR, _SEARCH_CAP, _SEARCH_FLOOR, _LEAST_SEARCH_FACTOR = 4096, 9216**2, 2**22, 4
#: The number of lags at which a model is probed.
_PROBES = 200
#: A model is isotropic if a lag's direction changes its variogram by less than this, relatively.
_ISOTROPY_TOL = 1e-13


@dataclass(frozen=True, eq=False)
class Problem:
    terms: Terms
    domain: Domain
    options: Options
    #: Where the plan's factors go, and in what precision.
    ops: ArrayOps
    dtype: Precision = "float64"
    max_memory: int | None = None
    #: Whether the finest scales of all terms must share one torus, whose covariance can then be inverted.
    needs_one_torus: bool = False
    #: Whether the plan is one of several that one method's name pins, so that its search may never change.
    is_part: bool = False
    #: Whether a search may choose one of `OPEN_METHODS`.
    is_open: bool = False
    #: The short axes that the layered method does not embed. They come first in `axes`.
    layered_axes: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        vars(self)["terms"] = self.terms.on_sphere(self.domain.sphere_radius)

    @property
    def key(self) -> Hashable:
        """Equal for problems with the same factors."""
        models = tuple(term.key for term in self.terms)
        digests: tuple[Hashable, ...] = tuple(survey.digest for survey in self.surveys.values())
        # A user's function may change while it stays the same object. Without a survey, its values tell.
        probed = (fingerprint(term.covariance(self.probes)) for term in self.terms if term.is_custom)
        return models, digests or tuple(probed), self.domain, self.options, self.dtype, self.is_part

    @property
    def has_free_search(self) -> bool:
        """Whether the search may use the corrected costs, since neither a pin nor a solver depends on it."""
        return not (self.is_part or self.options.torus or self.needs_one_torus)

    @cached_property
    def grid(self) -> Grid:
        """The domain, for the methods that draw only on grids."""
        return checked_grid(self.domain)

    @cached_property
    def probes(self) -> list[np.ndarray]:
        """Lags in many directions, from about the domain's diameter down to far below any spacing."""
        directions = np.random.default_rng(0).normal(size=(self.domain.space_ndim, _PROBES))
        diameter = np.linalg.norm(self.domain.locator.long_lags(), axis=1).max()
        units = directions / np.linalg.norm(directions, axis=0)
        return list(units * diameter * np.geomspace(1e-6, 1, _PROBES))

    # The domain, without its axes of one point: they need no embedding

    @cached_property
    def axes(self) -> list[int]:
        """The axes that take part."""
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
        """Whether a torus must be longer than the grid along each axis."""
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
        """The torus that the user asked for."""
        return self.options.torus and self.squeezed(self.options.torus)

    def squeezed(self, shape: Shape) -> Shape:
        """Keep only the sides of the axes that take part."""
        return tuple(shape[k] for k in self.axes)

    def expanded(self, torus: Shape) -> Shape:
        """The reverse of `squeezed`."""
        sides = dict(zip(self.axes, torus))
        return tuple(sides.get(k, 1) for k in range(self.grid.ndim))

    def unpadded(self, torus: Shape) -> Shape:
        """The torus with the grid's own sides on the axes that are not padded."""
        if self.layered_axes:  # a pin recognises those axes by their sides, so the others must be longer
            torus = tuple(m if m > n else sizes.at_least(n + 1) for m, n in zip(torus, self.shape))
        return tuple(m if is_padded else n for m, n, is_padded in zip(torus, self.shape, self.padded))

    def label(self, torus: Shape) -> str:
        return "torus " + " x ".join(map(str, self.expanded(torus)))

    @property
    def corners(self) -> np.ndarray:
        """The longest lags, as columns."""
        ends = [(n - 1.0, 1.0 - n) for n in self.shape]
        return np.array(list(itertools.product(*ends))).T

    # The model on the grid

    @cached_property
    def on_grid(self) -> Terms:
        """The terms, with their periodic images."""
        return Terms(tuple(wrapped(x, self.grid) for x in self.terms)) if any(self.periodic) else self.terms

    @cached_property
    def images(self) -> float:
        """How many of those one covariance takes, beside the nearest."""
        is_part = self.is_part or self.options.method == "composite"
        return sum(count_images(term, is_part) - 1 for term in self.on_grid)

    def coordinates(self, cells: Lags) -> Lags:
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
        if not ((slopes > 1 / _LENGTH_RANGE) & (slopes < _LENGTH_RANGE)).all():
            raise ValueError(f"length must be within a factor 1e50 of the grid's spacing, in {term.model}")
        return matrix

    def diameter(self, term: RadialTerm) -> float:
        """The largest scaled distance between two grid points."""
        return float(np.linalg.norm(self.matrix(term) @ self.corners, axis=0).max())

    @property
    def stationary(self) -> bool:
        return self.terms.stationary

    @cached_property
    def variance(self) -> float:
        return float(self.on_grid.covariance(mesh([np.zeros(1)] * self.domain.space_ndim)).item())

    @cached_property
    def largest_variogram(self) -> float:
        return float(self.on_grid.variogram(list(self.domain.locator.long_lags().T)).max())

    @property
    def scale(self) -> float:
        """What `tol` is relative to, unless the method is intrinsic."""
        return self.variance if self.stationary else self.largest_variogram

    @property
    def gain(self) -> int:
        """A variogram is off by up to twice what the covariances are."""
        return 1 if self.stationary else 2

    @cached_property
    def surveys(self) -> dict[Term, Survey]:
        """What evaluation tells of each `Custom` term, on a grid."""
        customs = [term for term in self.on_grid if term.is_custom and isinstance(self.domain, Grid)]
        if customs:  # a survey takes long, so first check the least that any plan for it would need
            self.reserve(self.ops, set_up_bytes(self.shape, even=True), f"set-up on shape {self.grid.shape}")
        return {term: Survey(partial(self.term_covariance, term), self.shape) for term in customs}

    @cached_property
    def even(self) -> bool:
        """Whether the covariance is even in each coordinate."""
        return len(self.shape) == 1 or all(self.surveys.get(term, term).even for term in self.on_grid)

    def tail(self, axis: int, cells: np.ndarray) -> np.ndarray:
        """A bound on the covariance's size at every grid lag of at least `cells` along `axis`."""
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

    # Limits

    @property
    def max_search_points(self) -> int:
        """Where a search gives up, unless `max_torus` says otherwise."""
        doubled = math.prod(2 * n for n in self.shape)
        return max(min(_SEARCH_FACTOR * doubled, _SEARCH_CAP), _SEARCH_FLOOR, _LEAST_SEARCH_FACTOR * doubled)

    def allows(self, torus: Shape) -> bool:
        """Whether a search may try that torus."""
        if self.options.max_torus:
            return all(m <= top for m, top in zip(torus, self.squeezed(self.options.max_torus)))
        return math.prod(torus) <= self.max_search_points

    def reserve(
        self, ops: ArrayOps, needed: int, what: str, remedy: str = "use a smaller grid or torus"
    ) -> None:
        """Raise `MemoryError` unless the `needed` bytes are within `max_memory`, and free on that device."""
        if self.max_memory is not None and needed > self.max_memory:
            raise MemoryError(f"{what} needs {needed} bytes: raise max_memory={self.max_memory}")
        ops.memory.require(needed, what, remedy)

    def within_tol(self, error: float, scale: float, qualifier: str = "") -> float:
        """`error` with round-off allowed for. Raises `Rejected` if that exceeds `tol` times `scale`.

        A `qualifier`, such as "at least", says that `error` is not yet the candidate's whole error.
        """
        error += (ROUND_OFF + max(map(round_off_of, self.on_grid), default=0)) * scale
        error += sum(survey.asymmetry for survey in self.surveys.values())
        if error <= self.options.tol * scale:
            return error
        relative = error / scale if scale else math.inf
        raise Rejected(f"relative error {qualifier} {relative:.2g}") if qualifier else Inexact(relative)


#: The planner's own search, for the methods that plan parts of a model apart.
Search = Callable[[Problem], Plan]


def problem_for(
    model: Model, domain: Domain, options: Options, ops: ArrayOps, dtype: Precision, max_memory: int | None
) -> Problem:
    """Raises if the model or the options do not suit the domain."""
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
    """An angular spectrum is isotropic by definition, and may be traced, so it is not evaluated."""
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
