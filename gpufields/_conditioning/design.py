"""All of conditioning that does not depend on the values: the costly part, which new values reuse."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array, LibraryArray, is_traced, to_numpy
from .._arrays.host import HOST
from .._arrays.tree import Tree, map_arrays
from .._backends.base import Backend
from .._backends.maps import FieldMap
from .._embedding.problem import Problem
from .._embedding.report import Report
from .._operators.components import unanchored
from . import kriging
from .covariance import DataCovariance
from .drift import Basis
from .equations import Equations
from .joint import Joint, OnGrid
from .kriged import Conditioned, Drift, Kriged, Observed
from .kriging import System, Whitening
from .layout import DataLayout
from .mean import MeanReader
from .measured import Measured
from .places import Places
from .prior import Split, joint_with_points, report_of, scales_of
from .refinement import refined
from .sites import Sites, merged


class Solution:
    """The kriging equations of a layout, and its field map on the device."""

    def __init__(
        self, problem: Problem, prior: FieldMap, report: Report, layout: DataLayout, progress: bool
    ) -> None:
        self.problem, self.layout, self.report, self.progress = problem, layout, report, progress
        grid, variables = problem.grid, math.prod(prior.variables)
        operator, starts_at_mean = unanchored(prior.operator)
        #: A fractional field that starts at its mean is a field with a free level, and one more datum.
        self.is_anchored = starts_at_mean and not layout.unknown_mean
        has_constant = layout.unknown_mean or starts_at_mean
        sites = self._sites()
        split = Split.of(grid, sites.places)
        self._reserve_dense(len(sites))
        basis = Basis.at(sites.drift, sites.places.variable, variables, has_constant)
        covariance = DataCovariance.of(problem, prior.variables)
        scales = scales_of(covariance, sites.places.cells)
        joint: Joint = OnGrid(operator.shape, operator)  # so data on the grid keep the prior's fields
        if len(split.cells):
            built = joint_with_points(problem, covariance, split.cells, progress)
            lattice = max(math.prod(built.torus or ()), built.joint.operator.points)
            joint, self.report = self.on_device(built.joint, 2 * lattice), report_of(built, problem, report)
            del built
        plan_error = self.report.covariance_error / (scales.max() or 1)
        covariance = covariance.from_variogram() if has_constant else covariance
        self.equations = Equations(covariance, sites, basis, scales, plan_error)
        #: These two are on the host.
        self.readers = split.readers(sites.places, variables, grid.shape)
        self.observed = self._observed(split, variables)
        #: The posterior for values and a mean of 0.
        self.blank = self._conditioned(joint, prior)

    @functools.cached_property
    def system(self) -> System:
        return System.solve(self.equations)

    def field_map(self, backend: Backend, mean: float | LibraryArray, values: Sequence[Array]) -> Conditioned:
        """The posterior's field map, for the prior's mean and those values.

        Traced ones cannot be tried, so the mean stands in for them.
        """
        ops, dtype = backend.ops, self.problem.dtype
        backend.check_one_field(self.blank, self.problem.max_memory)
        if any(map(is_traced, values)):
            with ops.eager():
                tried = self._refined(self.blank, backend, np.zeros(len(self.layout.entries)))
            return replace(tried, mean=mean).with_values([ops.asarray(x, dtype) for x in values])
        with ops.eager():
            data = self.layout.picked(values)
            self._check_anchor(mean, data)
            field_map = replace(self.blank, mean=mean).with_values([ops.asarray(x, dtype) for x in values])
            return self._refined(field_map, backend, data) if len(data) else field_map

    def on_device(self, tree: Tree, index_limit: int) -> Tree:
        ops, dtype = self.problem.ops, self.problem.dtype

        def moved(x: Any) -> Array:
            return ops.indices(x, index_limit) if x.dtype.kind == "i" else ops.asarray(x, dtype)

        return ops.memory.recovering(lambda: map_arrays(moved, tree))

    def _refined(self, field_map: Conditioned, backend: Backend, data: np.ndarray) -> Conditioned:
        return refined(field_map, self.equations, self.system.tightest, backend, data)

    def _reserve_dense(self, sites: int) -> None:
        if sites > kriging.MOST_SITES:
            raise ValueError(
                f"points has {sites} distinct data off the grid, but the limit is {kriging.MOST_SITES}: thin "
                "or average them"
            )
        self.problem.reserve(HOST, kriging.bytes_for(sites), f"conditioning on {sites} data")

    def _sites(self) -> Sites:
        if not self.is_anchored:
            return self.layout.sites
        # The last datum has no error and no drift, and is at the first grid point.
        places, *others = self.layout.by_datum()
        errors, drift = (np.concatenate([x, np.zeros((1, *x.shape[1:]))]) for x in others)
        places = Places.joined([places, Places.of(np.zeros((1, self.problem.grid.ndim)))])
        return merged(places, errors, drift, self.layout.name)

    def _observed(self, split: Split, variables: int) -> Observed:
        sites, layout, count = self.equations.sites, self.layout, len(self.layout.entries)
        is_measured = np.ones(len(sites))
        is_measured[sites.site_of_datum[count:]] = 0
        has_gaps = not all(batch.is_measured.all() for batch in layout.batches)
        return Observed(
            values=tuple(np.zeros(batch.is_measured.shape) for batch in layout.batches),
            entries=layout.entries if has_gaps else None,
            site_of_datum=sites.site_of_datum[:count],
            share=sites.share[:count],
            mean_at_points=MeanReader.at(split.cells, variables, self.problem.grid.shape),
            is_measured=is_measured,
        )

    def _conditioned(self, joint: Joint, prior: FieldMap) -> Conditioned:
        equations, sites, basis = self.equations, self.equations.sites, self.equations.basis
        drift = None
        if len(equations.base):
            on_grid = basis.varying(self.layout.drift_on_grid).T if sites.drift.size else None
            at_sites = equations.functions.T
            drift = Drift(
                equations.base, equations.level, at_sites, on_grid, basis.has_constant, prior.variables
            )
        errors = np.sqrt(sites.error_variance) if sites.error_variance.any() else None
        solver = Whitening(self.system.whiten) if len(sites) > len(equations.base) else None
        largest_index = max(
            math.prod(prior.shape), sum(batch.is_measured.size for batch in self.layout.batches) + 1
        )
        parts = self.observed, self.readers, errors, solver, drift
        observed, readers, errors, solver, drift = self.on_device(parts, largest_index)
        kriged = Kriged(joint.shape, Measured(joint, readers, errors, len(sites)), solver, drift)
        return Conditioned(self.problem.dtype, kriged, variables=prior.variables, observed=observed)

    def _check_anchor(self, mean: LibraryArray, values: np.ndarray) -> None:
        """Check the value at the anchor, and that repeated exact values agree."""
        sites = self.equations.sites
        if self.is_anchored:
            ops = self.problem.ops
            level = float(to_numpy(ops.xp.reshape(ops.asarray(mean), (-1,))[0]))
            at_anchor = (sites.site_of_datum[:-1] == sites.site_of_datum[-1]) & sites.is_exact[:-1]
            differs = at_anchor & (abs(values - level) > 4 * np.finfo(self.problem.dtype).eps * abs(level))
            if differs.any():
                raise ValueError(
                    f"{self.layout.name(np.flatnonzero(differs))} gives {values[differs][0]:g} at the first "
                    f"grid point, where a fractional Brownian field is {level:g}: pass unknown_mean=True to "
                    "free its level"
                )
            values = np.append(np.where(at_anchor, level, values), level)
        sites.check_repeats(values)
