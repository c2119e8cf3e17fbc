"""Kriging from products with the prior's covariance matrix `C`, where no formula gives the data's
covariances.

Linear observations `H u + e` have the covariance matrix `H C Hᵀ + R`, with `R` that of the errors `e`. Each
row takes one product with `C`. The same algorithm serves any data under a model that is not a function of the
lag. A *site* is one row of the kriging system: a distinct data location, or one linear observation.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..._backends.base import Backend
from ..._embedding.report import Report
from ..._errors import OutOfReachError
from ..._operators.algebra import composed, transposed
from ..._operators.blended import blended_variances
from ..._operators.components import Components
from ..._operators.matrix import Matrix, Selection, SparseMatrix
from ..._operators.operator import Operator
from ..._support import forcing
from ..._support.arrays import Array, flat, to_numpy
from ..._support.arrays.rows import slabs
from ..._support.machine.progress import shown
from ..observations.layout import DataLayout
from ..observations.linear import LinearData, times
from ..observations.observations import Observations
from ..observations.places import Places
from ..solvers.base import Solver
from ..solvers.choice import product_seconds
from ..solvers.conjugate_gradients import ConjugateGradients
from ..solvers.eigenvectors import nystrom
from ..solvers.preconditioner import vecchia
from ..solvers.system import KrigingSystem
from .data_operator import DataOperator

#: The total number of field values in one batch of products.
_BATCH_VALUES = 2**21
#: The largest matrix, of linear observations by sites, that `_whitened_residuals` may build.
_MAX_RESIDUAL_ENTRIES = 2**27
#: Exact variances are refused if their products would take longer than this.
_MAX_SECONDS = 120


@dataclass(frozen=True, eq=False, kw_only=True)
class MatrixFreeSystem(KrigingSystem):
    """A kriging system whose covariances come from the prior's operator, in float64."""

    layout: DataLayout
    #: Each batch of linear observations, with the site of each of its rows.
    linear: list[tuple[LinearData, np.ndarray]]
    #: The map from noise to the data at the sites, without measurement errors.
    measured: DataOperator
    #: The float64 back end on which `measured` runs.
    steps: Backend
    #: The map to the domain from the field of `measured`, which may lie on a larger lattice.
    window: Operator
    #: The report of the prior sampler.
    report: Report
    #: Whether `model` is only a rough stationary substitute for the prior's covariance.
    has_stand_in: bool
    progress: bool

    @functools.cached_property
    def gains(self) -> np.ndarray:
        gains = np.ones(len(self.sites))
        for batch, sites in self.linear:
            gains[sites] = batch.gain
        return gains

    @functools.cached_property
    def functions(self) -> np.ndarray:
        """The drift matrix `F`, which is `H f` for linear observations. Raises unless it has full rank."""
        functions = self.basis(self.sites.drift, self.sites.places.variable)
        if not (unknowns := functions.shape[1]):
            return functions
        for batch, sites in self.linear:
            functions[sites] = times(batch.matrix, self._functions_on_grid())
        if (
            np.linalg.matrix_rank(functions / self.gains[:, None], 1e-10 * math.sqrt(len(functions)))
            < unknowns
        ):
            raise ValueError(
                f"the data do not determine the {unknowns} unknown coefficient(s) of the mean and drift, as "
                "when each row of matrix sums to 0: add other data first, drop a drift function, or pass "
                "unknown_mean=False"
            )
        return functions

    def among(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The covariance matrix between two lists of sites, without measurement errors."""
        matrix, places = np.empty((len(columns), len(rows))), self.sites.places[columns]
        # The model's formula is far quicker than products, for the pairs of sites that it covers.
        by_formula = ~places.is_linear & (rows is columns and self._has_formula)
        if by_formula.any():
            matrix[np.ix_(by_formula, by_formula)] = self.model.between(
                places[by_formula], places[by_formula]
            )
        others = np.flatnonzero(~by_formula)
        for part in self._batches(len(others), "products"):
            product = self.measured.covary(
                self.steps, self._unit_vectors(columns[others[part]], len(self.sites))
            )
            matrix[others[part]] = to_numpy(product)[:, rows]
        if by_formula.any():
            matrix[np.ix_(by_formula, others)] = matrix[np.ix_(others, by_formula)].T
        return matrix if rows is columns else matrix.T

    def with_sites(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """The covariances of the target points `places` with the sites, and the targets' own variances."""
        locator, covariances = self.layout.locator, np.empty((len(places), len(self.sites)))
        if not locator.holds(places.cells).all():
            return self._with_sites_by_formula(places), self.model(places, places)
        variances, index = np.empty(len(places)), locator.index_of(places.cells, places.channels[0].block)
        entries = places.variable * locator.domain.size + index
        for part in slabs(len(places), self.measured.prior.points, _BATCH_VALUES):
            fields, covariances[part] = self._with_entries(entries[part])
            variances[part] = fields[np.arange(len(fields)), entries[part]]
        return covariances, variances

    def variance_map(self, whiten: np.ndarray) -> np.ndarray:
        """The flattened kriging variance, from one product with `C` per column of `whiten`.

        `whiten` has a row per site, and `whiten @ whiten.T` is the inverse that the dense solver applies.
        """
        self._check_in_reach(whiten.shape[1])
        functions = self._functions_on_grid()
        with_base = (
            self._on_field(self._unit_vectors(self.base, len(self.sites))).T if len(self.base) else functions
        )
        variance = self._prior_variances() + self.added_by_base(with_base, functions)
        for part in self._batches(whiten.shape[1], "variances"):
            contrasts = whiten[:, part].T
            explained = self._on_field(self.steps.ops.asarray(contrasts))
            if len(self.base):
                explained = explained - contrasts @ self.with_drift @ functions.T
            variance -= np.einsum("ij,ij->j", explained, explained)
        return np.maximum(variance, 0)

    def iterative_solver(self) -> ConjugateGradients:
        """Conjugate gradients, with a preconditioner that is a sum of two parts.

        Sites with a location use regressions on their neighbours. Linear observations use
        `_whitened_residuals` if there are such sites and it fits in memory, and otherwise a Nyström
        approximation.
        """
        sites, errors = self.sites, self.sites.error_variance
        placed, linear = np.flatnonzero(~sites.places.is_linear), np.flatnonzero(sites.places.is_linear)
        parts, pivots = [], errors.copy()
        if len(placed):
            places, drift = sites.places[placed].pruned(), sites.drift[placed]
            data = Observations(places, errors[placed], drift, lambda rows: sites.name(placed[rows]))
            system, selection = (
                KrigingSystem(self.model, data, self.basis, self.plan_error),
                Selection.of(placed, len(sites)),
            )
            levels, pivots[placed] = vecchia(system, self.progress)
            parts.append(composed(transposed(selection), levels))
        if len(placed) and 0 < len(linear) * len(sites) <= _MAX_RESIDUAL_ENTRIES:
            root = composed(selection, self.measured)
            solver = ConjugateGradients(
                placed.shape, pivots[placed], levels, root, errors[placed], is_refinement=True
            )
            parts.append(self._whitened_residuals(linear, placed, solver))
        elif len(linear):
            scales = self.site_scales[linear]
            root, weights = nystrom(lambda rows: self.among(linear, linear[rows]).T, errors[linear], scales)
            parts.append(
                composed(transposed(SparseMatrix.of(linear[:, None], weights[:, None], len(sites))), root)
            )
        solver = ConjugateGradients(pivots.shape, pivots, Components(pivots.shape, tuple(parts)))
        return solver.without_drift(self.functions)

    def _whitened_residuals(self, linear: np.ndarray, placed: np.ndarray, solver: Solver) -> Operator:
        """The preconditioner for the sites `linear`: their errors when kriged from the sites `placed`.

        `solver` does that kriging, and a Cholesky factor whitens the errors. A raster may nearly determine a
        linear observation, so the two groups cannot be preconditioned separately.
        """
        steps, errors = self.steps, self.sites.error_variance
        solver = steps.ops.placed(solver, "float64", self.measured.prior.points + len(errors))
        weights, matrix = np.zeros((len(linear), len(errors))), np.zeros((len(linear),) * 2)
        for part in self._batches(len(linear), "residuals"):
            units = self._unit_vectors(linear[part], len(errors))
            covariances = steps.ops.asarray(to_numpy(self.measured.covary(steps, units))[:, placed])
            weights[part] = to_numpy(units)
            weights[part, placed] = -to_numpy(solver.solve(steps, covariances))
            product = to_numpy(self.measured.covary(steps, steps.ops.asarray(weights[part])))
            matrix[part, : part.stop] = (product + errors * weights[part]) @ weights[: part.stop].T
        lower = np.linalg.cholesky(matrix + np.diag(self.floor(len(errors)) * self.site_scales[linear]))
        return Matrix.of(scipy.linalg.solve_triangular(lower, weights, lower=True, overwrite_b=True))

    @property
    def _has_formula(self) -> bool:
        """Whether `model` equals the operator's covariance. Intrinsic models share only the variogram."""
        return self.report.stationary and not self.has_stand_in

    def _functions_on_grid(self) -> np.ndarray:
        return np.vstack([self.basis(self.layout.drift_on_grid, each) for each in range(len(self.scales))])

    def _prior_variances(self) -> np.ndarray:
        """The diagonal of `C`."""
        size, count = self.layout.locator.domain.size, self.window.points
        if self.has_stand_in:  # one product per variable gives the part of the variance that is constant
            varying, firsts = (
                blended_variances(self.measured.prior).reshape(-1, size),
                np.arange(0, count, size),
            )
            at_first = self._with_entries(firsts)[0][:, firsts].diagonal()
            return np.ravel(varying + (at_first - varying[:, 0])[:, None])
        if self.report.variance is not None:
            return np.repeat(np.array(self.report.variance, float), size)
        # C(x, x) = 2 γ(x - o) + 2 C(x, o) - C(o, o), where o is the first point of each variable.
        entries = np.arange(count)
        variable, origins = entries // size, entries - entries % size
        with_origin = self._with_entries(origins[::size])[0][variable, entries]
        pairs = (self.layout.located(x)[0] for x in (entries, origins))
        return 2 * (with_origin - self.model.from_variogram()(*pairs)) - with_origin[origins]

    def _with_sites_by_formula(self, places: Places) -> np.ndarray:
        """The covariances with the sites of targets that are not points of the domain, from the model."""
        if not self._has_formula:
            raise ValueError(
                "points must be the domain's own points, as this posterior is known only there: read "
                "mean and variance at the nearest ones, or draw on a domain that holds these points"
            )
        covariances, is_placed = np.empty((len(places), len(self.sites))), ~self.sites.places.is_linear
        if is_placed.any():
            covariances[:, is_placed] = self.model.between(places, self.sites.places[is_placed].pruned())
        field, _ = self.layout.located(np.arange(self.window.points))
        for part in slabs(len(places), len(field), _BATCH_VALUES):
            with_field = self.model.between(places[part], field).T
            for batch, sites in self.linear:
                covariances[part, sites] = times(batch.matrix, with_field).T
        return covariances

    def _with_entries(self, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The covariances of `entries` of the flattened field with the whole field, and with the sites."""
        steps, window, units = self.steps, self.window, self._unit_vectors(entries, self.window.points)
        on_field = window.adjoint(steps, steps.ops.xp.reshape(units, (-1, *window.shape)))
        no_weights = steps.ops.zeros((len(entries), len(self.sites)), "float64")
        state = self.measured.covariances(steps, no_weights, on_field)
        return to_numpy(flat(window.times(steps, state.field))), to_numpy(self.measured.read(steps, state))

    def _on_field(self, weights: Array) -> np.ndarray:
        """The covariance of the flat field with each weighted sum of the sites."""
        field = self.measured.covariances(self.steps, weights).field
        return to_numpy(flat(self.window.times(self.steps, field)))

    def _unit_vectors(self, index: np.ndarray, size: int) -> Array:
        """The rows `index` of the identity matrix of that `size`."""
        return self.steps.ops.asarray(index[:, None] == np.arange(size), "float64")

    def _batches(self, count: int, label: str) -> Iterator[slice]:
        """Slices that divide `count` products into batches, with a progress bar named `label`."""
        parts = list(slabs(count, max(self.measured.prior.points, len(self.sites)), _BATCH_VALUES))
        return iter(shown(parts, len(parts), label, self.progress and len(parts) > 1))

    def _check_in_reach(self, products: int) -> None:
        seconds = products * product_seconds(self.measured.prior.points)
        if seconds > (forcing.current().max_kriging_seconds or _MAX_SECONDS):
            raise OutOfReachError(
                f"the exact variance needs {products} products with the covariance matrix, which would take "
                f"about {seconds / 60:.0f} minutes: use estimate_variance, or predict at a few points"
            )
