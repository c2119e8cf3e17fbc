"""Ewald's split of a sum of Gaussians: the wide ones go on a lattice, and the narrow ones in a sparse factor.

The cut between them is where the two cost least. If the narrow ones part the points into clusters, each dense
cluster is cut again, with a finer lattice of its own.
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
_OF_NARROW = 0.5
#: That share if the narrow part is cut again, cluster by cluster.
_OF_CLUSTERS = 0.75
#: Larger lattices that are tried if smaller ones leave no clusters.
_GRADED_LATTICES = tuple(2**k for k in range(19, 25))
#: A design that holds more bytes than this gives way to a smaller one with clusters, even if that is slower.
_LARGE_BYTES = 2**29
#: Gaussians that are wider than the points' box are drawn apart if they have this share of the variance.
_MOSTLY_FLAT = 0.1
#: The share of the budget that those Gaussians then take.
_OF_WIDEST = 0.1
#: The narrowest wide Gaussian's width in lattice cells: its usual value, and its limits.
_USUAL_CELLS, _MIN_CELLS, _MAX_CELLS = 2.5, 0.5, 16
#: Each cut that is costed is this many times as wide as the last.
_STEP = 1.15
#: A factor's entries die out by this many times the reach, which is as far as the covariances do.
_FILL = 1.2
#: Clusters are sought if the sparse factor has more than this many entries per point.
_CROWDED = 300
#: A cluster is cut again if it has at least this many points.
_MIN_CLUSTER = 2000
#: The most clusters that are cut again, since each has an operator of its own.
_MAX_CLUSTERS = 32
#: On a globe, a covariance must decay to this share of its budget within half the period.
_DECAYED = 1e-3
#: A globe takes the Gaussians that do so within one of these multiples of the region's length.
_REACHES_IN_EXTENTS = 1.0, 1.5
#: Stands for a design that is out of reach. It is never built.
_INFEASIBLE = CostedPiece(math.inf, lambda: Piece(Components(()), math.inf))
#: A Gaussian at least this many domain diameters wide is factorised at low rank.
_MIN_WIDTH_IN_DIAMETERS = 1.5
#: The numerical rank of such a Gaussian is about `_RANK_PER_AXIS ** ndim`.
_RANK_PER_AXIS = 5
_MAX_RANK = 300
#: The pivot is the first point with this share of the largest variance, so that round-off breaks no ties.
_GOOD_PIVOT = 0.8765


@dataclass(frozen=True)
class Ewald:
    problem: Problem
    search: Search
    cloud: Cloud
    gaussians: Gaussians
    budget: float

    def design(self) -> CostedPiece:
        gaussians, designs = self.gaussians, []
        widest = gaussians[: int((gaussians.widths >= _MIN_WIDTH_IN_DIAMETERS * self.cloud.diameter).sum())]
        if widest.variance > _MOSTLY_FLAT * gaussians.variance:
            cost = 2e-7 * len(self.cloud) * _RANK_PER_AXIS ** len(self.cloud.extent)
            designs.append(
                CostedPiece(cost, partial(_low_rank, self.cloud, widest, _OF_WIDEST * self.budget))
            )
            gaussians = gaussians[len(widest) :]
        rest = replace(self, gaussians=gaussians, budget=self.budget * (1 - _OF_WIDEST * len(designs)))
        if (best := rest.cheapest(may_cluster=True)) is _INFEASIBLE:
            raise Rejected("the points' spacing varies too much for one lattice and a sparse factor")
        return costed_sum([*designs, best])

    def cheapest(self, may_cluster: bool) -> CostedPiece:
        best, entries_of_best, cuts = _INFEASIBLE, math.inf, list(self._cuts())
        for cut in cuts:
            of_narrow, entries = self._narrow(cut).by_sparse_factor()
            if of_narrow.cost >= best.cost:  # and wider cuts only add to that
                break
            if (design := self._joined(cut, of_narrow)).cost < best.cost:
                best, entries_of_best = design, entries
        if may_cluster and entries_of_best > _CROWDED * len(self.cloud):
            best = min(
                best,
                self._clustered(cuts),
                key=lambda x: (x.cost == math.inf, x.min_bytes > _LARGE_BYTES, x.cost),
            )
        return best

    def _clustered(self, cuts: list[int]) -> CostedPiece:
        """The design with the smallest lattice whose narrow part leaves the dense points in clusters.

        On a graded mesh each such cut only peels off the outer points, so there may be tens of them in turn.
        The narrow part therefore keeps most of the budget.
        """
        best, count = _INFEASIBLE, len(self.cloud)
        for size in 4 * count, 100 * count, *(size for size in _GRADED_LATTICES if size > 100 * count):
            cut = self._cut_for(cuts, size)
            of_narrow = self._narrow(cut, _OF_CLUSTERS).by_clusters()
            best = min(best, self._joined(cut, of_narrow, _OF_CLUSTERS), key=lambda design: design.cost)
            if best is not _INFEASIBLE and size >= 100 * count:
                break
        return best

    def _cuts(self) -> Iterator[int]:
        """How many Gaussians are wide: from the most that a lattice can hold, to none."""
        widths, last = self.gaussians.widths, 0.0
        most = min(max(1e8, 300 * len(self.cloud)), 2**30)
        for cut in range(len(widths), 0, -1):
            if widths[cut - 1] >= _STEP * last and self._lattice_size(cut) <= most:
                yield cut
                last = widths[cut - 1]
                if last > self.cloud.diameter:
                    break
        yield 0

    def _cut_for(self, cuts: list[int], size: float) -> int:
        return next(cut for cut in cuts if not cut or self._lattice_size(cut) <= size)

    def _lattice_size(self, cut: int) -> float:
        return lattice.size(self.cloud.extent, self.gaussians.widths[cut - 1] / _USUAL_CELLS)

    def _narrow(self, cut: int, share: float = _OF_NARROW) -> "Ewald":
        return replace(self, gaussians=self.gaussians[cut:], budget=self.budget * (share if cut else 1))

    def _joined(self, cut: int, of_narrow: CostedPiece, share: float = _OF_NARROW) -> CostedPiece:
        if not cut or of_narrow is _INFEASIBLE:
            return of_narrow
        wide = replace(self, gaussians=self.gaussians[:cut], budget=(1 - share) * self.budget)
        return costed_sum(
            [
                min(wide.in_box(), *map(wide.on_globe, _REACHES_IN_EXTENTS), key=lambda design: design.cost),
                of_narrow,
            ]
        )

    def in_box(self) -> CostedPiece:
        """The design of a Cartesian lattice for all the Gaussians."""
        spacing = self.gaussians.widths[-1] / _USUAL_CELLS
        return lattice.design(len(self.cloud), self.cloud.extent, spacing, self.on_lattice)

    def on_globe(self, reach_in_extents: float) -> CostedPiece:
        """The design of a lattice on the points' own sphere, if they lie in a region of one.

        Gaussians that reach farther than the given multiple of its length would need a long period there, so
        they go in a box.
        """
        if not (cap := self.cloud.cap):
            return _INFEASIBLE
        gaussians, level = self.gaussians, _DECAYED * self.budget
        longest = reach_in_extents * cap.extent[0]
        first = bisect.bisect_left(
            range(len(gaussians)), True, key=lambda k: gaussians[k:].reach(level) <= longest
        )
        if first == len(gaussians):
            return _INFEASIBLE
        short = replace(self, gaussians=gaussians[first:], budget=self.budget / (2 if first else 1))
        spacing = gaussians.widths[-1] / _USUAL_CELLS
        design = lattice.design(len(self.cloud), cap.extent, spacing, partial(short.on_lattice, cap))
        design = design._replace(cost=design.cost + cap.cost(spacing, short.gaussians.reach(level)))
        design = (
            costed_sum([design, replace(short, gaussians=gaussians[:first]).in_box()]) if first else design
        )

        def build() -> Piece:
            try:
                return design.build()
            except Rejected:  # the factors of a globe need more room for round-off than an FFT does
                return self.on_lattice()

        return design._replace(build=build)

    def on_lattice(self, cap: Cap | None = None) -> Piece:
        coordinates = cap.coordinates if cap else self.cloud.boxed
        widths, weights, ndim = self.gaussians.widths, self.gaussians.weights, coordinates.shape[1]

        def error(spacing: float) -> float:
            return Stencil.fitted(widths / spacing, weights).error(widths / spacing, weights, ndim)

        allowed, finest = lattice.OF_STENCIL * self.budget, widths[-1] / _MAX_CELLS
        if error(finest) > allowed:
            raise Rejected("interpolation would magnify round-off beyond tol")
        spacing = lattice.coarsest(lambda h: error(h) <= allowed, finest, widths[-1] / _MIN_CELLS)
        if cap:  # a `Globe` would round a step that nearly divides the circle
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
        """The design of a sparse factor for all the Gaussians, and an estimate of its entries."""
        count, gaussians = len(self.cloud), self.gaussians
        if gaussians.variance <= self.budget / 10:
            return CostedPiece(0.0, lambda: Piece(Components((count,)), gaussians.variance)), 0.0
        entries = count * (1 + self.cloud.neighbours(_FILL * gaussians.reach(self.budget / 100))) / 2
        if math.isinf(sparse_cholesky.cost(count, entries)):
            return _INFEASIBLE, entries
        level = sparse_cholesky.negligible(self.budget, entries / count)
        covariance = sparse_cholesky.Near(gaussians.correlation, gaussians.reach(level), level)
        return sparse_cholesky.design(self.cloud, covariance, self.budget, entries), entries

    def by_clusters(self) -> CostedPiece:
        """The covariances between clusters are below the bound that each has for its own."""
        if not (gap := self.gaussians.reach(self.budget / 100)):
            return _INFEASIBLE
        labels = self.cloud.clusters(gap)
        sizes = np.bincount(labels)
        largest = np.argsort(-sizes, kind="stable")[:_MAX_CLUSTERS]
        groups = [np.flatnonzero(labels == label) for label in largest if sizes[label] >= _MIN_CLUSTER]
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
    """A few steps of a pivoted Cholesky factor, for Gaussians that are far wider than the points' box.

    On a lattice they would be nearly constant, and interpolation would magnify their round-off. The remainder
    is a covariance matrix, so its largest variance bounds it.
    """
    factor, left = np.empty((_MAX_RANK, len(cloud))), np.full(len(cloud), gaussians.variance)
    for rank in range(_MAX_RANK):
        round_off = (rank + 4) * np.finfo(float).eps * gaussians.variance
        if rank and left.max() + round_off <= budget:
            return dense_piece(factor[:rank].copy(), left.max() + round_off, f"a part of rank {rank}")
        if left.max() <= round_off:
            break
        pivot = (left >= _GOOD_PIVOT * left.max()).argmax()
        covariances = gaussians.correlation(((cloud.scaled - cloud.scaled[pivot]) ** 2).sum(axis=1))
        factor[rank] = (covariances - factor[:rank, pivot] @ factor[:rank]) / np.sqrt(left[pivot])
        left -= factor[rank] ** 2
    raise Rejected("round-off in its widest part exceeds tol")
