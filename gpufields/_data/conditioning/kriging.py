"""The set-up of kriging: everything that does not depend on the data's values, which new values can reuse.

Repeated data are merged into *sites*, a solver is chosen for their covariance matrix, and the operator that
draws conditional fields is built. A *plan* is an algorithm for drawing the prior, with a known error in its
covariance. `cells` are coordinates, which on a grid are measured in cells from its first point.
"""

import contextlib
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
from ..._errors import EmbeddingError
from ..._operators.algebra import Stacked, composed
from ..._operators.components import unanchored
from ..._operators.matrix import Matrix, Selection
from ..._operators.noise.stream import Given, Source
from ..._operators.operator import Operator
from ..._operators.windows import Window
from ..._support import forcing
from ..._support.arrays import Array, LibraryArray, to_numpy
from ..._support.arrays.host import HOST
from ..._support.arrays.tree import Tree
from ..observations.batches import RasterData
from ..observations.covariance import DataCovariance
from ..observations.drift import Basis
from ..observations.layout import DataLayout
from ..observations.observations import Observations, Sites
from ..observations.places import Places
from ..solvers import choice
from ..solvers.base import Solver
from ..solvers.conjugate_gradients import TOLERANCE, ConjugateGradients, check_converged
from ..solvers.dense import PivotedCholesky
from ..solvers.system import KrigingSystem
from . import off_grid
from .data_operator import DataOperator
from .kriged import Conditioned, Drift, Kriged
from .matrix_free import MatrixFreeSystem
from .off_grid.joint import JointDistribution
from .readers import Readers, Residuals

#: The largest product of grid points and sites for which JAX's compilation is deferred, for data on the grid.
_MAX_DEFERRED_PAIRS = 5e7


class Kriging:
    """The kriging system of some data, its solver, and the operator that draws conditional fields.

    The kriging mean and variance do not need that operator, which can cost far more than they do if the data
    are off the grid, or if JAX must compile it. Building it is then deferred until `blank` is first used.
    `is_deferred` says that it is still to be built, and `was_deferred` that it was not built at once.
    """

    #: The flattened variance map, if it was computed along with a mean.
    variance: np.ndarray | None = None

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
        self.backend, self.variables = backend, prior.variables
        locator, variables, stand_in = layout.locator, math.prod(prior.variables), problem.terms.stand_in
        #: The number of entries of a field.
        self.size = variables * problem.domain.size
        self._prior, starts_at_mean = unanchored(prior.operator)
        #: Whether the field is intrinsic and pinned to its mean at the first grid point. Such a field is
        #: kriged with an unknown mean, and with the pinned value as one more datum.
        self.is_anchored = starts_at_mean and not layout.unknown_mean
        has_constant = layout.unknown_mean or starts_at_mean
        self.sites = sites = self._sites()
        self._readers = Readers.of(layout, sites, variables)
        #: The map from values to residuals at the sites, on the host.
        self._residuals = Residuals.of(layout, sites, self._readers, variables)
        cells, is_linear = self._readers.cells, sites.places.is_linear.any()
        #: Whether covariances come from products with the prior's operator, rather than from a formula.
        self.is_matrix_free = bool(is_linear or stand_in)
        if stand_in and len(cells):
            raise ValueError(
                f"{sites.name(np.flatnonzero(~locator.holds(sites.places.cells)))} must lie on the domain's "
                "own points, as this model is defined only there: pass snap=True"
            )
        if is_linear:
            basis = Basis.on_domain(layout.drift_on_grid, variables, has_constant)
        else:
            basis = Basis.at(sites.drift, sites.places.variable, variables, has_constant)
        covariance = DataCovariance.of_prior(problem, prior.variables)
        # The plan may not exist yet, so `tol` stands in for its error until `blank` is built.
        self.system = KrigingSystem(covariance, sites, basis, problem.options.tol)

        #: Whether the domain is a regular grid. Only a grid has lattices for its data and boxes for its maps.
        self.is_grid = isinstance(problem.domain, Grid)
        #: The joint distribution of the grid and the extra points, if it is built early. `blank` consumes it.
        self._joint = self._sparse_joint() if self.is_grid else None
        #: The size of the FFTs in one product with the data's covariance matrix, for estimates of cost.
        self.product_size, self._dense_points = (self._joint.prior if self._joint else prior).noise_size, 0
        if self.is_grid and not self._joint:  # only a grid needs a dense matrix for its extra points
            self.product_size, self._dense_points = self.size, len(cells)
        # Linear observations have only a weak preconditioner, so they use a dense factor up to a larger size.
        always_dense = choice.MAX_PREFERRED_DENSE if is_linear else choice.ALWAYS_DENSE
        kind = choice.choose_solver(
            len(sites), self.product_size, off_grid=self._dense_points, always_dense=always_dense
        )
        self.is_iterative = kind == "iterative"
        needed = choice.dense_bytes(self._dense_points if self.is_iterative else len(sites))
        needed += choice.iterative_bytes(len(sites)) if self.is_iterative else 0
        problem.reserve(HOST, needed, f"conditioning on {len(sites)} data")
        self.was_deferred = self._can_defer()
        if not self.was_deferred:
            _ = self.blank

    @property
    def is_deferred(self) -> bool:
        return "blank" not in vars(self)

    @functools.cached_property
    def blank(self) -> Conditioned:
        """The posterior's map from noise to fields, on the device, with no values and a prior mean of 0."""
        problem, sites, (cells, of_field, order) = self.problem, self.sites, self._readers
        window: Operator = Window.of(self._prior.shape)
        joint = DataOperator(window.shape, self._prior, window)  # data on the grid reuse the prior's plan
        if len(cells):
            problem.reserve(HOST, choice.dense_bytes(self._dense_points), f"draws given {len(sites)} data")
            built = self._joint or off_grid.build(problem, self.system.model, cells, self.progress)
            lattice, window = max(math.prod(built.torus or ()), built.prior.points), built.window
            joint = self.on_device(built.operator, 2 * lattice)
            self._joint, self.report = None, built.report(problem, self.report)
            del built
        plan_error = self.report.covariance_error / (self.system.scales.max() or 1)
        self.system = system = replace(self.system, plan_error=plan_error)
        readers = composed(Stacked.of(*of_field), window) if of_field else None
        limit_of_indices = max(window.noise_size, sum(self.layout.sizes) + 1)
        if self.is_matrix_free:
            noiseless = replace(joint, shape=(len(sites),), readers=readers, order=order)
            steps = float64_steps(self.backend)
            self.system = MatrixFreeSystem(
                system.model,
                sites,
                system.basis,
                plan_error,
                layout=self.layout,
                measured=steps.ops.placed(noiseless, "float64", 2 * limit_of_indices),
                steps=steps,
                window=window,
                has_formula=self.report.stationary and not system.model.is_stand_in,
                progress=self.progress,
            )
        errors = np.sqrt(sites.error_variance) if sites.error_variance.any() else None
        residuals, readers, order, errors, solver, drift = self.on_device(
            (self._residuals, readers, order, errors, self._solver(), self._drift()), limit_of_indices
        )
        measured = replace(joint, shape=(len(sites),), readers=readers, order=order, deviations=errors)
        return Conditioned(
            problem.dtype,
            Kriged(window.shape, measured, cast(Operator, joint.readers), solver, drift),
            variables=self.variables,
            residuals=residuals,
            noise_stream=self.layout.noise_stream,
        )

    def given(self, mean: LibraryArray, values: Sequence[LibraryArray]) -> Conditioned:
        """`blank` with the prior `mean`, which is on the device, and with one array of values per batch."""
        on_device = tuple(self.problem.ops.asarray(x, self.problem.dtype) for x in values)
        return replace(self.blank, mean=mean, values=on_device)

    def residual(self, mean: np.ndarray, values: Sequence[Array]) -> np.ndarray:
        """The data minus the prior `mean`, with shape `(rows of values, sites)`, on the host."""
        return np.asarray(self._residuals(HOST, list(map(to_numpy, values)), mean, "float64"))

    def is_uncertain(self) -> np.ndarray:
        """A mask of the entries of the flattened field that no exact datum fixes."""
        locator, places, domain = self.layout.locator, self.sites.places, self.problem.domain
        fixed = places[places.is_point & locator.holds(places.cells) & (self.sites.error_variance == 0)]
        mask = np.ones((math.prod(self.variables), domain.size), bool)
        mask[fixed.variable, locator.index_of(fixed.cells)] = False
        if not self.is_grid:  # points may share a location, for which `index_of` gives only one
            mask = mask[:, locator.index_of(domain.positions)]
        return mask.ravel()

    def solve_iteratively(self, rows: np.ndarray) -> np.ndarray:
        """`K⁻¹ x` for each row `x`, by the posterior's solver on its device."""
        kriged, source = self.blank.operator, Given(self.backend.ops.asarray(rows, self.problem.dtype))
        assert kriged.solver
        return to_numpy(self.draw(kriged.solver.for_pass(0, kriged.measured), source)).astype(float)

    def draw(self, operator: Operator, source: Source) -> Array:
        """Apply an operator that contains the posterior's solver, and check that the solver converged.

        `max_memory` sets the size of the chunks. One row is always allowed, though it may need more than a
        field does: a limit that lets a posterior draw must not stop it from predicting.
        """
        field_map, limit = FieldMap(self.problem.dtype, operator), self.problem.max_memory
        limit = limit and max(limit, field_map.work_bytes(self.backend, source))
        values = self.backend.draw(field_map, source, limit)
        check_converged(self.backend.ops, self.blank.operator.solver, values)
        return values

    @functools.cached_property
    def factor(self) -> PivotedCholesky:
        """The dense Cholesky factor of the kriging system, on the host."""
        return PivotedCholesky.of(self.system)

    def can_be_dense(self) -> bool:
        """Whether `factor` would fit in memory and within the limit on its size."""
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
        """Replace conjugate gradients by a dense factor if that is affordable, and return whether it was."""
        has_rasters = any(isinstance(batch, RasterData) for batch in self.layout.batches)
        if (has_rasters and len(self.sites) > choice.MAX_PREFERRED_DENSE) or not self.can_be_dense():
            return False
        self.is_iterative = False
        solver = self.on_device(self._solver(), len(self.sites))
        self.blank = replace(self.blank, operator=replace(self.blank.operator, solver=solver))
        return True

    @property
    def details(self) -> tuple[str, ...]:
        """The lines that describe the posterior in its report."""
        tolerance = TOLERANCE[self.problem.dtype]
        solved = (f"solved by conjugate gradients, to {tolerance:g}",) if self.is_iterative else ()
        return (*self.report.details, *solved, f"conditioned on {self.layout}")

    def on_device(self, tree: Tree, index_limit: int) -> Tree:
        """Copy the arrays of `tree` to the device. `index_limit` bounds the values of its integer arrays."""
        return self.problem.ops.placed(tree, self.problem.dtype, index_limit)

    def _sparse_joint(self) -> JointDistribution | None:
        """A joint distribution of the grid and the extra points that needs no dense matrix of all pairs.

        The result is `None` if dense matrices should be used instead.
        """
        problem, covariance, count = self.problem, self.system.model, len(self._readers.cells)
        if count <= choice.MAX_PREFERRED_DENSE:
            return None
        if self.can_be_dense() and not off_grid.prefers_sparse(problem.domain, covariance, count):
            return None
        try:
            return off_grid.build(problem, covariance, self._readers.cells, self.progress, is_sparse=True)
        except (EmbeddingError, MemoryError) as error:
            if count <= choice.MAX_DENSE:
                return None
            subject = f"{count} data off the grid exceed the limit of {choice.MAX_DENSE} for a dense matrix"
            kind = MemoryError if isinstance(error, MemoryError) else EmbeddingError
            raise kind(f"{subject}; {error}") from None

    def _can_defer(self) -> bool:
        """Whether deferring `blank` saves time, and the dense factor is nonsingular for any plan's error."""
        cells, is_small = self._readers.cells, 0 < self.size * len(self.sites) <= _MAX_DEFERRED_PAIRS
        pays = len(cells) or (is_small and self.problem.ops.traces)
        if self.is_iterative or self.is_matrix_free or not pays or forcing.is_active():
            return False
        self.system.model.all_terms(list(cells.T))  # raises for a spectrum with data off the grid
        with contextlib.suppress(ValueError):  # the plan's own error decides whether it is singular
            return bool(self.factor)
        return False

    def _solver(self) -> Solver | None:
        """The chosen solver, on the host; or `None` if the drift leaves nothing to solve."""
        if self.is_iterative and isinstance(self.system, MatrixFreeSystem):
            return self.system.iterative_solver()
        if self.is_iterative:
            return ConjugateGradients.of(self.system, self.progress)
        return self.factor.solver() if len(self.factor.order) else None

    def _sites(self) -> Sites:
        """The merged data, including the pinned value if the field `is_anchored`."""
        if not self.is_anchored:
            return self.layout.sites
        # The last datum has no error and no drift, and is at the first grid point.
        data = self.layout.observations()
        places = Places.joined([data.places, Places.of(self.layout.locator.cells_of(np.zeros(1, int)))])
        errors, drift = np.append(data.error_variance, 0), np.pad(data.drift, [(0, 1), (0, 0)])
        return Observations(places, errors, drift, data.name).merged()

    def _drift(self) -> Drift | None:
        system, basis = self.system, self.system.basis
        if not len(system.base):
            return None
        on_grid = basis.varying(self.layout.drift_on_grid).T if self.sites.drift.size else None
        fit = composed(Matrix.of(system.drift_fit), Selection.of(system.base, len(self.sites)))
        return Drift(fit, Matrix.of(system.functions.T), on_grid, basis.has_constant, self.variables)

    def check_anchor(self, mean: LibraryArray, given: Sequence[Array]) -> None:
        """Raise if an exact datum at the first grid point differs from the mean that is fixed there."""
        if not self.is_anchored:
            return
        sites, ops = self.sites, self.problem.ops
        values = self.layout.visible_values(ops, given)
        level = float(to_numpy(ops.xp.reshape(ops.asarray(mean), (-1,))[0]))
        at_anchor = (sites.site_of_datum[:-1] == sites.site_of_datum[-1]) & sites.is_exact[:-1]
        slack = 4 * np.finfo(self.problem.dtype).eps * abs(level)
        differs = at_anchor if values is None else at_anchor & (abs(values - level) > slack).any(axis=0)
        if differs.any():
            found = "a traced value" if values is None else f"{values[:, differs][0, 0]:g}"
            raise ValueError(
                f"{self.layout.name(np.flatnonzero(differs))} gives {found} at the first "
                f"grid point, where a fractional Brownian field is {level:g}: pass unknown_mean=True to "
                "let the field take any value there"
            )
