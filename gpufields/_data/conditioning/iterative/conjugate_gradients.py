"""Conjugate gradients on the device, for a batch of residuals at the data at once."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, Self

from ...._errors import ConvergenceError
from ...._operators.noise.stream import Source
from ...._operators.operator import Steps
from ...._support.arrays import Array, LibraryArray, Precision, is_abstract, itemsize, precision_of
from ...._support.arrays.ops import ArrayOps
from ...._support.arrays.tree import static
from ...._support.machine import progress
from ..joint import Joint, Values
from ..kriged import Solver
from ..measured import Measured, Readers
from .preconditioner import Preconditioner

#: The share of the whitened residual that a solve leaves. The field then errs by about that many standard
#: deviations.
TOLERANCE = {"float32": 3e-6, "float64": 1e-11}
#: The worst of many sites is left with up to this many times as much.
_WORST_SITE = 30
#: The tolerance for a refinement, whose data residual is round-off.
_REFINEMENT_TOLERANCE = 1e-3
MOST_STEPS = 2000
#: Arrays with a value for each site that are alive at once.
_VECTORS = 12


class _State(NamedTuple):
    """Each array has a row for each data residual."""

    weights: LibraryArray
    residual: LibraryArray
    direction: LibraryArray
    #: The residual's squared size under the preconditioner.
    energy: LibraryArray


class ConjugateGradients(Solver):
    """A drift is projected out of each residual, so that all directions are contrasts."""

    preconditioner: Preconditioner
    #: The drift's functions, a row each; and the map from a residual to their coefficients.
    functions: Array | None
    fit: Array | None
    #: A cheaper way to the same covariances among the sites.
    shortcut: tuple[Joint, Readers] | None
    strictness: float = static(default=1.0)

    least_chunk_bytes = 2**27  # so that threads can take whole fields, whose steps are too short to share

    def solve(self, steps: Steps, measured: Measured, data_residual: Array, is_refinement: bool) -> Array:
        if self.shortcut is not None:
            measured = replace(measured, joint=self.shortcut[0], readers=self.shortcut[1])
        tolerance = _REFINEMENT_TOLERANCE if is_refinement else TOLERANCE[precision_of(data_residual)]

        def solved(constants: tuple[ConjugateGradients, Measured], rows: Array) -> Array:
            return constants[0].iterated(steps, constants[1], tolerance / self.strictness, rows)

        return steps.ops.symmetric_map(solved, (self, measured), data_residual)

    def perturbed(self) -> Self:
        return replace(self, strictness=2.0)

    def work_bytes(self, steps: Steps, source: Source) -> int:
        rows, entries = self.preconditioner.levels[0].index.shape
        return int(rows * (_VECTORS + steps.ops.sparse_copies * entries) * itemsize(source.dtype))

    def usual_residual(self, dtype: Precision) -> float:
        return _WORST_SITE * TOLERANCE[dtype]

    def check(self, ops: ArrayOps, result: Array) -> None:
        if not is_abstract(result) and ops.xp.any(ops.xp.isnan(result)):
            is_single = precision_of(result) == "float32"
            raise ConvergenceError(
                f"conjugate gradients did not converge within {MOST_STEPS} steps, as the model and the data "
                "nearly fix some of the data. "
                + ("Use dtype='float64', add" if is_single else "Add")
                + " a Nugget, give a larger error_variance, or take a rougher model"
            )

    def iterated(self, steps: Steps, measured: Measured, tolerance: float, data_residual: Array) -> Array:
        """A row that does not converge is NaN, where nothing can be raised."""
        ops, xp = steps.ops, steps.ops.xp
        size = xp.max(xp.abs(data_residual), axis=1, keepdims=True)
        size = xp.where(size > 0, size, 1.0)  # squares stay in range, whatever the units
        residual, energy, gradient = self._preconditioned(ops, data_residual / size)
        goal = tolerance**2 * energy

        def step(state: _State) -> _State:
            # A row that is done stands still, so that it does not depend on its batch.
            is_active = state.energy > goal
            spread = measured.spread(ops, state.direction)
            product = measured.readers.read(ops, measured.joint.covary(steps, spread, Values()))
            product = measured.plus_errors(product, state.direction)
            curvature = xp.sum(state.direction * product, axis=1, keepdims=True)
            length = xp.where(is_active, state.energy / xp.where(curvature > 0, curvature, xp.nan), 0.0)
            residual, energy, gradient = self._preconditioned(ops, state.residual - length * product)
            kept = xp.where(is_active, energy / xp.where(is_active, state.energy, 1.0), 0.0)
            progress.tick()
            return _State(
                state.weights + length * state.direction,
                residual,
                gradient + kept * state.direction,
                xp.where(is_active, energy, state.energy),
            )

        first = _State(0 * residual, residual, gradient, energy)
        last = ops.repeat(step, first, lambda state: xp.any(state.energy > goal), MOST_STEPS)
        verdict = xp.where(last.energy <= goal, size, xp.nan)
        if not ops.traces:
            self.check(ops, xp.where(xp.isfinite(goal), verdict, 0.0))
        return last.weights * verdict

    def _preconditioned(
        self, ops: ArrayOps, residual: Array
    ) -> tuple[LibraryArray, LibraryArray, LibraryArray]:
        if self.functions is not None and self.fit is not None:
            residual = residual - ops.matmul(ops.matmul(residual, self.fit), self.functions)
        return residual, *self.preconditioner.times(ops, residual)
