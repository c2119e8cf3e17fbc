"""All of conditioning that does not depend on the values: the costly part, which new values reuse."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ..._backends.base import Backend
from ..._backends.maps import FieldMap
from ..._domains.grid import Grid
from ..._embedding.problem import Problem
from ..._embedding.report import Report
from ..._errors import ConvergenceError
from ..._operators.algebra import composed
from ..._operators.components import unanchored
from ..._operators.noise.stream import Stream
from ..._operators.operator import Operator
from ..._operators.windows import Window
from ..._support import forcing
from ..._support.arrays import Array, LibraryArray, is_traced, to_numpy
from ..._support.arrays.host import HOST
from ..._support.arrays.tree import Tree
from ..observations.batches import RasterData
from ..observations.covariance import DataCovariance
from ..observations.drift import Basis
from ..observations.layout import DataLayout
from ..observations.mean import mean_reader
from ..observations.observations import Observations, Sites
from ..observations.places import Places
from ..solvers import choice
from ..solvers.base import Solver
from ..solvers.conjugate_gradients import TOLERANCE, ConjugateGradients
from ..solvers.dense import InverseCholesky
from ..solvers.system import KrigingSystem
from .correction import mean_correction
from .kriged import Conditioned, Drift, Kriged, Observed
from .measured import Measured
from .prior import Split, joint_with_points, report_of
from .refinement import accepted_errors, refined


class Solution:
    """The kriging equations of a layout, and its field map on the device."""

    def __init__(
        self, problem: Problem, prior: FieldMap, report: Report, layout: DataLayout, progress: bool
    ) -> None:
        self.problem, self.layout, self.report, self.progress = problem, layout, report, progress
        locator, variables = layout.locator, math.prod(prior.variables)
        operator, starts_at_mean = unanchored(prior.operator)
        #: A fractional field that starts at its mean is a field with a free level, and one more datum.
        self.is_anchored = starts_at_mean and not layout.unknown_mean
        has_constant = layout.unknown_mean or starts_at_mean
        self.sites = sites = self._sites()
        split = Split.of(locator, sites.places)
        if not isinstance(problem.domain, Grid):  # whose joints need no dense factor
            self._choose_solver(len(sites), 0, prior.noise_size)
        else:
            self._choose_solver(len(sites), int(split.is_point.sum()), variables * problem.domain.size)
        basis = Basis.at(sites.drift, sites.places.variable, variables, has_constant)
        covariance = replace(DataCovariance.of(problem, prior.variables), resolution=locator.resolution)
        scales = covariance.scales(np.vstack([sites.places.cells, locator.corners]))
        # Data on the grid keep the prior's fields.
        measured, window = Measured((0,), operator), cast(Operator, Window.of(operator.shape))
        if len(split.cells):
            built = joint_with_points(problem, covariance, split.cells, progress)
            lattice = max(math.prod(built.torus or ()), built.at_points.prior.points)
            measured, window = self.on_device(built.at_points, 2 * lattice), built.window
            self.report = report_of(built, problem, report)
            del built
        plan_error = self.report.covariance_error / (scales.max() or 1)
        self.system = KrigingSystem(covariance, sites, basis, scales, plan_error)
        readers = split.readers(sites.places, variables, locator)
        from_points = split.from_points(sites.places, variables) if len(split.cells) else None
        mean_readers = [readers] if readers else []
        if from_points:
            mean_readers.append(composed(from_points, mean_reader(locator, split.cells, variables)))
        #: It is on the host.
        self.observed = self._observed(tuple(mean_readers))
        #: The posterior for values and a mean of 0.
        self.blank = self._conditioned(
            measured, window, readers and composed(readers, window), from_points, prior
        )

    @functools.cached_property
    def factor(self) -> InverseCholesky:
        """The dense solver, on the host."""
        return InverseCholesky.of(self.system)

    def can_be_dense(self) -> bool:
        """Whether `factor` is within reach."""
        sites = len(self.sites)
        if forcing.current().solver == "iterative":
            return False
        if "factor" not in vars(self):
            try:
                self.problem.reserve(HOST, choice.dense_bytes(sites), "a dense factor")
            except MemoryError:
                return False
        return sites <= choice.MAX_DENSE

    @property
    def details(self) -> tuple[str, ...]:
        """For the report."""
        tolerance = TOLERANCE[self.problem.dtype]
        solved = (f"solved by conjugate gradients, to {tolerance:g}",) if self.is_iterative else ()
        return (*self.report.details, *solved, f"conditioned on {self.layout}")

    def field_map(self, backend: Backend, mean: float | LibraryArray, values: Sequence[Array]) -> Conditioned:
        """The posterior's field map, for the prior's mean and those values.

        Traced ones cannot be tried, so the mean stands in for them. Hidden ones are checked when they exist.
        """
        ops, dtype = backend.ops, self.problem.dtype
        backend.check_one_field(self.blank, self.problem.max_memory)
        if self.is_anchored:
            with ops.eager():
                self._check_anchor(mean, self.layout.visible_values(ops, values))
        if any(map(is_traced, values)):
            values = self.layout.guarded(ops, values)
            with ops.eager():
                tried = self._refined(self.blank, backend, np.zeros(len(self.layout.entries)))
            return replace(tried, mean=mean).with_values([ops.asarray(x, dtype) for x in values])
        with ops.eager():
            data = self.layout.picked(values)
            field_map = replace(self.blank, mean=mean).with_values([ops.asarray(x, dtype) for x in values])
            if not len(data):
                return field_map
            field_map = self._refined(field_map, backend, data)
            return field_map if self.is_iterative else self._corrected(field_map, backend, data)

    def on_device(self, tree: Tree, index_limit: int) -> Tree:
        return self.problem.ops.placed(tree, self.problem.dtype, index_limit)

    def _refined(self, field_map: Conditioned, backend: Backend, data: np.ndarray) -> Conditioned:
        try:
            return refined(field_map, self.system, backend, self._by_variable(data))
        except ConvergenceError:
            sites = len(self.sites)
            has_rasters = any(isinstance(batch, RasterData) for batch in self.layout.batches)
            if (has_rasters and sites > choice.MAX_PREFERRED_DENSE) or not self.can_be_dense():
                raise
        self.is_iterative = False
        solver = self.on_device(self._solver(), sites)
        self.blank = replace(self.blank, operator=replace(self.blank.operator, solver=solver))
        return self._refined(replace(field_map, operator=self.blank.operator), backend, data)

    def _by_variable(self, data: np.ndarray) -> list[np.ndarray]:
        variable = self.sites.places.variable[self.sites.site_of_datum[: len(data)]]
        return [data[variable == each] for each in range(len(self.system.scales))]

    def _corrected(self, field_map: Conditioned, backend: Backend, data: np.ndarray) -> Conditioned:
        ops, dtype, noiseless = backend.ops, field_map.dtype, replace(field_map, is_noiseless=True)

        def drawn() -> np.ndarray:
            field = backend.draw(noiseless, Stream.of(0, 1, dtype), self.problem.max_memory)
            return np.asarray(to_numpy(field).astype(float).ravel() - to_numpy(field_map.mean).ravel())

        residual = to_numpy(field_map.residual(ops))[0].astype(float)
        tolerances = accepted_errors(self.system, self._by_variable(data), dtype, self.problem.options.tol)
        if (
            correction := mean_correction(self.system, self.factor, self.layout, residual, tolerances, drawn)
        ) is None:
            return field_map
        return replace(field_map, correction=ops.asarray(correction.reshape(field_map.shape), dtype))

    def _choose_solver(self, sites: int, off_grid: int, points: int) -> None:
        self.is_iterative = choice.choose_solver(sites, points, off_grid=off_grid) == "iterative"
        needed = choice.dense_bytes(sites)
        if self.is_iterative:
            needed = choice.dense_bytes(off_grid) + choice.iterative_bytes(sites)
        self.problem.reserve(HOST, needed, f"conditioning on {sites} data")

    def _solver(self) -> Solver | None:
        """On the host."""
        if self.is_iterative:
            return ConjugateGradients.of(self.system, self.progress)
        return self.factor if self.factor.whiten.shape[1] else None

    def _sites(self) -> Sites:
        if not self.is_anchored:
            return self.layout.sites
        # The last datum has no error and no drift, and is at the first grid point.
        data = self.layout.observations()
        places = Places.joined([data.places, Places.of(self.layout.locator.cells_of(np.zeros(1, int)))])
        errors, drift = np.append(data.error_variance, 0), np.pad(data.drift, [(0, 1), (0, 0)])
        return Observations(places, errors, drift, data.name).merged()

    def _observed(self, mean_readers: tuple[Operator, ...]) -> Observed:
        sites, layout, count = self.sites, self.layout, len(self.layout.entries)
        is_measured = np.ones(len(sites))
        is_measured[sites.site_of_datum[count:]] = 0
        has_gaps = not all(batch.is_measured.all() for batch in layout.batches)
        return Observed(
            values=tuple(np.zeros(batch.is_measured.shape) for batch in layout.batches),
            entries=layout.entries if has_gaps else None,
            site_of_datum=sites.site_of_datum[:count],
            share=sites.share[:count],
            mean_readers=mean_readers,
            mean_offsets=offsets if (offsets := layout.mean_offsets).any() else None,
            is_measured=is_measured,
        )

    def _conditioned(
        self,
        measured: Measured,
        window: Operator,
        readers: Operator | None,
        from_points: Operator | None,
        prior: FieldMap,
    ) -> Conditioned:
        system, sites, basis = self.system, self.sites, self.system.basis
        drift = None
        if len(system.base):
            on_grid = basis.varying(self.layout.drift_on_grid).T if sites.drift.size else None
            at_sites = system.functions.T
            drift = Drift(system.base, system.level, at_sites, on_grid, basis.has_constant, prior.variables)
        errors = np.sqrt(sites.error_variance) if sites.error_variance.any() else None
        largest_index = max(
            window.noise_size, sum(batch.is_measured.size for batch in self.layout.batches) + 1
        )
        parts = self.observed, window, readers, from_points, errors, self._solver(), drift
        observed, window, readers, from_points, errors, solver, drift = self.on_device(parts, largest_index)
        measured = replace(
            measured, shape=(len(sites),), readers=readers, deviations=errors, from_points=from_points
        )
        kriged = Kriged(window.shape, measured, window, solver, drift)
        return Conditioned(
            self.problem.dtype,
            kriged,
            variables=prior.variables,
            observed=observed,
            noise_stream=self.layout.noise_stream,
        )

    def _check_anchor(self, mean: LibraryArray, values: np.ndarray | None) -> None:
        """Raise if an exact datum at the first grid point differs from an anchored field's value there."""
        sites, ops = self.sites, self.problem.ops
        level = float(to_numpy(ops.xp.reshape(ops.asarray(mean), (-1,))[0]))
        at_anchor = (sites.site_of_datum[:-1] == sites.site_of_datum[-1]) & sites.is_exact[:-1]
        slack = 4 * np.finfo(self.problem.dtype).eps * abs(level)
        differs = at_anchor if values is None else at_anchor & (abs(values - level) > slack)
        if differs.any():
            found = "a traced value" if values is None else f"{values[differs][0]:g}"
            raise ValueError(
                f"{self.layout.name(np.flatnonzero(differs))} gives {found} at the first "
                f"grid point, where a fractional Brownian field is {level:g}: pass unknown_mean=True to "
                "free its level"
            )
