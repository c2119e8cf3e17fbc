"""Terms: the independent summands of a covariance model, as functions of the lag.

A `Model` holds the user's parameters, and `base.terms_of` expands it into the objects here, which do the
arithmetic. The algorithms that draw and krige see only these. A parameter that JAX or autograd is tracking (a
*traced* one) stays traced in its term.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self, TypeAlias

from .._support.arrays import Array, LibraryArray, is_traced, total

#: A parameter of a model: a float, or a traced 0-d array.
Scalar: TypeAlias = LibraryArray
#: Lags, as one array of components per axis. The arrays broadcast against each other.
Lags = Sequence[LibraryArray]


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """The covariance of one independent summand of a field, in a given number of dimensions."""

    #: The model that the term came from. Messages print it, and equal models have equal terms.
    model: Hashable

    @property
    def stationary(self) -> bool:
        """Whether the term has a stationary covariance. If not, `covariance` returns minus the variogram."""
        return True

    @property
    def even(self) -> bool:
        """Whether the covariance is known to be unchanged by negating any one component of the lag."""
        return True

    @property
    def key(self) -> Hashable:
        """The term's identity in the cache of plans. It holds no reference to a user's function."""
        return self.model

    @property
    def is_custom(self) -> bool:
        """Whether the term involves a user's function, of which only the values are known."""
        return False

    @property
    def stand_in(self) -> "Terms | None":
        """A rough stationary substitute if the covariance is not a function of the lag, and else `None`.

        Kriging then solves iteratively, with the sampler's own products by the covariance matrix. The
        substitute serves only as a preconditioner.
        """
        return None

    def varies_along(self, axis: int) -> bool:
        """Whether the covariance may depend on the lag's component along `axis`."""
        return True

    def on_sphere(self, radius: float) -> Self:
        """The term to use when lags are chords of a sphere of this radius. Most terms need no change."""
        return self

    @abstractmethod
    def covariance(self, lags: Lags) -> LibraryArray: ...

    def variogram(self, lags: Lags) -> LibraryArray:
        zero = [0 * lag[(slice(0, 1),) * lag.ndim] for lag in lags]
        return self.covariance(zero) - self.covariance(lags)


class Profile(ABC):
    """The shape of an isotropic correlation: a function ψ of the squared scaled distance `u = r²`."""

    #: The scaled distance from which the correlation is exactly 0.
    support: ClassVar[float] = math.inf
    stationary: ClassVar[bool] = True

    @property
    def is_analytic(self) -> bool:
        """Whether ψ has a Taylor series at 0, so that its spectrum decays at least exponentially."""
        return False

    @abstractmethod
    def correlation(self, u: Array) -> LibraryArray:
        """Evaluate ψ(u), for an array of any library."""

    def variogram(self, u: Array) -> LibraryArray:
        """Evaluate ψ(0) - ψ(u). Subclasses override this to avoid cancellation at small `u`."""
        return 1 - self.correlation(u)

    def envelope(self, u: Array) -> LibraryArray:
        """An upper bound on `|ψ(v)|` for all `v >= u`. The default suits a positive, decreasing ψ."""
        return self.correlation(u)


@dataclass(frozen=True, eq=False)
class RadialTerm(Term):
    """A term with geometric anisotropy, whose covariance is `weight * ψ(|matrix @ lag|²)`."""

    profile: Profile
    #: The variance, or the scale of a variogram that has no sill.
    weight: Scalar
    #: The matrix `diag(1 / lengths) axesᵀ`, which maps a lag to scaled principal coordinates.
    matrix: Sequence[Sequence[Scalar]]
    #: The length along each principal axis.
    lengths: Sequence[Scalar]
    #: The matrix whose columns are the principal axes, or `None` if they are the coordinate axes.
    axes: Sequence[Sequence[Scalar]] | None

    @property
    def stationary(self) -> bool:
        return self.profile.stationary

    @property
    def even(self) -> bool:
        return all(sum(map(_may_be_nonzero, row)) <= 1 for row in self.matrix)

    @property
    def is_zonal(self) -> bool:
        """Whether some length is infinite, so that a field is constant along that principal axis."""
        return not all(any(map(_may_be_nonzero, row)) for row in self.matrix)

    @property
    def is_constant(self) -> bool:
        """Whether every length is infinite, so that a field has one value everywhere."""
        return not any(map(self.varies_along, range(len(self.matrix))))

    def varies_along(self, axis: int) -> bool:
        return any(_may_be_nonzero(row[axis]) for row in self.matrix)

    def covariance(self, lags: Lags) -> LibraryArray:
        return self.weight * self.profile.correlation(squared_distance(self.matrix, lags))

    def variogram(self, lags: Lags) -> LibraryArray:
        return self.weight * self.profile.variogram(squared_distance(self.matrix, lags))


@dataclass(frozen=True, eq=False)
class ProductTerm(Term):
    """The product of stationary terms."""

    members: tuple[Term, ...]

    @property
    def even(self) -> bool:
        return all(member.even for member in self.members)

    @property
    def key(self) -> Hashable:
        return tuple(member.key for member in self.members)

    @property
    def is_custom(self) -> bool:
        return any(member.is_custom for member in self.members)

    def varies_along(self, axis: int) -> bool:
        return any(member.varies_along(axis) for member in self.members)

    def covariance(self, lags: Lags) -> LibraryArray:
        first, *others = (member.covariance(lags) for member in self.members)
        return math.prod(others, start=first)


def separated(term: Term, axes: Sequence[int]) -> dict[tuple[int, ...], Term]:
    """Factorise a term into as many factors as possible that depend on disjoint subsets of `axes`.

    The result maps each subset to its factor. A term that is not separable gives one entry.
    """
    groups: dict[frozenset[int], list[Term]] = {}
    for member in term.members if isinstance(term, ProductTerm) else [term]:
        own = frozenset(filter(member.varies_along, axes))
        joined = [other for other in groups if other & own or not other or not own]
        members = [each for other in joined for each in groups.pop(other)]
        groups[own.union(*joined)] = [*members, member]
    return {
        tuple(sorted(own)): members[0] if len(members) == 1 else ProductTerm(term.model, tuple(members))
        for own, members in sorted(groups.items(), key=lambda group: sorted(group[0]))
    }


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms of a model. `covariance` and `variogram` sum over them."""

    members: tuple[Term, ...]

    def __iter__(self) -> Iterator[Term]:
        return iter(self.members)

    def __len__(self) -> int:
        return len(self.members)

    def __str__(self) -> str:
        return " + ".join(repr(term.model) for term in self)

    @property
    def stationary(self) -> bool:
        return all(term.stationary for term in self)

    @property
    def even(self) -> bool:
        return all(term.even for term in self)

    @property
    def stand_in(self) -> "Terms | None":
        """The terms with each `Term.stand_in` substituted, or `None` if no term has a stand-in."""
        if not any(term.stand_in for term in self):
            return None
        return Terms(tuple(each for term in self for each in term.stand_in or [term]))

    def on_sphere(self, radius: float | None) -> "Terms":
        """Apply `Term.on_sphere` to each term, unless `radius` is `None`."""
        return Terms(tuple(term.on_sphere(radius) for term in self)) if radius else self

    def covariance(self, lags: Lags) -> LibraryArray:
        return total(term.covariance(lags) for term in self)

    def variogram(self, lags: Lags) -> LibraryArray:
        return total(term.variogram(lags) for term in self)


def squared_distance(matrix: Sequence[Sequence[Scalar]], lags: Lags) -> LibraryArray:
    """Compute `|matrix @ lag|²`. Zero entries are skipped, so a diagonal matrix costs one full-size pass."""
    rows = ([entry * lag for entry, lag in zip(row, lags) if _may_be_nonzero(entry)] for row in matrix)
    # A component that does not affect the distance must still broadcast into the result's shape.
    ignored = [0 * lag for lag, column in zip(lags, zip(*matrix)) if not any(map(_may_be_nonzero, column))]
    return total(itertools.chain((total(products) ** 2 for products in rows if products), ignored))


def _may_be_nonzero(entry: Scalar) -> bool:
    """Whether an entry is non-zero or traced. A traced entry is never skipped, even if it is 0."""
    return is_traced(entry) or bool(entry != 0)
