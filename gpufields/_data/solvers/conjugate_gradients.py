"""Preconditioned conjugate gradients for `K w = r`, on the device and for a batch of right-hand sides.

`K` is the covariance matrix of the data at the *sites*, their distinct locations. Products with `K` are
exact. The preconditioner `M ≈ K⁻¹` affects only the number of steps. Its *pivots* are the variances of
each datum given its neighbours. `Solver` documents the methods that are overridden here.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from ..._backends.cpu.backend import steps_for_set_up
from ..._errors import ConvergenceError
from ..._operators.components import Components
from ..._operators.noise.stream import Source
from ..._operators.operator import Operator, Steps
from ..._support import forcing
from ..._support.arrays import Array, LibraryArray, Precision, flat, is_abstract, itemsize, precision_of
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.tree import static
from ..._support.machine import progress
from .base import Estimated, Solver
from .lanczos import log_det_near_identity
from .preconditioner import vecchia
from .system import KrigingSystem

#: A solve stops when the whitened residual `sqrt(rᵀ M r)` has fallen by this factor. The field's error is
#: then about this fraction of its standard deviation.
TOLERANCE = {"float32": 3e-6, "float64": 1e-11}
#: The tolerance for a pass of iterative refinement, whose right-hand side is already only round-off.
_REFINEMENT_TOLERANCE = 1e-3
#: The maximum number of steps of one solve.
_MAX_STEPS = 2000
#: The number of vectors, with one value per site, that a solve holds at once.
_WORK_VECTORS = 12
#: The least work space for the fields that are solved together. With that much, each thread gets whole
#: fields, which is faster than dividing the short steps of one field.
_MIN_CHUNK_BYTES = 2**27


class _State(NamedTuple):
    """The state of the iteration. Each array has one row per right-hand side."""

    weights: LibraryArray
    residual: LibraryArray
    direction: LibraryArray
    #: The squared norm `rᵀ M r` of the residual.
    energy: LibraryArray


class ConjugateGradients(Solver):
    """The iterative solver. A drift is projected out of each residual, so the weights satisfy `Fᵀ w = 0`."""

    #: An operator `B` for which `M = B Bᵀ` approximates `K⁻¹`. It is a sum of levels, the finest first.
    preconditioner: Components
    #: An operator `A` and error variances with `K = A Aᵀ + diag(errors)`. They are `None` in a posterior,
    #: which holds such an operator already and passes it to `for_pass`.
    root: Operator | None = None
    errors: Array | None = None
    #: The matrix `Fᵀ`, with one drift function per row.
    functions: Array | None = None
    #: The matrix that maps a residual to its generalised least-squares drift coefficients.
    fit: Array | None = None
    #: A divisor of the tolerance.
    strictness: float = static(default=1.0)
    is_refinement: bool = static(default=False)
    #: Whether a failed solve raises from within compiled code. Otherwise the caller must `check_converged`.
    is_guarded: bool = static(default=False)
    #: Whether the preconditioner was built from the same model as `K`, which `log_det` can exploit.
    is_same_model: bool = static(default=True)

    @classmethod
    def of(cls, system: KrigingSystem, progress: bool = False, noiseless: Operator | None = None) -> Self:
        """Build the solver on the host. `noiseless` is the `root`, if there is one."""
        (levels, pivots), sites = vecchia(system, progress), system.sites
        # For means over large blocks, an FFT on the padded grid of blocks is quicker than one on the grid.
        channel, *others = sites.places.channels
        if not others and math.prod(channel.block) > 2 ** (len(channel.block) + 1):
            noiseless = system.covariance.as_operator(sites.places)
        solver = cls(pivots.shape, pivots, levels, noiseless, sites.error_variance if noiseless else None)
        return solver.without_drift(system.functions)

    def without_drift(self, functions: np.ndarray) -> Self:
        """Return a solver that projects out the drift, given `F` with a column per function, on the host."""
        if not functions.shape[1]:
            return self
        *_, weighted = self._preconditioned(steps_for_set_up().ops, np.ascontiguousarray(functions.T))
        return replace(self, functions=functions.T, fit=np.linalg.solve(weighted @ functions, weighted).T)

    def solve(self, steps: Steps, rows: Array) -> Array:
        ops, xp = steps.ops, steps.ops.xp
        weights = ops.symmetric_map(lambda solver, x: solver.iterated(steps, x), self, rows)
        if not self.is_guarded:
            return weights
        has_failed = xp.any(xp.isnan(weights), axis=1) & xp.all(xp.isfinite(rows), axis=1)
        return weights + ops.zero_if(~xp.any(has_failed), _not_converged(precision_of(rows)))

    def log_det(self, steps: Steps) -> Estimated:
        """Estimate `log det K = Σ log pivots + log det(U K Uᵀ)` on the host, by Lanczos quadrature.

        The preconditioner's first term is `Uᵀ U`, where `det U = Π pivots^(-1/2)`. If `U` was built from the
        same model as `K`, the diagonal of `U K Uᵀ` averages 1.
        """
        finest = self.preconditioner.members[0]
        remainder = log_det_near_identity(
            lambda x: finest.adjoint(steps, self._times(steps, finest.times(steps, x[None])))[0],
            self.points,
            has_unit_diagonal=self.is_same_model,
        )
        return Estimated(super().log_det(steps).value + remainder.value, remainder.standard_error)

    def for_pass(self, number: int, root: Operator) -> Self:
        return replace(self, root=self.root or root, is_refinement=number > 0)

    def perturbed(self) -> Self:
        """A solver with half the tolerance. Set-up compares the two to estimate the solution's error."""
        return replace(self, strictness=2.0)

    def work_bytes(self, steps: Steps, source: Source) -> int:
        of_vectors = _WORK_VECTORS * self.points * itemsize(source.dtype)
        of_product = 2 * steps.work_bytes(self.root, source) if self.root else 0
        return of_product + max(of_vectors, self.preconditioner.work_bytes(Steps(steps.ops), source))

    def chunk_bytes(self, usual: int) -> int:
        return max(usual, _MIN_CHUNK_BYTES)

    def iterated(self, steps: Steps, rows: Array) -> Array:
        """Run the iteration. A row that fails raises, or becomes NaN on a back end that traces."""
        ops, xp = steps.ops, steps.ops.xp
        size = xp.max(xp.abs(rows), axis=1, keepdims=True)
        size = xp.where(size > 0, size, 1.0)  # normalise, so that squares cannot overflow or underflow
        residual, energy, gradient = self._preconditioned(ops, rows / size)
        tolerance = _REFINEMENT_TOLERANCE if self.is_refinement else TOLERANCE[precision_of(rows)]
        goal = (tolerance / self.strictness) ** 2 * energy

        def step(state: _State) -> _State:
            # Converged rows are frozen, so that a result does not depend on the rest of its batch.
            is_active = state.energy > goal
            image = self._times(steps, state.direction)
            curvature = xp.sum(state.direction * image, axis=1, keepdims=True)
            length = xp.where(is_active, state.energy / xp.where(curvature > 0, curvature, xp.nan), 0.0)
            residual, energy, gradient = self._preconditioned(ops, state.residual - length * image)
            beta = energy / xp.where(is_active, state.energy, xp.inf)
            progress.tick()
            return _State(
                state.weights + length * state.direction,
                residual,
                gradient + beta * state.direction,
                xp.where(is_active, energy, state.energy),
            )

        first = _State(0 * residual, residual, gradient, energy)
        last = ops.repeat(step, first, lambda state: xp.any(state.energy > goal), _max_steps())
        has_converged = last.energy <= goal
        if not (ops.traces or xp.all(has_converged)) and xp.any(xp.isfinite(goal) & ~has_converged):
            raise ConvergenceError(_not_converged(precision_of(rows)))
        return last.weights * xp.where(has_converged, size, xp.nan)

    def _times(self, steps: Steps, x: Array) -> LibraryArray:
        """`K x` for each row."""
        assert self.root is not None
        product = flat(steps.covary(self.root, steps.ops.xp.reshape(x, (-1, *self.root.shape))))
        return product if self.errors is None else product + self.errors * x

    def _preconditioned(self, ops: ArrayOps, residual: Array) -> tuple[LibraryArray, ...]:
        """Return each residual `r` with its drift removed, and then `rᵀ M r` and `M r`."""
        if self.functions is not None and self.fit is not None:
            residual = residual - ops.matmul(ops.matmul(residual, self.fit), self.functions)
        gradient = self.preconditioner.covary(Steps(ops), residual)
        # Round-off can make the energy negative, which must not pass for convergence.
        return residual, ops.xp.abs(ops.xp.sum(residual * gradient, axis=1, keepdims=True)), gradient


def check_converged(ops: ArrayOps, solver: Solver | None, result: Array, inputs: Array | None = None) -> None:
    """Raise if `result` marks a failed solve. Compiled code cannot raise, so it returns NaN.

    `inputs` has one row per solve. NaN is no failure where that row was not finite.
    """
    if not (ops.traces and isinstance(solver, ConjugateGradients)) or is_abstract(result):
        return
    has_failed = ops.xp.isnan(result)
    if inputs is not None and inputs.shape[0]:
        is_finite = ops.xp.all(ops.xp.isfinite(inputs), axis=1, keepdims=True)
        has_failed = ops.xp.reshape(has_failed, (inputs.shape[0], -1)) & is_finite
    if ops.xp.any(has_failed):
        raise ConvergenceError(_not_converged(precision_of(result)))


def _max_steps() -> int:
    return forcing.current().max_solver_steps or _MAX_STEPS


def _not_converged(dtype: Precision) -> str:
    """The error message for a failed solve."""
    return (
        f"conjugate gradients did not converge within {_max_steps()} steps, because some data are almost "
        "determined by the others. "
        + ("Use dtype='float64', add" if dtype == "float32" else "Add")
        + " a Nugget, give a larger error_variance, or take a rougher model"
    )
