"""Preconditioned conjugate gradients for `K w = r`, on the device and for a batch of right-hand sides.

`K` is the covariance matrix of the data at the *sites*, their distinct locations. Products with `K` are
exact. The preconditioner `M ≈ K⁻¹` affects only the number of steps. Its *pivots* are the variances of
each datum given its neighbours. `Solver` documents the methods that are overridden here.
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

#: A solve stops when the whitened residual `sqrt(rᵀ M r)` has fallen by this factor. The field's error is
#: then about this fraction of its standard deviation.
TOLERANCE = {"float32": 3e-6, "float64": 1e-11}
#: The residual at the worst of many sites can be this many times `TOLERANCE`.
_WORST_SITE_FACTOR = 30
#: The tolerance for a pass of iterative refinement, whose right-hand side is already only round-off.
_REFINEMENT_TOLERANCE = 1e-3
#: The maximum number of steps of one solve.
_MAX_STEPS = 2000
#: The number of vectors, with one value per site, that a solve holds at once.
_WORK_VECTORS = 12


class _State(NamedTuple):
    """The state of the iteration. Each array has one row per right-hand side."""

    weights: LibraryArray
    residual: LibraryArray
    direction: LibraryArray
    #: The squared norm `rᵀ M r` of the residual.
    energy: LibraryArray


class ConjugateGradients(Solver):
    """The iterative solver. A drift is projected out of each residual, so the weights satisfy `Fᵀ w = 0`."""

    #: The terms whose sum is `M`, starting with the finest level.
    preconditioner: tuple[Gram, ...]
    #: The matrix `Fᵀ`, with one drift function per row.
    functions: Array | None = None
    #: The matrix that maps a residual to its generalised least-squares drift coefficients.
    fit: Array | None = None
    #: An operator `A` and error variances with `K = A Aᵀ + diag(errors)`. If set, `product` is ignored.
    own_product: tuple[Operator, Array] | None = None
    #: A divisor of the tolerance.
    strictness: float = static(default=1.0)
    is_refinement: bool = static(default=False)

    #: The least work space for the fields that are solved together. With that much, each thread gets whole
    #: fields, which is faster than dividing the short steps of one field.
    min_chunk_bytes = 2**27

    @classmethod
    def of(cls, system: KrigingSystem, progress: bool = False, noiseless: Operator | None = None) -> Self:
        """Build the solver on the host. `noiseless` is the operator for `own_product`, if there is one."""
        levels, sites = preconditioner_for(system, progress), system.sites
        # For means over large blocks, an FFT on the padded grid of blocks is quicker than one on the grid.
        channel, *others = sites.places.channels
        if not others and math.prod(channel.block) > 2 ** (len(channel.block) + 1):
            noiseless = system.covariance.as_operator(sites.places)
        product = (noiseless, sites.error_variance) if noiseless else None
        return cls(levels[0].variances, levels, own_product=product).without_drift(system.functions)

    def without_drift(self, functions: np.ndarray) -> Self:
        """Return a solver that projects out the drift, given `F` with a column per function, on the host."""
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
        """Estimate `log det K = Σ log pivots + log det(U K Uᵀ)` on the host, by Lanczos quadrature.

        The preconditioner's first term is `Uᵀ U`, where `det U = Π pivots^(-1/2)`.
        `is_same_model` says that it was built from the same
        model as `K`, so that the diagonal of `U K Uᵀ` averages 1.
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
        """A solver with half the tolerance. Set-up compares the two to estimate the solution's error."""
        return replace(self, strictness=2.0)

    def work_bytes(self, steps: Steps, source: Source) -> int:
        values = _WORK_VECTORS * self.rank + steps.ops.sparse_copies * self.preconditioner[0].temporaries
        return int(values * itemsize(source.dtype))

    def usual_residual(self, dtype: Precision) -> float:
        return _WORST_SITE_FACTOR * TOLERANCE[dtype]

    def check(self, ops: ArrayOps, result: Array) -> None:
        if not is_abstract(result) and ops.xp.any(ops.xp.isnan(result)):
            raise ConvergenceError(not_converged(precision_of(result)))

    def iterated(self, steps: Steps, product: Operator | None, tolerance: float, rows: Array) -> Array:
        """Run the iteration. A row that fails raises, or becomes NaN on a back end that traces."""
        ops, xp = steps.ops, steps.ops.xp
        size = xp.max(xp.abs(rows), axis=1, keepdims=True)
        size = xp.where(size > 0, size, 1.0)  # normalise, so that squares cannot overflow or underflow
        residual, energy, gradient = self._preconditioned(ops, rows / size)
        goal = tolerance**2 * energy

        def step(state: _State) -> _State:
            # Converged rows are frozen, so that a result does not depend on the rest of its batch.
            is_active = state.energy > goal
            image = self._times(steps, product, state.direction)
            curvature = xp.sum(state.direction * image, axis=1, keepdims=True)
            length = xp.where(is_active, state.energy / xp.where(curvature > 0, curvature, xp.nan), 0.0)
            residual, energy, gradient = self._preconditioned(ops, state.residual - length * image)
            beta = xp.where(is_active, energy / xp.where(is_active, state.energy, 1.0), 0.0)
            progress.tick()
            return _State(
                state.weights + length * state.direction,
                residual,
                gradient + beta * state.direction,
                xp.where(is_active, energy, state.energy),
            )

        first = _State(0 * residual, residual, gradient, energy)
        last = ops.repeat(step, first, lambda state: xp.any(state.energy > goal), _max_steps())
        scale_or_nan = xp.where(last.energy <= goal, size, xp.nan)
        if not ops.traces:
            self.check(ops, xp.where(xp.isfinite(goal), scale_or_nan, 0.0))
        return last.weights * scale_or_nan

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
        """Return each residual `r` with its drift removed, and then `rᵀ M r` and `M r`."""
        if self.functions is not None and self.fit is not None:
            residual = residual - ops.matmul(ops.matmul(residual, self.fit), self.functions)
        energies, products = zip(*(level.times(ops, residual) for level in self.preconditioner))
        return residual, total(energies), total(products)


def _max_steps() -> int:
    return forcing.current().max_solver_steps or _MAX_STEPS


def not_converged(dtype: Precision) -> str:
    """The error message for a failed solve."""
    return (
        f"conjugate gradients did not converge within {_max_steps()} steps, because some data are almost "
        "determined by the others. "
        + ("Use dtype='float64', add" if dtype == "float32" else "Add")
        + " a Nugget, give a larger error_variance, or take a rougher model"
    )
