"""Preconditioned conjugate gradients on the device, for a batch of right-hand sides at once.

Products with the covariance matrix are exact. The preconditioner approximates its inverse, and affects only
the number of steps.
"""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from ..._backends.cpu.backend import steps_for_set_up
from ..._errors import ConvergenceError
from ..._operators.noise.stream import Source
from ..._operators.operator import Operator, Steps
from ..._support import forcing
from ..._support.arrays import (
    Array,
    LibraryArray,
    Precision,
    flat,
    is_abstract,
    itemsize,
    precision_of,
    total,
)
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.tree import static
from ..._support.machine import progress
from .base import Estimated, Solver
from .lanczos import log_det_near_identity
from .preconditioner import Gram, preconditioner_for
from .system import KrigingSystem

#: The share of the whitened residual that a solve leaves. The field then errs by about that many standard
#: deviations.
TOLERANCE = {"float32": 3e-6, "float64": 1e-11}
#: The worst of many sites is left with up to this many times as much.
_WORST_SITE = 30
#: The tolerance for a refinement, whose data residual is round-off.
_REFINEMENT_TOLERANCE = 1e-3
_MAX_STEPS = 2000
#: Arrays with a value for each site that are alive at once.
_VECTORS = 12


class _State(NamedTuple):
    """Each array has a row per right-hand side."""

    weights: LibraryArray
    residual: LibraryArray
    direction: LibraryArray
    #: The residual's squared size under the preconditioner.
    energy: LibraryArray


class ConjugateGradients(Solver):
    """A drift is projected out of each residual, so that all directions are contrasts."""

    preconditioner: tuple[Gram, ...]
    #: The drift functions, a row each; and the matrix from a residual to their coefficients.
    functions: Array | None = None
    fit: Array | None = None
    #: An operator with the data's covariance but for their errors, and the error variances. If given, they
    #: replace the caller's product.
    own_product: tuple[Operator, Array] | None = None
    #: The tolerance is divided by this.
    strictness: float = static(default=1.0)
    is_refinement: bool = static(default=False)

    min_chunk_bytes = 2**27  # so that threads can take whole fields, whose steps are too short to share

    @classmethod
    def of(cls, system: KrigingSystem, progress: bool = False, noiseless: Operator | None = None) -> Self:
        """Build the solver on the host. Given the operator for `own_product`, it needs no other."""
        levels, sites = preconditioner_for(system, progress), system.sites
        # A product on the grid of blocks is worth its padding if the blocks are large.
        channel, *others = sites.places.channels
        if not others and math.prod(channel.block) > 2 ** (len(channel.block) + 1):
            noiseless = system.covariance.as_operator(sites.places)
        product = (noiseless, sites.error_variance) if noiseless else None
        return cls(levels[0].variances, levels, own_product=product).without_drift(system.functions)

    def without_drift(self, functions: np.ndarray) -> Self:
        """The solver on the contrasts of those drift functions, which are columns. It runs on the host."""
        if not functions.shape[1]:
            return self
        *_, weighted = self._preconditioned(steps_for_set_up().ops, np.ascontiguousarray(functions.T))
        return replace(self, functions=functions.T, fit=np.linalg.solve(weighted @ functions, weighted).T)

    def solve(self, steps: Steps, rows: Array, product: Operator | None = None) -> Array:
        tolerance = _REFINEMENT_TOLERANCE if self.is_refinement else TOLERANCE[precision_of(rows)]

        def solved(constants: tuple[ConjugateGradients, Operator | None], rows: Array) -> Array:
            return constants[0].iterated(steps, constants[1], tolerance / self.strictness, rows)

        return steps.ops.symmetric_map(solved, (self, product), rows)

    def log_det(self, steps: Steps, product: Operator | None = None, is_same_model: bool = True) -> Estimated:
        """Exact but for `log det (U K Uᵀ)`, where `U` is the finest level. It runs on the host.

        The diagonal of that matrix averages 1 if `K` is of the same model as the preconditioner.
        """
        finest, times = self.preconditioner[0], functools.partial(self._times, steps, product)
        remainder = log_det_near_identity(
            lambda x: finest.whitened(steps.ops, times, x[None])[0],
            self.rank,
            has_unit_diagonal=is_same_model,
        )
        return Estimated(super().log_det(steps).value + remainder.value, remainder.standard_error)

    def for_pass(self, number: int) -> Self:
        return replace(self, is_refinement=number > 0)

    def perturbed(self) -> Self:
        return replace(self, strictness=2.0)

    def work_bytes(self, steps: Steps, source: Source) -> int:
        values = _VECTORS * self.rank + steps.ops.sparse_copies * self.preconditioner[0].temporaries
        return int(values * itemsize(source.dtype))

    def usual_residual(self, dtype: Precision) -> float:
        return _WORST_SITE * TOLERANCE[dtype]

    def check(self, ops: ArrayOps, result: Array) -> None:
        if not is_abstract(result) and ops.xp.any(ops.xp.isnan(result)):
            raise ConvergenceError(not_converged(precision_of(result)))

    def iterated(self, steps: Steps, product: Operator | None, tolerance: float, rows: Array) -> Array:
        """A row that does not converge is NaN, where nothing can be raised."""
        ops, xp = steps.ops, steps.ops.xp
        size = xp.max(xp.abs(rows), axis=1, keepdims=True)
        size = xp.where(size > 0, size, 1.0)  # squares stay in range, whatever the units
        residual, energy, gradient = self._preconditioned(ops, rows / size)
        goal = tolerance**2 * energy

        def step(state: _State) -> _State:
            # A row that is done stands still, so that it does not depend on its batch.
            is_active = state.energy > goal
            image = self._times(steps, product, state.direction)
            curvature = xp.sum(state.direction * image, axis=1, keepdims=True)
            length = xp.where(is_active, state.energy / xp.where(curvature > 0, curvature, xp.nan), 0.0)
            residual, energy, gradient = self._preconditioned(ops, state.residual - length * image)
            kept = xp.where(is_active, energy / xp.where(is_active, state.energy, 1.0), 0.0)
            progress.tick()
            return _State(
                state.weights + length * state.direction,
                residual,
                gradient + kept * state.direction,
                xp.where(is_active, energy, state.energy),
            )

        first = _State(0 * residual, residual, gradient, energy)
        last = ops.repeat(step, first, lambda state: xp.any(state.energy > goal), _max_steps())
        verdict = xp.where(last.energy <= goal, size, xp.nan)
        if not ops.traces:
            self.check(ops, xp.where(xp.isfinite(goal), verdict, 0.0))
        return last.weights * verdict

    def _times(self, steps: Steps, product: Operator | None, x: Array) -> LibraryArray:
        """`K x` for each row."""
        if self.own_product:
            operator, error_variance = self.own_product
            return (
                flat(steps.covary(operator, steps.ops.xp.reshape(x, (-1, *operator.shape))))
                + error_variance * x
            )
        assert product is not None
        return product.covary(steps, x)

    def _preconditioned(
        self, ops: ArrayOps, residual: Array
    ) -> tuple[LibraryArray, LibraryArray, LibraryArray]:
        """Per row: the residual `r` without its drift, `rᵀ M r` and `M r`, for the preconditioner `M`."""
        if self.functions is not None and self.fit is not None:
            residual = residual - ops.matmul(ops.matmul(residual, self.fit), self.functions)
        energies, products = zip(*(level.times(ops, residual) for level in self.preconditioner))
        return residual, total(energies), total(products)


def _max_steps() -> int:
    return forcing.current().max_solver_steps or _MAX_STEPS


def not_converged(dtype: Precision) -> str:
    return (
        f"conjugate gradients did not converge within {_max_steps()} steps, as the model and the data nearly "
        "fix some of the data. "
        + ("Use dtype='float64', add" if dtype == "float32" else "Add")
        + " a Nugget, give a larger error_variance, or take a rougher model"
    )
