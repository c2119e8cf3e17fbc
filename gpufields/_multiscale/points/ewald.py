"""A sum of Gaussian covariances at scattered points, split by range as in Ewald summation.

The Gaussians are sorted from widest to narrowest, and a *cut* is the number that count as wide. The wide ones
are drawn on a lattice and interpolated, and the narrow ones have a sparse Cholesky factor. The cut minimises
the sum of both costs. If the points form clusters that the narrow Gaussians do not connect, each dense
cluster is split again, with a finer lattice of its own.

A *design* (`CostedPiece`) is a cost in seconds with a function that builds a `Piece`, which is an operator
with its error bound. The *budget* is the absolute error allowed in any covariance.
"""

import bisect
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._embedding.plan import Rejected
from ..._embedding.problem import Problem, Search
from ..._models.terms import RadialTerm
from ..._operators.algebra import Concatenated
from ..._operators.components import Components
from ..pieces import CostedPiece, Piece, costed_sum, dense_piece
from . import lattice, sparse_cholesky
from .cap import Cap
from .cloud import Cloud
from .gaussians import Gaussians
from .lattice import Stencil

#: The narrow part's share of the budget. The wide part has the rest.
_NARROW_SHARE = 0.5
#: The narrow part's share of the budget if it is split again, cluster by cluster.
_CLUSTERS_SHARE = 0.75
#: The numbers of lattice points that are tried if smaller lattices leave no clusters.
_LARGE_LATTICE_POINTS = tuple(2**k for k in range(19, 25))
#: A design that needs more memory than this loses to one that needs less, even if that one is slower.
_LARGE_BYTES = 2**29
#: Gaussians wider than the domain get a low-rank factor if they have more than this share of the variance.
_MIN_LOW_RANK_VARIANCE_SHARE = 0.1
#: The low-rank factor's share of the budget.
_LOW_RANK_SHARE = 0.1
#: The width of the narrowest Gaussian on a lattice, as assumed for cost estimates.
_TYPICAL_WIDTH_IN_CELLS = 2.5
#: The smallest width that is tried for the narrowest Gaussian, which gives the coarsest lattice.
_MIN_WIDTH_IN_CELLS = 0.5
#: The largest width that is tried for the narrowest Gaussian, which gives the finest lattice.
_MAX_WIDTH_IN_CELLS = 16
#: The smallest ratio between the widths at successive cuts whose cost is estimated.
_CUT_WIDTH_RATIO = 1.15
#: The radius that the fill-in of a sparse factor reaches, in multiples of the covariance's truncation radius.
_FILL_IN_RADII = 1.2
#: Clusters are sought if the sparse factor has more entries per point than this.
_CROWDED_ENTRIES_PER_POINT = 300
#: The fewest points in a cluster that is split again.
_MIN_CLUSTER_POINTS = 2000
#: The most clusters that are split again, since each has an operator of its own.
_MAX_CLUSTERS = 32
#: A covariance on a spherical lattice must decay to this share of its budget within half the period.
_DECAYED_SHARE = 1e-3
#: The stand-in for a design that cannot be built.
_INFEASIBLE = CostedPiece(math.inf, lambda: Piece(Components(()), math.inf))
#: A Gaussian at least this many domain diameters wide is factorised at low rank.
_MIN_WIDTH_IN_DIAMETERS = 1.5
#: The numerical rank of such a Gaussian is about `_RANK_PER_AXIS ** ndim`.
_RANK_PER_AXIS = 5
#: The largest rank of the low-rank factor.
_MAX_RANK = 300
#: The cost of the low-rank factor, for set-up and a hundred fields.
_SECONDS_PER_LOW_RANK_ENTRY = 2e-7
#: The pivot is the first point with at least this share of the largest residual variance. An arbitrary number
#: below 1 keeps round-off from deciding between equal points.
_PIVOT_THRESHOLD = 0.8765


@dataclass(frozen=True)
class Ewald:
    """The task of drawing `gaussians` at the points of `cloud`, with covariance errors within `budget`."""

    problem: Problem
    #: The planner, which is called for the lattice.
    search: Search
    cloud: Cloud
    gaussians: Gaussians
    budget: float

    def design(self) -> CostedPiece:
        """The cheapest design, with a low-rank factor for any Gaussians far wider than the domain."""
        gaussians, designs = self.gaussians, []
        widest = gaussians[: int((gaussians.widths >= _MIN_WIDTH_IN_DIAMETERS * self.cloud.diameter).sum())]
        if widest.variance > _MIN_LOW_RANK_VARIANCE_SHARE * gaussians.variance:
            cost = _SECONDS_PER_LOW_RANK_ENTRY * len(self.cloud) * _RANK_PER_AXIS ** len(self.cloud.extent)
            designs.append(
                CostedPiece(cost, partial(_low_rank, self.cloud, widest, _LOW_RANK_SHARE * self.budget))
            )
            gaussians = gaussians[len(widest) :]
        rest = replace(self, gaussians=gaussians, budget=self.budget * (1 - _LOW_RANK_SHARE * len(designs)))
        if (best := rest.cheapest(may_cluster=True)) is _INFEASIBLE:
            raise Rejected("the spacing of the points varies too much for one lattice and a sparse factor")
        return costed_sum([*designs, best])

    def cheapest(self, may_cluster: bool) -> CostedPiece:
        """The design of the cheapest cut. With `may_cluster`, splitting each cluster again is also tried."""
        best, entries_of_best, cuts = _INFEASIBLE, math.inf, list(self._cuts())
        for cut in cuts:
            narrow_design, entries = self._narrow(cut).by_sparse_factor()
            if narrow_design.cost >= best.cost:  # later cuts only make the sparse factor larger
                break
            if (design := self._with_wide_part(cut, narrow_design)).cost < best.cost:
                best, entries_of_best = design, entries
        if may_cluster and entries_of_best > _CROWDED_ENTRIES_PER_POINT * len(self.cloud):
            best = min(
                best,
                self._clustered(cuts),
                key=lambda x: (x.cost == math.inf, x.min_bytes > _LARGE_BYTES, x.cost),
            )
        return best

    def _clustered(self, cuts: list[int]) -> CostedPiece:
        """A design with a small lattice, whose narrow part is split again in each dense cluster.

        Lattices of 4 and 100 times the number of points are tried, and larger ones only if both fail. On a
        graded mesh each split removes only the outer points, so there may be tens of nested splits. The
        narrow part therefore keeps most of the budget.
        """
        best, count = _INFEASIBLE, len(self.cloud)
        for size in 4 * count, 100 * count, *(size for size in _LARGE_LATTICE_POINTS if size > 100 * count):
            cut = self._cut_for(cuts, size)
            narrow_design = self._narrow(cut, _CLUSTERS_SHARE).by_clusters()
            best = min(
                best,
                self._with_wide_part(cut, narrow_design, _CLUSTERS_SHARE),
                key=lambda design: design.cost,
            )
            if best is not _INFEASIBLE and size >= 100 * count:
                break
        return best

    def _cuts(self) -> Iterator[int]:
        """The cuts to try, from the most wide Gaussians that a feasible lattice can resolve, down to 0."""
        widths, last_width = self.gaussians.widths, 0.0
        max_lattice_points = min(max(1e8, 300 * len(self.cloud)), 2**30)
        for cut in range(len(widths), 0, -1):
            if (
                widths[cut - 1] >= _CUT_WIDTH_RATIO * last_width
                and self._lattice_size(cut) <= max_lattice_points
            ):
                yield cut
                last_width = widths[cut - 1]
                if last_width > self.cloud.diameter:
                    break
        yield 0

    def _cut_for(self, cuts: list[int], size: float) -> int:
        """The first of the `cuts` whose lattice has at most `size` points."""
        return next(cut for cut in cuts if not cut or self._lattice_size(cut) <= size)

    def _lattice_size(self, cut: int) -> float:
        return lattice.size(self.cloud.extent, self.gaussians.widths[cut - 1] / _TYPICAL_WIDTH_IN_CELLS)

    def _narrow(self, cut: int, share: float = _NARROW_SHARE) -> "Ewald":
        """The task for the Gaussians from `cut` on, with that share of the budget, or all if `cut` is 0."""
        return replace(self, gaussians=self.gaussians[cut:], budget=self.budget * (share if cut else 1))

    def _with_wide_part(
        self, cut: int, narrow_design: CostedPiece, share: float = _NARROW_SHARE
    ) -> CostedPiece:
        """The narrow part's design, plus the cheapest lattice for the Gaussians before `cut`."""
        if not cut or narrow_design is _INFEASIBLE:
            return narrow_design
        wide = replace(self, gaussians=self.gaussians[:cut], budget=(1 - share) * self.budget)
        wide_design = min(wide.on_cartesian_lattice(), wide.on_spherical_lattice(), key=lambda x: x.cost)
        return costed_sum([wide_design, narrow_design])

    def on_cartesian_lattice(self) -> CostedPiece:
        """The design of a Cartesian lattice for all the Gaussians."""
        spacing = self.gaussians.widths[-1] / _TYPICAL_WIDTH_IN_CELLS
        return lattice.design(len(self.cloud), self.cloud.extent, spacing, self.build_on_lattice)

    def on_spherical_lattice(self) -> CostedPiece:
        """The design of a longitude-latitude lattice, if the points lie in a region of a sphere.

        Gaussians whose truncation radius exceeds the region's length would need a long period in longitude,
        so they get a Cartesian lattice of their own.
        """
        if not (cap := self.cloud.cap):
            return _INFEASIBLE
        gaussians, threshold = self.gaussians, _DECAYED_SHARE * self.budget
        first = bisect.bisect_left(
            range(len(gaussians)), True, key=lambda k: gaussians[k:].reach(threshold) <= cap.extent[0]
        )
        if first == len(gaussians):
            return _INFEASIBLE
        short = replace(self, gaussians=gaussians[first:], budget=self.budget / (2 if first else 1))
        spacing = gaussians.widths[-1] / _TYPICAL_WIDTH_IN_CELLS
        design = lattice.design(len(self.cloud), cap.extent, spacing, partial(short.build_on_lattice, cap))
        design = design._replace(cost=design.cost + cap.cost(spacing))
        if first:
            design = costed_sum([design, replace(short, gaussians=gaussians[:first]).on_cartesian_lattice()])

        def build() -> Piece:
            try:
                return design.build()
            except Rejected:  # a globe's Cholesky factors have more round-off than an FFT
                return self.build_on_lattice()

        return design._replace(build=build)

    def build_on_lattice(self, cap: Cap | None = None) -> Piece:
        """Draw all the Gaussians on the coarsest lattice that allows interpolation within the budget.

        The lattice is spherical if a `cap` is given, and otherwise Cartesian.
        """
        coordinates = cap.coordinates if cap else self.cloud.boxed
        widths, weights, ndim = self.gaussians.widths, self.gaussians.weights, coordinates.shape[1]

        def error(spacing: float) -> float:
            return Stencil.fitted(widths / spacing, weights).error(widths / spacing, weights, ndim)

        allowed, finest = lattice.STENCIL_SHARE * self.budget, widths[-1] / _MAX_WIDTH_IN_CELLS
        if error(finest) > allowed:
            raise Rejected("interpolation would magnify round-off beyond tol")
        spacing = lattice.largest_acceptable(
            lambda h: error(h) <= allowed, finest, widths[-1] / _MIN_WIDTH_IN_CELLS
        )
        if cap:  # divide the circle exactly, since a `Globe` would round a step that nearly does
            spacing = math.tau * cap.radius / math.ceil(math.tau * cap.radius / spacing)
        variance, stencil = self.gaussians.variance, Stencil.fitted(widths / spacing, weights)
        profile = Gaussians(self.gaussians.rates, weights / variance)
        identity, radius = np.eye(3 if cap else ndim), cap.radius if cap else None
        term = RadialTerm("the wide part", profile, variance, identity.tolist(), (1.0,) * len(identity), None)
        piece = lattice.build(
            self.problem, self.search, term, coordinates, np.full(ndim, spacing), stencil, self.budget, radius
        )
        return piece.with_error(error(spacing))

    def by_sparse_factor(self) -> tuple[CostedPiece, float]:
        """The design of a sparse Cholesky factor for all the Gaussians, and its estimated entries."""
        count, gaussians = len(self.cloud), self.gaussians
        # A variance so far below the budget is not drawn at all, and counts as error.
        if gaussians.variance <= self.budget / 10:
            return CostedPiece(0.0, lambda: Piece(Components((count,)), gaussians.variance)), 0.0
        entries = count * (1 + self.cloud.neighbours(_FILL_IN_RADII * gaussians.reach(self.budget / 100))) / 2
        if math.isinf(sparse_cholesky.cost(count, entries)):
            return _INFEASIBLE, entries
        threshold = sparse_cholesky.negligible(self.budget, entries / count)
        covariance = sparse_cholesky.TruncatedCovariance(
            gaussians.correlation, gaussians.reach(threshold), threshold
        )
        return sparse_cholesky.design(self.cloud, covariance, self.budget, entries), entries

    def by_clusters(self) -> CostedPiece:
        """The design that draws each large cluster independently, and the other points together.

        Covariances between clusters are below 1% of the budget, and are dropped. Each pair of points has only
        one source of error, so every cluster may use the whole budget.
        """
        if not (gap := self.gaussians.reach(self.budget / 100)):
            return _INFEASIBLE
        labels = self.cloud.clusters(gap)
        sizes = np.bincount(labels)
        largest = np.argsort(-sizes, kind="stable")[:_MAX_CLUSTERS]
        groups = [np.flatnonzero(labels == label) for label in largest if sizes[label] >= _MIN_CLUSTER_POINTS]
        groups = [each for each in groups if 2 * self.cloud[each].diameter < self.cloud.diameter]
        if not groups:
            return _INFEASIBLE
        designs = [replace(self, cloud=self.cloud[each]).cheapest(may_cluster=True) for each in groups]
        if len(rest := np.delete(np.arange(len(labels)), np.concatenate(groups))):
            groups.append(rest)
            designs.append(replace(self, cloud=self.cloud[rest]).cheapest(may_cluster=False))
        if _INFEASIBLE in designs:
            return _INFEASIBLE

        def build() -> Piece:
            operators, errors, details = zip(*(design.build() for design in designs))
            joined, error = Concatenated(labels.shape, operators), max(*errors, self.budget / 100)
            return Piece(joined, error, sum(details, ())).from_order(np.concatenate(groups))

        return costed_sum(designs)._replace(build=build)


def _low_rank(cloud: Cloud, gaussians: Gaussians, budget: float) -> Piece:
    """A truncated, pivoted Cholesky factor, for Gaussians that are far wider than the domain.

    On a lattice they would be nearly constant, and interpolation would magnify their round-off. The residual
    is a covariance matrix, so its largest diagonal entry bounds the error.
    """
    factor, residual = np.empty((_MAX_RANK, len(cloud))), np.full(len(cloud), gaussians.variance)
    for rank in range(_MAX_RANK):
        round_off = (rank + 4) * np.finfo(float).eps * gaussians.variance
        if rank and residual.max() + round_off <= budget:
            return dense_piece(factor[:rank].copy(), residual.max() + round_off, f"a part of rank {rank}")
        if residual.max() <= round_off:
            break
        pivot = (residual >= _PIVOT_THRESHOLD * residual.max()).argmax()
        covariances = gaussians.correlation(((cloud.scaled - cloud.scaled[pivot]) ** 2).sum(axis=1))
        factor[rank] = (covariances - factor[:rank, pivot] @ factor[:rank]) / np.sqrt(residual[pivot])
        residual -= factor[rank] ** 2
    raise Rejected("round-off in the low-rank factor of the longest scales exceeds tol")
