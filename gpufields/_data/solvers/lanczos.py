"""The log-determinant of a large matrix `M` that is near the identity.

It is the trace of `log M`, which random probes estimate by Lanczos quadrature. If the diagonal of `M`
averages 1, it is also the trace of `log M - (M - I)`, which is of second order in `M - I` and varies less.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..._errors import ConvergenceError
from .base import SINGULAR, Estimated

#: The number of probes. They are the same in every call, so that the estimate can be reproduced.
PROBES = 16
#: The quadrature ends when `_STEPS_PER_CHECK` more steps change it by less than this.
_TOLERANCE = 5e-4
#: It also ends when they change it by less than this share of the spread among the earlier probes.
_SHARE_OF_SPREAD = 0.005
_STEPS_PER_CHECK = 2
_MAX_STEPS = 2000


def log_det_near_identity(
    times: Callable[[np.ndarray], np.ndarray], size: int, has_unit_diagonal: bool
) -> Estimated:
    """`times` multiplies a vector of that size by `M`."""
    generator = np.random.default_rng(0)
    traces: list[float] = []
    for _ in range(PROBES):
        tolerance = max(_TOLERANCE, _SHARE_OF_SPREAD * float(np.std(traces)) if traces else 0)
        traces.append(_quadrature(times, generator.choice([-1.0, 1.0], size), has_unit_diagonal, tolerance))
    return Estimated(np.mean(traces), float(np.std(traces, ddof=1)) / math.sqrt(PROBES))


def _quadrature(
    times: Callable[[np.ndarray], np.ndarray], probe: np.ndarray, has_unit_diagonal: bool, tolerance: float
) -> float:
    """`probe @ log M @ probe`, less `probe @ (M - I) @ probe` if that averages 0."""
    size = math.sqrt(len(probe))
    vector, before, coupling, last = probe / size, np.zeros(len(probe)), 0.0, math.inf
    diagonal: list[float] = []
    couplings: list[float] = []
    for step in range(1, _MAX_STEPS + 1):
        product = times(vector) - coupling * before
        diagonal.append(float(np.einsum("i,i->", vector, product)))
        product -= diagonal[-1] * vector
        coupling = math.sqrt(np.einsum("i,i->", product, product))
        # What remains is of the order of the coupling's square.
        is_exhausted = coupling * size < _TOLERANCE
        if is_exhausted or step % _STEPS_PER_CHECK == 0:
            nodes, vectors = scipy.linalg.eigh_tridiagonal(diagonal, couplings)
            if nodes[0] <= 0:
                raise ValueError(SINGULAR)
            estimate = size**2 * float(vectors[0] ** 2 @ (np.log(nodes) - has_unit_diagonal * (nodes - 1)))
            if is_exhausted or abs(estimate - last) < tolerance:
                return estimate
            last = estimate
        couplings.append(coupling)
        before, vector = vector, product / coupling
    raise ConvergenceError(
        f"the determinant did not settle within {_MAX_STEPS} steps: give a larger error_variance"
    )
