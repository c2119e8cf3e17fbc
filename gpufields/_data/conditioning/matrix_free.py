"""Kriging from products with the prior's covariance matrix `C`, where no formula gives the covariances.

Linear observations `H u + e` have the covariance matrix `H C Hᵀ + R`, with `R` that of the errors `e`. Each
row takes one product with `C`. The same algorithm serves any data under a model that is not a function of the
lag. A *site* is one row of the kriging system: a distinct data location, or one linear observation.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg

from ..._backends.base import Backend
from ..._operators.algebra import composed, transposed
from ..._operators.blended import blended_variances
from ..._operators.components import Components
from ..._operators.matrix import Matrix, Selection
from ..._operators.operator import Operator
from ..._support.arrays import flat, to_numpy
from ..._support.arrays.rows import slabs
from ..._support.machine.progress import shown
from ..observations.layout import DataLayout
from ..observations.linear import times
from ..observations.observations import Observations, Sites
from ..observations.places import Places
from ..solvers.base import Solver
from ..solvers.conjugate_gradients import ConjugateGradients
from ..solvers.eigenvectors import nystrom
from ..solvers.preconditioner import vecchia
from ..solvers.system import KrigingSystem
from .data_operator import DataOperator

#: The total number of field values in one batch of products.
_BATCH_VALUES = 2**21
#: The largest matrix, of linear observations by sites, that `_whitened_residuals` may build.
_MAX_RESIDUAL_ENTRIES = 2**27


@dataclass(frozen=True, eq=False, kw_only=True)
class MatrixFreeSystem(KrigingSystem):
    """A kriging system whose covariances come from the prior's operator, in float64."""

    layout: DataLayout
    sites: Sites = field(kw_only=False)
    #: The map from noise to the data at the sites, without measurement errors.
    measured: DataOperator
    #: The float64 back end on which `measured` runs.
    steps: Backend
    #: The map to the domain from the field of `measured`, which may lie on a larger lattice.
    window: Operator
    #: Whether `model` is the operator's covariance. Intrinsic models share only the variogram.
    has_formula: bool
    progress: bool

    @functools.cached_property
    def gains(self) -> np.ndarray:
        return np.asarray(self.layout.row_sums_and_gains(self.sites)[1])

    @functools.cached_property
    def functions(self) -> np.ndarray:
        """The drift matrix `F`, which is `H f` for linear observations. Raises unless it has full rank."""
        functions = self.basis(self.sites.drift, self.sites.places.variable)
        if not (unknowns := functions.shape[1]):
            return functions
        for batch, sites in self.layout.linear_batches(self.sites):
            functions[sites] = times(batch.matrix, self._functions_on_grid())
        rank = np.linalg.matrix_rank(functions / self.gains[:, None], 1e-10 * math.sqrt(len(functions)))
        if rank < unknowns:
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
        by_formula = ~places.is_linear & (rows is columns and self.has_formula)
        placed, others = places[by_formula], np.flatnonzero(~by_formula)
        for part in self._batches(len(others), "products"):
            matrix[others[part]] = self._with_sums(self._unit_vectors(columns[others[part]]))[:, rows]
        if by_formula.any():
            matrix[np.ix_(by_formula, by_formula)] = self.model.between(placed, placed)
            matrix[np.ix_(by_formula, others)] = matrix[np.ix_(others, by_formula)].T
        return matrix if rows is columns else matrix.T

    def with_sites(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """The covariances of the target points `places` with the sites, and the targets' own variances."""
        locator, covariances = self.layout.locator, np.empty((len(places), len(self.sites)))
        if not locator.holds(places.cells).all():
            return self._with_sites_by_formula(places), self.model(places, places)
        variances, index = np.empty(len(places)), locator.index_of(places.cells)
        entries = places.variable * locator.domain.size + index
        for part in slabs(len(places), self.measured.prior.points, _BATCH_VALUES):
            fields, covariances[part] = self._with_entries(entries[part])
            variances[part] = fields[np.arange(len(fields)), entries[part]]
        return covariances, variances

    def variance_map(self, whitening: np.ndarray) -> np.ndarray:
        """The flattened kriging variance, from one product with `C` per row of `whitening`.

        `whitening` has a column per site, and `whitening.T @ whitening` is the inverse that the dense solver
        applies.
        """
        functions, variance = self._functions_on_grid(), self._prior_variances()
        if len(self.base):
            variance += self.added_by_base(self._on_field(self._unit_vectors(self.base)).T, functions)
        for part in self._batches(len(whitening), "variances"):
            explained = self._on_field(whitening[part])
            if len(self.base):
                explained = explained - whitening[part] @ self.with_drift @ functions.T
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
        parts, pivots, selection = [], errors.copy(), Selection.of(placed, len(sites))
        if len(placed):
            places, drift = sites.places[placed].pruned(), sites.drift[placed]
            data = Observations(places, errors[placed], drift, lambda rows: sites.name(placed[rows]))
            system = KrigingSystem(self.model, data, self.basis, self.plan_error)
            levels, pivots[placed] = vecchia(system, self.progress)
            parts.append(composed(transposed(selection), levels))
        if len(placed) and 0 < len(linear) * len(sites) <= _MAX_RESIDUAL_ENTRIES:
            root = composed(selection, self.measured)
            solver = ConjugateGradients(placed.shape, pivots[placed], levels, root, errors[placed])
            parts.append(self._whitened_residuals(linear, placed, solver.for_pass(1, root)))
        elif len(linear):
            scales = self.site_scales[linear]
            root = nystrom(lambda rows: self.among(linear, linear[rows]).T, errors[linear], scales)
            parts.append(composed(transposed(Selection.of(linear, len(sites))), root))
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
            weights[part] = self._unit_vectors(linear[part])
            covariances = steps.ops.asarray(self._with_sums(weights[part])[:, placed])
            weights[part, placed] = -to_numpy(solver.solve(steps, covariances))
            product = self._with_sums(weights[part]) + errors * weights[part]
            matrix[part, : part.stop] = product @ weights[: part.stop].T
        lower = np.linalg.cholesky(matrix + np.diag(self.floor(len(errors)) * self.site_scales[linear]))
        return Matrix.of(scipy.linalg.solve_triangular(lower, weights, lower=True, overwrite_b=True))

    def _functions_on_grid(self) -> np.ndarray:
        return np.vstack([self.basis(self.layout.drift_on_grid, each) for each in range(len(self.scales))])

    def _prior_variances(self) -> np.ndarray:
        """The diagonal of `C`."""
        size, entries = self.layout.locator.domain.size, np.arange(self.window.points)
        if self.has_formula:
            firsts, _ = self.layout.located(entries[::size])
            return np.repeat(self.model(firsts, firsts), size)
        origins = entries - entries % size  # the first point `o` of each entry's variable
        with_origin = self._with_entries(origins[::size])[0][entries // size, entries]
        if self.model.is_stand_in:  # `C(o, o)` gives the part of the variance that is constant
            varying = blended_variances(self.measured.prior).ravel()
            return np.asarray(varying + (with_origin - varying)[origins])
        # C(x, x) = 2 γ(x - o) + 2 C(x, o) - C(o, o)
        pairs = (self.layout.located(x)[0] for x in (entries, origins))
        return np.asarray(2 * (with_origin - self.model.from_variogram()(*pairs)) - with_origin[origins])

    def _with_sites_by_formula(self, places: Places) -> np.ndarray:
        """The covariances with the sites of targets that are not points of the domain, from the model."""
        if not self.has_formula:
            raise ValueError(
                "points must be the domain's own points, as this posterior is known only there: read "
                "mean and variance at the nearest ones, or draw on a domain that holds these points"
            )
        covariances, is_placed = np.empty((len(places), len(self.sites))), ~self.sites.places.is_linear
        if is_placed.any():
            covariances[:, is_placed] = self.model.between(places, self.sites.places[is_placed].pruned())
        on_field, _ = self.layout.located(np.arange(self.window.points))
        for part in slabs(len(places), len(on_field), _BATCH_VALUES):
            with_field = self.model.between(places[part], on_field).T
            for batch, sites in self.layout.linear_batches(self.sites):
                covariances[part, sites] = times(batch.matrix, with_field).T
        return covariances

    def _with_entries(self, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The covariances of `entries` of the flattened field with the whole field, and with the sites."""
        steps, window = self.steps, self.window
        units = steps.ops.asarray(entries[:, None] == np.arange(window.points), "float64")
        on_field = window.adjoint(steps, steps.ops.xp.reshape(units, (-1, *window.shape)))
        no_weights = steps.ops.zeros((len(entries), len(self.sites)), "float64")
        state = self.measured.covariances(steps, no_weights, on_field)
        return to_numpy(flat(window.times(steps, state.field))), to_numpy(self.measured.read(steps, state))

    def _on_field(self, weights: np.ndarray) -> np.ndarray:
        """The covariance of the flat field with each weighted sum of the sites."""
        state = self.measured.covariances(self.steps, self.steps.ops.asarray(weights))
        return to_numpy(flat(self.window.times(self.steps, state.field)))

    def _with_sums(self, weights: np.ndarray) -> np.ndarray:
        """The covariance of the sites with each weighted sum of them, without measurement errors."""
        return to_numpy(self.measured.covary(self.steps, self.steps.ops.asarray(weights)))

    def _unit_vectors(self, sites: np.ndarray) -> np.ndarray:
        """The weights that select each of `sites`."""
        return np.asarray(sites[:, None] == np.arange(len(self.sites)), float)

    def _batches(self, count: int, label: str) -> Iterator[slice]:
        """Slices that divide `count` products into batches, with a progress bar named `label`."""
        parts = list(slabs(count, max(self.measured.prior.points, len(self.sites)), _BATCH_VALUES))
        return iter(shown(parts, len(parts), label, self.progress and len(parts) > 1))
