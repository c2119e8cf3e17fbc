"""The log-determinant of a large matrix `M` near the identity, by stochastic Lanczos quadrature.

`log det M = tr log M` is the expectation of `zᵀ (log M) z` over *probes* `z` of random signs. If the diagonal
of `M` averages 1, then `tr(M - I) = 0` and `zᵀ (M - I) z` serves as a control variate. The difference is of
second order in `M - I`, and so has a much smaller variance.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..._errors import ConvergenceError
from .base import SINGULAR, Estimated

#: The number of probes. Their seed is fixed, so the estimate is reproducible.
PROBES = 16
#: The iteration for one probe stops when its estimate changes by less than this between two checks.
_TOLERANCE = 5e-4
#: The tolerance is raised to this fraction of the earlier probes' standard deviation, if that is larger.
_RELATIVE_TOLERANCE = 0.005
#: The number of Lanczos steps between two checks of convergence.
_STEPS_PER_CHECK = 2
#: The maximum number of Lanczos steps per probe.
_MAX_STEPS = 2000


def log_det_near_identity(
    times: Callable[[np.ndarray], np.ndarray], size: int, has_unit_diagonal: bool
) -> Estimated:
    """Estimate `log det M`, where `times(x)` is `M x`. `has_unit_diagonal` enables the control variate."""
    generator = np.random.default_rng(0)
    traces: list[float] = []
    for _ in range(PROBES):
        tolerance = max(_TOLERANCE, _RELATIVE_TOLERANCE * float(np.std(traces)) if traces else 0)
        traces.append(_quadrature(times, generator.choice([-1.0, 1.0], size), has_unit_diagonal, tolerance))
    return Estimated(np.mean(traces), float(np.std(traces, ddof=1)) / math.sqrt(PROBES))


def _quadrature(
    times: Callable[[np.ndarray], np.ndarray], probe: np.ndarray, has_unit_diagonal: bool, tolerance: float
) -> float:
    """Compute `zᵀ (log M) z` for the probe `z`, minus `zᵀ (M - I) z` if `has_unit_diagonal`.

    `diagonal` and `couplings` are the diagonal and off-diagonal of the Lanczos tridiagonal matrix.
    """
    size = math.sqrt(len(probe))
    vector, before, coupling, last = probe / size, np.zeros(len(probe)), 0.0, math.inf
    diagonal: list[float] = []
    couplings: list[float] = []
    for step in range(1, _MAX_STEPS + 1):
        product = times(vector) - coupling * before
        diagonal.append(float(np.einsum("i,i->", vector, product)))
        product -= diagonal[-1] * vector
        coupling = math.sqrt(np.einsum("i,i->", product, product))
        # The remaining error is of the order of `(coupling * size)²`.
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
        f"the determinant did not converge within {_MAX_STEPS} steps: give a larger error_variance"
    )
