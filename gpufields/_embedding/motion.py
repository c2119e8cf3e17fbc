"""Fractional Brownian motion on a line, from the direct embedding of its increments.

The increments are summed in the frequency domain, where no round-off accumulates: the periodic part is
divided by |1 - exp(i w)|², and the zero frequency becomes a random slope.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._arrays import clip
from .._components.factors import Factors
from .._models.fractional import FractionalBrownian, FractionalGaussianNoise
from . import costs, intrinsic, sizes
from .problem import Candidate, Plan, Problem, Rejected
from .report import Report
from .spectrum import Kernel, Spectrum


def applies(problem: Problem) -> bool:
    terms = problem.model._terms
    return len(problem.shape) == len(terms) == 1 and isinstance(terms[0], FractionalBrownian)


def candidates(problem: Problem) -> Iterator[Candidate]:
    (term,), (n,) = problem.model._terms, problem.shape
    assert isinstance(term, FractionalBrownian)
    # Below 1/2 the increments' covariances cancel, and embedding the variogram itself is more accurate.
    if term.hurst < 0.5 or n < 3 or problem.options.radius not in (None, 1.0):
        yield from intrinsic.candidates(problem)
        return
    (size,) = torus = problem.pinned or (sizes.at_least(2 * (n - 1)),)
    if size < 2 * (n - 1) or not (problem.pinned or problem.allows(torus)):
        raise Rejected(f"needs a torus of {sizes.at_least(2 * (n - 1))} points")
    noise = FractionalGaussianNoise(hurst=term.hurst, variance=2 * problem.variogram([np.ones(1)]).item())

    def use(eigen: Spectrum) -> Plan:
        xp, summary = eigen.backend.xp, eigen.summary()
        error = problem.judge(summary["negative_sum"] / size * (n - 1) ** 2 / 2, problem.largest_variogram)
        k = eigen.backend.arange(0, size // 2 + 1, "float64")
        gain = xp.where(k > 0, 0.25, 0 * k) / xp.sin(clip(k, 1.0, None) * (math.pi / size)) ** 2
        slope = intrinsic.plane((n,), np.array([[float(eigen.values[0]) / size]]))
        factors = Factors((n,), (problem.component(eigen, eigen.values * gain),), (slope,), anchored=True)
        report = Report(
            method="intrinsic",
            stationary=False,
            torus=problem.expanded(torus),
            covariance_error=error,
            radius=1.0,
            details=("direct embedding of the increments",),
            **summary,
        )
        return Plan(factors, report)

    kernel = Kernel(noise._covariance, True, [math.inf])
    yield Candidate(
        costs.torus(torus), problem.label(torus), lambda: problem.with_spectrum(kernel, torus, use)
    )
