"""All of conditioning that does not depend on the values: the costly part, which new values reuse."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._arguments import checks
from .._arrays import Array, LibraryArray, fingerprint, is_traced, mesh
from .._arrays.host import HOST
from .._arrays.tree import Tree, map_arrays
from .._backends.base import Backend
from .._embedding.lattices import Placement
from .._embedding.problem import Problem
from .._embedding.report import Report
from .._geometry.grid import Grid
from .._operators.components import unanchored
from .._operators.operator import Operator
from . import off_grid
from .drift import Basis, read_drift, read_drift_at_points
from .joint import Joint, OnGrid
from .kernel import KrigingCovariance
from .kriged import Conditioned, Drift, Kriged, Observed
from .kriging import MATRICES, System
from .mean import MeanReader
from .measured import Measured, Picked, Readers
from .off_grid.request import Request
from .periodic import tabulated
from .refinement import refined
from .sites import Sites, is_grid_point, merge_rows, name_rows
from .variance import variance_map


@dataclass(frozen=True, eq=False)
class DataLayout:
    """Where the data are and how they were measured, a row for each of the user's."""

    cells: np.ndarray
    error_variance: np.ndarray
    #: The drift at the rows and on the grid, with shapes `(rows, p)` and `(grid.size, p)`.
    drift: np.ndarray
    drift_on_grid: np.ndarray
    unknown_mean: bool

    def equals(self, other: Self) -> bool:
        return all(
            np.array_equal(mine, theirs) for mine, theirs in zip(vars(self).values(), vars(other).values())
        )

    def extended(
        self, grid: Grid, cells: np.ndarray, errors: np.ndarray, drift: object, unknown_mean: object
    ) -> Self:
        """This layout with more rows. The last two are the user's arguments for them."""
        is_unknown = self.unknown_mean if unknown_mean is None else checks.flag(unknown_mean, "unknown_mean")
        if self.unknown_mean and not is_unknown:
            raise ValueError("the mean is unknown already: leave unknown_mean unset")
        if (
            isinstance(drift, tuple)
            and len(drift) == 2
            and np.ndim(drift[0]) >= grid.ndim
            and self.drift.size
        ):
            on_grid, drift = read_drift(drift, grid, len(cells))
            if not np.array_equal(on_grid, self.drift_on_grid):
                raise ValueError(
                    "drift must have the same functions as before: give them at the new points alone"
                )
        return replace(
            self,
            cells=np.concatenate([self.cells, cells]),
            error_variance=np.concatenate([self.error_variance, errors]),
            drift=np.concatenate([self.drift, self.drift_at(drift, len(cells))]),
            unknown_mean=is_unknown,
        )

    def drift_at(self, drift: object, rows: int) -> np.ndarray:
        """The user's argument for the same functions at further points."""
        columns = self.drift.shape[1]
        if (drift is None) != (columns == 0):
            raise ValueError(
                f"drift must be given at these points too, with shape ({rows}, {columns})"
                if columns
                else "drift applies only to a sampler that was conditioned with one: leave it unset"
            )
        return read_drift_at_points(np.zeros((rows, 0)) if drift is None else drift, rows, columns)

    def digest(self, values: Array) -> str:
        return fingerprint(self.cells, self.error_variance, self.drift, self.drift_on_grid, values)


class Solution:
    """The solved kriging system of a layout, and its field map on the device."""

    def __init__(
        self, problem: Problem, prior: Operator, report: Report, layout: DataLayout, progress: bool
    ) -> None:
        self.problem, self.layout = problem, layout
        prior, starts_at_mean = unanchored(prior)
        #: A fractional field that starts at its mean is a field with a free level, and one more datum.
        self.is_anchored = starts_at_mean and not layout.unknown_mean
        has_constant = layout.unknown_mean or starts_at_mean
        sites = self._sites()
        problem.reserve(HOST, MATRICES * 8 * len(sites) ** 2, f"conditioning on {len(sites)} data")
        basis = Basis.at(sites.drift, has_constant)
        terms = tabulated(problem) if any(problem.periodic) else problem.terms
        kernel = KrigingCovariance(terms, problem.grid.spacing, from_variogram=not problem.stationary)
        self.scale = kernel.at_zero if problem.stationary else _largest_variogram(kernel, problem, sites)
        request = Request(
            problem, kernel, sites.cells, self.scale, progress, Placement.whole(problem.grid.shape)
        )
        joint, self.report = self._joint(prior, report, request)
        # The variogram keeps more digits at a long range.
        kernel = replace(kernel, from_variogram=has_constant)
        self.system = System.solve(kernel, sites, basis, self.scale, self.report.covariance_error)
        #: The posterior for values and a mean of 0.
        self.blank = self._conditioned(joint)

    def field_map(self, backend: Backend, mean: float | LibraryArray, values: LibraryArray) -> Conditioned:
        """The posterior's field map, for the prior's mean and those values.

        Traced ones cannot be tried, so the mean stands in for them.
        """
        ops, dtype = backend.ops, self.problem.dtype
        backend.check_one_field(self.blank, self.problem.max_memory)
        if is_traced(values):
            with ops.eager():
                tried = refined(self.blank, self.system, backend, np.zeros(1), self.scale)
            return replace(tried, mean=mean).with_values(ops.asarray(values, dtype))
        with ops.eager():
            self._check_anchor(mean, values)
            field_map = replace(self.blank, mean=mean).with_values(ops.asarray(values, dtype))
            return refined(field_map, self.system, backend, values, self.scale) if len(values) else field_map

    def variance(self, progress: bool) -> np.ndarray:
        grid = self.problem.grid
        self.problem.ops.memory.require(8 * grid.size, "the variance map", "use predict on fewer points")
        return variance_map(self.system, grid.shape, self.layout.drift_on_grid, self.scale, progress)

    def _sites(self) -> Sites:
        layout = self.layout
        rows = [layout.cells, layout.error_variance, layout.drift]
        if self.is_anchored:  # the last row: no error and no drift, at the first grid point
            rows = [np.concatenate([x, np.zeros((1, *x.shape[1:]))]) for x in rows]
        return merge_rows(*rows)

    def _joint(self, prior: Operator, report: Report, request: Request) -> tuple[Joint, Report]:
        """The prior's own plan serves data at grid points, so that they keep its fields."""
        grid = self.problem.grid
        if is_grid_point(grid, request.cells).all():
            return OnGrid(prior.shape, prior), report
        built = off_grid.build(request)
        largest_index = 2 * np.prod(built.torus or built.joint.operator.shape, dtype=float)
        joint = self._on_device(built.joint, int(largest_index))
        return joint, Report(
            method=built.method,
            stationary=self.problem.stationary,
            torus=built.torus,
            covariance_error=built.error,
            details=built.details,
            points=grid.size,
            backend=report.backend,
            dtype=report.dtype,
        )

    def _conditioned(self, joint: Joint) -> Conditioned:
        system, sites, rows = self.system, self.system.sites, len(self.layout.cells)
        is_measured = np.ones(len(sites))
        is_measured[sites.site_of_row[rows:]] = 0
        mean_reader = MeanReader.at(sites.cells, self.problem.grid.shape)
        observed = Observed(
            np.zeros(rows), sites.site_of_row[:rows], sites.share[:rows], mean_reader, is_measured
        )
        drift = None
        if len(system.base):
            on_grid = system.basis.varying(self.layout.drift_on_grid).T if sites.drift.size else None
            drift = Drift(
                system.base, system.level, system.basis(sites.drift).T, on_grid, system.basis.has_constant
            )
        errors = np.sqrt(sites.error_variance) if sites.error_variance.any() else None
        grid = self.problem.grid
        if isinstance(joint, OnGrid):
            index = np.ravel_multi_index(tuple(sites.cells.astype(int).T), grid.shape)
            readers = Readers((Picked(index, grid.shape, ()),), None, None, None)
        else:
            readers = Readers((), Picked(np.arange(len(sites)), (len(sites),), ()), None, None)
        parts = observed, readers, errors, system.whiten, drift
        observed, readers, errors, whiten, drift = self._on_device(parts, max(grid.size, len(sites)))
        kriged = Kriged(joint.shape, Measured(joint, readers, errors), whiten, drift)
        return Conditioned(self.problem.dtype, kriged, observed=observed)

    def _on_device(self, tree: Tree, index_limit: int) -> Tree:
        ops, dtype = self.problem.ops, self.problem.dtype

        def moved(x: Any) -> Array:
            return ops.indices(x, index_limit) if x.dtype.kind == "i" else ops.asarray(x, dtype)

        return ops.memory.recovering(lambda: map_arrays(moved, tree))

    def _check_anchor(self, mean: LibraryArray, values: np.ndarray) -> None:
        """Check the value at the anchor, and that repeated exact values agree."""
        sites = self.system.sites
        if self.is_anchored:
            ops = self.problem.ops
            level = float(ops.xp.reshape(ops.asarray(mean), (-1,))[0])
            at_anchor = (sites.site_of_row[:-1] == sites.site_of_row[-1]) & sites.is_exact[:-1]
            differs = at_anchor & (abs(values - level) > 4 * np.finfo(self.problem.dtype).eps * abs(level))
            if differs.any():
                raise ValueError(
                    f"{name_rows(np.flatnonzero(differs))} gives {values[differs][0]:g} at the first grid "
                    f"point, where a fractional Brownian field is {level:g}: pass unknown_mean=True to "
                    "free its level"
                )
            values = np.append(np.where(at_anchor, level, values), level)
        sites.merged(values)


def _largest_variogram(kernel: KrigingCovariance, problem: Problem, sites: Sites) -> float:
    """The largest variogram over the box that holds the grid and the sites."""
    corners = np.vstack([sites.cells, np.zeros(problem.grid.ndim), np.subtract(problem.grid.shape, 1)])
    return float(-kernel(mesh([np.array([-side, side]) for side in np.ptp(corners, axis=0)])).min())
