"""All of conditioning that does not depend on the values: the costly part, which new values reuse."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ..._backends.base import Backend
from ..._backends.cpu.backend import float64_steps
from ..._backends.maps import FieldMap
from ..._domains.grid import Grid
from ..._embedding.problem import Problem
from ..._embedding.report import Report
from ..._operators.algebra import Stacked, composed
from ..._operators.components import unanchored
from ..._operators.matrix import Matrix, Selection
from ..._operators.operator import Operator
from ..._operators.windows import Window
from ..._support import forcing
from ..._support.arrays import Array, LibraryArray, Shape, to_numpy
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
from . import off_grid
from .by_products import ProductSystem
from .kriged import Conditioned, Drift, Kriged, Observed
from .measured import Measured
from .readers import SiteGroups, joins_points


class Kriging:
    """The kriging system of a layout, its solver, and the posterior operator on the device."""

    def __init__(
        self,
        problem: Problem,
        backend: Backend,
        prior: FieldMap,
        report: Report,
        layout: DataLayout,
        progress: bool,
    ) -> None:
        self.problem, self.layout, self.report, self.progress = problem, layout, report, progress
        self.backend = backend
        locator, variables = layout.locator, math.prod(prior.variables)
        operator, starts_at_mean = unanchored(prior.operator)
        #: A fractional field that starts at its mean is a field with a free level, and one more datum.
        self.is_anchored = starts_at_mean and not layout.unknown_mean
        has_constant = layout.unknown_mean or starts_at_mean
        self.sites = sites = self._sites()
        is_point, points, dense_points = ~locator.holds(sites.places.cells), prior.noise_size, 0
        if isinstance(problem.domain, Grid):  # other domains take further points without a dense factor
            is_point |= joins_points(sites.places, is_point)
            points, dense_points = prior.operator.points, int(is_point.sum())
        groups, linear = SiteGroups.of(sites.places, is_point), list(layout.linear_batches(sites))
        stand_in = problem.terms.stand_in
        #: Whether covariances come from products with the prior, rather than from the model's formula.
        self.by_products = bool(linear or stand_in)
        if stand_in and len(groups.cells):
            raise ValueError(
                f"{sites.name(np.flatnonzero(~locator.holds(sites.places.cells)))} must lie on the domain's "
                "own points, as this model is defined only there: pass snap=True"
            )
        # Linear observations have only a weak preconditioner, so a dense factor serves more of them.
        always_dense = choice.MAX_PREFERRED_DENSE if linear else choice.ALWAYS_DENSE
        kind = choice.choose_solver(len(sites), points, off_grid=dense_points, always_dense=always_dense)
        self.is_iterative = kind == "iterative"
        needed = choice.dense_bytes(dense_points if self.is_iterative else len(sites))
        needed += choice.iterative_bytes(len(sites)) if self.is_iterative else 0
        problem.reserve(HOST, needed, f"conditioning on {len(sites)} data")
        if linear:
            basis = Basis.on_domain(layout.drift_on_grid, variables, has_constant)
        else:
            basis = Basis.at(sites.drift, sites.places.variable, variables, has_constant)
        covariance = DataCovariance.of(
            replace(problem, terms=stand_in) if stand_in else problem, prior.variables
        )
        covariance = replace(covariance, resolution=locator.resolution)
        scales = covariance.scales(np.vstack([sites.places.cells, locator.corners]))
        window: Operator = Window.of(operator.shape)
        joint = Measured(operator.shape, operator, window)  # so data on the grid keep the prior's fields
        if len(groups.cells):
            built = off_grid.build(problem, covariance, groups.cells, progress)
            lattice, window = max(math.prod(built.torus or ()), built.prior.points), built.window
            joint, self.report = (
                self.on_device(built.operator, 2 * lattice),
                built.report(problem, report),
            )
            del built
        plan_error = self.report.covariance_error / (scales.max() or 1)
        by_block, order = groups.readers(sites.places, variables, locator, linear)
        at_points = [mean_reader(locator, groups.cells, variables)] if len(groups.cells) else []
        #: The map from values to residuals at the sites, on the host.
        self.observed = self._observed(composed(order, Stacked.of(*by_block, *at_points)))

        readers = composed(Stacked.of(*by_block), window) if by_block else None
        limit_of_indices = max(window.noise_size, layout.is_measured.size + 1)
        if self.by_products:
            steps = float64_steps(backend)
            noiseless = replace(joint, shape=(len(sites),), readers=readers, order=order)
            self.system: KrigingSystem = ProductSystem(
                covariance,
                sites,
                basis,
                scales,
                plan_error,
                layout=layout,
                linear=linear,
                measured=steps.ops.placed(noiseless, "float64", 2 * limit_of_indices),
                steps=steps,
                window=window,
                report=report,
                has_stand_in=bool(stand_in),
                progress=progress,
            )
        else:
            self.system = KrigingSystem(covariance, sites, basis, scales, plan_error)
        errors = np.sqrt(sites.error_variance) if sites.error_variance.any() else None
        observed, readers, order, errors, solver, drift = self.on_device(
            (self.observed, readers, order, errors, self._solver(), self._drift(prior.variables)),
            limit_of_indices,
        )
        measured = replace(joint, shape=(len(sites),), readers=readers, order=order, deviations=errors)
        #: The posterior for values and a mean of 0.
        self.blank = Conditioned(
            problem.dtype,
            Kriged(window.shape, measured, cast(Operator, joint.readers), solver, drift),
            variables=prior.variables,
            observed=observed,
            noise_stream=layout.noise_stream,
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

    def switched_to_dense(self) -> bool:
        """Replace conjugate gradients by a dense factor, if that is within reach."""
        has_rasters = any(isinstance(batch, RasterData) for batch in self.layout.batches)
        if (has_rasters and len(self.sites) > choice.MAX_PREFERRED_DENSE) or not self.can_be_dense():
            return False
        self.is_iterative = False
        solver = self.on_device(self._solver(), len(self.sites))
        self.blank = replace(self.blank, operator=replace(self.blank.operator, solver=solver))
        return True

    @property
    def details(self) -> tuple[str, ...]:
        """For the report."""
        tolerance = TOLERANCE[self.problem.dtype]
        solved = (f"solved by conjugate gradients, to {tolerance:g}",) if self.is_iterative else ()
        return (*self.report.details, *solved, f"conditioned on {self.layout}")

    def on_device(self, tree: Tree, index_limit: int) -> Tree:
        return self.problem.ops.placed(tree, self.problem.dtype, index_limit)

    def _solver(self) -> Solver | None:
        """The chosen solver, on the host; or `None` if the drift leaves nothing to solve."""
        if self.is_iterative and isinstance(self.system, ProductSystem):
            return self.system.iterative_solver()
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

    def _observed(self, mean_readers: Operator) -> Observed:
        sites, layout, count = self.sites, self.layout, len(self.layout.entries)
        is_measured = np.ones(len(sites))
        is_measured[sites.site_of_datum[count:]] = 0
        row_sums = np.ones(len(sites))
        for batch, own in layout.linear_batches(sites):
            row_sums[own] = batch.row_sums
        return Observed(
            values=tuple(np.zeros(batch.is_measured.shape) for batch in layout.batches),
            entries=None if layout.is_measured.all() else layout.entries,
            site_of_datum=sites.site_of_datum[:count],
            share=sites.share[:count],
            mean_readers=mean_readers,
            mean_offsets=offsets if (offsets := layout.mean_offsets).any() else None,
            is_measured=is_measured,
            row_sums=row_sums if self.by_products else None,
        )

    def _drift(self, variables: Shape) -> Drift | None:
        system, basis = self.system, self.system.basis
        if not len(system.base):
            return None
        on_grid = basis.varying(self.layout.drift_on_grid).T if self.sites.drift.size else None
        fit = composed(Matrix.of(system.level), Selection.of(system.base, len(self.sites)))
        return Drift(fit, Matrix.of(system.functions.T), on_grid, basis.has_constant, variables)

    def check_anchor(self, mean: LibraryArray, given: Sequence[Array]) -> None:
        """Raise if an exact datum at the first grid point differs from an anchored field's value there."""
        if not self.is_anchored:
            return
        sites, ops = self.sites, self.problem.ops
        values = self.layout.visible_values(ops, given)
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
