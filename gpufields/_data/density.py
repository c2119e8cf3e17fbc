"""The inverse and the determinant of `K = C + R`, for the density of a whole field.

`C` is the covariance matrix of a sampler's fields, and `R` is a diagonal matrix of error variances. Set-up is
in float64, and multiplies by `C = A Aᵀ` with the sampler's operator `A`. The algorithm is the FFT on a
periodic grid, a dense Cholesky factorisation for a small field, and conjugate gradients otherwise.
"""

import contextlib
import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, lapack

from .._backends.base import Backend
from .._backends.cpu.backend import steps_for_set_up
from .._backends.maps import FieldMap
from .._domains.grid import Grid
from .._embedding.problem import Problem
from .._errors import ConvergenceError
from .._models.spectral import SpectralTerm
from .._operators.algebra import covariance_matrix
from .._operators.components import Components
from .._operators.cross import CrossSpectrum
from .._operators.matrix import Matrix
from .._operators.noise.stream import Given, Stream
from .._operators.operator import Operator
from .._operators.torus import Torus, amplitude, multiplicity
from .._support.arrays import Shape, mesh, to_numpy
from .._support.arrays.host import HOST
from .._support.arrays.rows import slabs
from .observations.covariance import DataCovariance
from .observations.observations import Observations
from .observations.places import Places
from .solvers import choice
from .solvers.base import Estimated, Solver
from .solvers.conjugate_gradients import ConjugateGradients
from .solvers.dense import Cholesky, InverseRoot
from .solvers.eigenvectors import MAX_SIDE, kronecker
from .solvers.preconditioner import vecchia
from .solvers.system import KrigingSystem

#: Fields with up to this number of values use a dense factorisation, which gives the exact determinant.
_ALWAYS_DENSE = 5000
#: The round-off error of eigenvalues that come from an FFT of covariances, relative to the largest.
_ROUND_OFF = 1e-14
#: `K` counts as singular if a trial solve leaves a larger relative error than this in the whitened field.
_MAX_TRIAL_ERROR = {"float32": 1e-3, "float64": 1e-5}
#: `C` is treated as the model's own matrix if their log-determinants differ by less than about this.
_MAX_LOG_DET_SHIFT = 0.1
#: When `K` is singular, the search for an error variance that helps starts at this fraction of the variance.
_FIRST_REMEDY = 1e-8
#: The start of that search for conjugate gradients, per value: failed trials on large fields are slow.
_FIRST_REMEDY_PER_VALUE = 1e-8


@dataclass(frozen=True, eq=False)
class FieldCovariance:
    """The covariance matrix `C` of a sampler's fields, with the algorithms that invert `C + R`."""

    problem: Problem
    backend: Backend
    field_map: FieldMap
    #: Whether `C` is the matrix of a stationary model, unlike that of a posterior or a fractional field.
    is_stationary: bool
    #: A mask of the flattened values that are not fixed by exact data.
    is_uncertain: np.ndarray | bool = True
    #: A bound on the difference between any entry of `C` and the stationary model's covariance.
    plan_error: float = 0.0

    def inverted(self, errors: np.ndarray) -> tuple[Solver, Estimated]:
        """`K⁻¹` on the device and `log det K`, given the diagonal `errors` of `R`. Raises with advice."""
        try:
            on_host, on_device = self._checked_inverse(errors)
        except (LinAlgError, ConvergenceError) as error:
            has_stalled = isinstance(error, ConvergenceError)
        else:
            return on_device, on_host.log_det(self._steps)
        fault = "too ill-conditioned for conjugate gradients" if has_stalled else "numerically singular"
        raise (ConvergenceError if has_stalled else LinAlgError)(
            f"with an error_variance of {errors.min():g}, the fields' covariance matrix is {fault} in "
            f"{self.field_map.dtype}, as some of their values are fixed, or nearly so by the others: "
            f"{self._remedy(errors)}"
        )

    def _remedy(self, errors: np.ndarray) -> str:
        """Advice for a singular `K`, found by trying error variances in powers of 10 up to the variance."""
        scale, is_iterative = float(np.mean(self._field**2)) or 1.0, self._solver_kind(errors) == "iterative"
        share = min(_FIRST_REMEDY_PER_VALUE * len(errors), 0.01) if is_iterative else _FIRST_REMEDY
        first = math.ceil(math.log10(max(share * scale, 10 * errors.min())))
        for power in range(first, round(math.log10(scale)) + 2):
            with contextlib.suppress(LinAlgError, ConvergenceError):
                self._checked_inverse(np.maximum(errors, float(f"1e{power}")))
                return f"give error_variance=1e{power} or more"
        return "add a Nugget, or take a rougher model"

    def _checked_inverse(self, errors: np.ndarray) -> tuple[Solver, Solver]:
        """`K⁻¹` on the host and on the device. A trial solve checks that the latter's precision is enough."""
        varies = self.is_uncertain & (self._field != 0)  # the first value of a fractional field is fixed too
        if not errors[~varies].all():
            raise LinAlgError
        invert = {"circulant": self._by_fft, "dense": self._dense, "iterative": self._iterative}
        solver, ops, dtype = invert[self._solver_kind(errors)](errors), self.backend.ops, self.field_map.dtype
        on_device = ops.placed(solver, dtype, 2 * self._operator.noise_size + len(errors))

        def solve(x: np.ndarray) -> np.ndarray:
            rows = Given(ops.asarray(x[None], dtype))
            result = self.backend.draw(FieldMap(dtype, on_device), rows, self.problem.max_memory)
            if not np.isfinite(solved := to_numpy(result).astype(float).ravel()).all():
                raise ConvergenceError if isinstance(solver, ConjugateGradients) else LinAlgError
            return solved

        field = self._field + np.sqrt(errors) * np.random.default_rng(0).standard_normal(len(errors))
        weights = solve(field)
        residual = field - self._times(weights[None])[0] - errors * weights
        # For the residual `r`, the whitened field's squared error is `rᵀ K⁻¹ r`. Its cheap upper bound
        # `rᵀ r / min(R)` often saves the second solve.
        limit = _MAX_TRIAL_ERROR[dtype] ** 2 * len(errors)
        if residual @ residual >= limit * errors.min() and abs(residual @ solve(residual)) > limit:
            raise LinAlgError
        return solver, on_device

    def _solver_kind(self, errors: np.ndarray) -> str:
        is_uniform = not np.ptp(errors.reshape(-1, self.problem.domain.size), axis=1).any()
        is_circulant = self.is_stationary and all(self.problem.domain.locator.periods) and is_uniform
        return choice.choose_solver(
            len(errors), len(errors), is_circulant=is_circulant, always_dense=_ALWAYS_DENSE
        )

    def _by_fft(self, errors: np.ndarray) -> Solver:
        """Invert `K` on a periodic grid, where the FFT reduces it to a `p × p` matrix per frequency.

        Here `p` is the number of variables. The inverse square roots of these matrices form an operator `B`
        with `K⁻¹ = B Bᵀ`.
        """
        shape, torus, size = self._operator.shape, self.problem.shape, self.problem.domain.size
        spectra, round_off = self._spectra(torus)
        values, vectors = np.linalg.eigh(spectra + np.diag(errors[::size]))
        if (values <= round_off * values.max()).any():
            raise LinAlgError
        gains = np.moveaxis(1 / values, -1, 0)
        scales = amplitude(HOST, gains, torus)
        root: Operator = Components(shape, (Torus(shape, scales[0], torus, folded=False),))
        if self.field_map.variables:
            matrices = np.moveaxis(vectors, (-1, -2), (0, 1)) * np.asarray(scales)[:, None]
            root = CrossSpectrum(shape, matrices.real, matrices.imag, torus)
        pivots = np.repeat(values, multiplicity(HOST, torus[-1], "float64").astype(int), axis=-2).ravel()
        return InverseRoot(errors.shape, pivots, root)

    def _spectra(self, torus: Shape) -> tuple[np.ndarray, float]:
        """The `p × p` matrix of `C` at each `rfftn` frequency, and its round-off relative to the largest."""
        members = getattr(self._operator, "members", ())
        if all(isinstance(x, SpectralTerm) for x in self.problem.terms) and not self.field_map.variables:
            # The user's own spectrum has no round-off, however many orders of magnitude it spans.
            power = sum(x.unfolded() ** 2 for x in members) * multiplicity(HOST, torus[-1], "float64")
            return (power * math.prod(torus))[..., None, None], 0.0
        count, size = math.prod(self.field_map.variables), math.prod(torus)
        spikes = np.zeros((count, count * size))
        spikes[range(count), range(0, count * size, size)] = 1
        spectra = np.fft.rfftn(
            self._times(spikes).reshape(count, count, *torus), axes=range(2, 2 + len(torus))
        )
        return np.moveaxis(spectra, (1, 0), (-2, -1)), _ROUND_OFF

    def _dense(self, errors: np.ndarray) -> Solver:
        """Invert `K = L Lᵀ` as `L⁻ᵀ L⁻¹`."""
        size = len(errors)
        self.problem.reserve(HOST, choice.dense_bytes(size), f"the density of {size} values")
        factor = Cholesky.of(HOST, self._matrix + np.diag(errors))
        root, _ = lapack.dtrtri(factor.lower, lower=True, overwrite_c=True)
        return InverseRoot(errors.shape, factor.pivots, Matrix.of(np.ascontiguousarray(root)))

    def _iterative(self, errors: np.ndarray) -> Solver:
        """Invert `K` by conjugate gradients. The model's formula is used only for the preconditioner."""
        size = len(errors)
        self.problem.reserve(HOST, choice.iterative_bytes(size), f"the density of {size} values")
        preconditioner, pivots = self._preconditioner(errors)
        is_same_model = bool(self.is_stationary and self.plan_error * (1 / pivots).sum() < _MAX_LOG_DET_SHIFT)
        return ConjugateGradients(
            errors.shape, pivots, preconditioner, self._operator, errors, is_same_model=is_same_model
        )

    def _preconditioner(self, errors: np.ndarray) -> tuple[Components, np.ndarray]:
        """The preconditioner and its `Solver.pivots`: Kronecker if possible, and otherwise Vecchia."""
        terms, domain = self.problem.terms.stand_in or self.problem.terms, self.problem.domain
        covariance = DataCovariance.of_prior(self.problem, self.field_map.variables)
        variable, index = np.divmod(np.arange(len(errors)), domain.size)
        places, shape = Places.of(domain.locator.cells_of(index), variable), domain.shape
        is_plain = terms.stationary and terms.even and not (np.ptp(errors) or variable.any())
        if isinstance(domain, Grid) and is_plain and max(shape) <= MAX_SIDE:
            (point,) = places.channels
            table = covariance.of_pair(point, point, mesh([np.arange(n, dtype=float) for n in shape]))
            if separable := kronecker(table, errors[0], self.field_map.dtype):
                return Components(errors.shape, separable[:1]), separable[1]
        data = Observations(places, errors, np.zeros((len(errors), 0)))
        return vecchia(KrigingSystem(covariance, data), progress=False)

    @functools.cached_property
    def _steps(self) -> Backend:
        return steps_for_set_up()

    @functools.cached_property
    def _operator(self) -> Operator:
        """The sampler's operator, on the host and in float64."""
        operator = self.field_map.operator
        return HOST.placed(operator, "float64", 2 * operator.noise_size + operator.points)

    @functools.cached_property
    def _field(self) -> np.ndarray:
        """One flattened random field with mean 0, for trial solves."""
        field = self._steps.draw(FieldMap("float64", self._operator), Stream.of(0, 1, "float64"), None)
        return to_numpy(field).ravel()

    @functools.cached_property
    def _matrix(self) -> np.ndarray:
        """The dense matrix `C`."""
        size = self._operator.points
        parts = slabs(size, size, 2**21)
        return np.vstack([self._times(np.eye(part.stop - part.start, size, part.start)) for part in parts])

    def _times(self, rows: np.ndarray) -> np.ndarray:
        """`C x` for each row `x`."""
        product = FieldMap("float64", covariance_matrix(self._operator))
        return to_numpy(self._steps.draw(product, Given(rows), self.problem.max_memory)).reshape(rows.shape)
