"""The log-likelihood of many data on a grid: exact, but for a small estimated part of the determinant.

The sparse factor `U` of conditioning's preconditioner makes `M = U C Uᵀ` nearly the identity, with a unit
diagonal. So `log det M` is the trace of `log M - (M - I)`, which is of second order. Random probes estimate
that by Lanczos quadrature.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse

from ..._backends.cpu.backend import steps_for_set_up
from ..._errors import ConvergenceError
from ..._models.base import Model
from ..._support.arrays import to_numpy
from ..conditioning import iterative
from ..conditioning.equations import Equations
from ..conditioning.iterative.conjugate_gradients import MOST_STEPS
from ..conditioning.joint import Values
from ..conditioning.measured import Measured
from ..conditioning.prior import scales_of
from ..observations.drift import Basis
from ..observations.places import Places
from ..observations.sites import merged
from ..observations.values import listed
from .exact import SINGULAR, covariance_on
from .observations import Gridded

#: They are the same in every call, so that the value is a function of its arguments.
_PROBES = 16
#: The quadrature ends when so many more steps move it by less than the second number.
_STEPS_A_CHECK, _SETTLED = 4, 1e-3


def log_likelihood(model: Model, data: Gridded, mean: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """The value and its standard error."""
    cells, residuals = np.argwhere(data.is_known), (data.values - mean)[data.is_known]
    errors, count = np.broadcast_to(errors, data.values.shape)[data.is_known], len(cells)
    sites = merged(
        Places.of(cells.astype(float)), errors, np.zeros((count, 0)), lambda x: listed("cell", cells[x])
    )
    covariance, basis = (
        covariance_on(model, data.grid),
        Basis.at(sites.drift, sites.places.variable, 1, False),
    )
    equations = Equations(covariance, sites, basis, scales_of(covariance, cells), plan_error=0.0)
    (solver, _), steps = iterative.solver_for(equations, progress=False), steps_for_set_up()
    measured = Measured(*iterative.by_table_of_lags(equations), np.sqrt(errors), count)
    squares = float(
        to_numpy(solver.solve(steps, measured, residuals[None], is_refinement=False))[0] @ residuals
    )

    finest = solver.preconditioner.levels[0]
    index, weights = to_numpy(finest.index), to_numpy(finest.weights)
    starts = np.arange(0, index.size + 1, index.shape[1])
    factor = scipy.sparse.csr_array((weights.ravel(), index.ravel(), starts), (count, count))

    def whitened(x: np.ndarray) -> np.ndarray:
        row = (factor.T @ x)[None]
        product = measured.joint.covary(steps, measured.spread(steps.ops, row), Values())
        return np.asarray(factor @ measured.plus_errors(measured.readers.read(steps.ops, product), row)[0])

    generator = np.random.default_rng(0)
    traces = [_quadrature(whitened, generator.choice([-1.0, 1.0], count)) for _ in range(_PROBES)]
    log_determinant = -2 * np.log(weights[:, -1]).sum() + np.mean(traces)
    value = -(squares + log_determinant + count * math.log(2 * math.pi)) / 2
    return float(value), float(np.std(traces, ddof=1)) / math.sqrt(_PROBES) / 2


def _quadrature(times: Callable[[np.ndarray], np.ndarray], probe: np.ndarray) -> float:
    """`probe @ (log M - M + I) @ probe`."""
    size = math.sqrt(len(probe))
    vector, before, coupling, last = probe / size, np.zeros(len(probe)), 0.0, math.inf
    diagonal: list[float] = []
    couplings: list[float] = []
    for step in range(1, MOST_STEPS + 1):
        product = times(vector) - coupling * before
        diagonal.append(float(np.einsum("i,i->", vector, product)))
        product -= diagonal[-1] * vector
        coupling = math.sqrt(np.einsum("i,i->", product, product))
        # What remains is of the order of the coupling's square.
        is_exhausted = coupling * size < _SETTLED
        if is_exhausted or step % _STEPS_A_CHECK == 0:
            nodes, vectors = scipy.linalg.eigh_tridiagonal(diagonal, couplings)
            if nodes[0] <= 0:
                raise ValueError(SINGULAR)
            estimate = size**2 * float(vectors[0] ** 2 @ (np.log(nodes) - nodes + 1))
            if is_exhausted or abs(estimate - last) < _SETTLED:
                return estimate
            last = estimate
        couplings.append(coupling)
        before, vector = vector, product / coupling
    raise ConvergenceError(
        f"the determinant did not settle within {MOST_STEPS} steps: give a larger error_variance"
    )
