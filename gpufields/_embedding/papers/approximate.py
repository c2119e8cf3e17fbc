"""Approximate embedding (Wood and Chan 1994, section 4): drop the negative eigenvalues and say so."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

from ..._operators.components import Components
from ..._support.arrays import Shape
from .. import sizes
from ..circulant import component, with_spectrum
from ..options import ROUND_OFF
from ..plan import Candidate, Plan, Rejected
from ..problem import Problem
from ..report import Report
from ..torus_spectrum import LagFunction, Spectrum
from . import standard

#: `rho` is the kept share of the trace to this power (4.2).
_POWERS = {"least_error": 1.0, "variance": 0.5, "none": 0.0}


def candidates(problem: Problem) -> Iterator[Candidate]:
    yield Candidate(0, "", lambda: _search(problem, standard.first_row(problem)))


def fallback_torus(problem: Problem) -> Shape:
    """Where to approximate: on the pinned torus, on the largest allowed, or else on the minimal one."""
    if given := problem.options.torus or problem.options.max_torus:
        return problem.unpadded(problem.squeezed(given))
    return problem.unpadded(tuple(map(sizes.at_least, _minimal_torus(problem))))


def holds_grid(problem: Problem, torus: Shape) -> bool:
    """Whether the torus has a place for every covariance of the grid: that error is never approximated."""
    return standard.wrap_error(problem, torus) <= problem.options.tol * problem.variance


def _minimal_torus(problem: Problem) -> Shape:
    return problem.unpadded(tuple(standard.minimal_size(n, problem.even) for n in problem.shape))


def _search(problem: Problem, row: LagFunction) -> Plan:
    """The smallest exact torus within `max_torus`, or else the approximation on the last one tried."""
    torus = fallback_torus(problem)
    if problem.options.max_torus and not problem.pinned:
        for torus in standard.tori(problem):
            with contextlib.suppress(Rejected):
                plan = standard.build(problem, row, torus)
                clipped = plan.report.negative_sum / math.prod(torus)
                return Plan(
                    plan.components, replace(plan.report, method="approximate", error_variance=clipped)
                )
    if not holds_grid(problem, torus):
        least = problem.expanded(_minimal_torus(problem))
        raise Rejected(f"{problem.label(torus)} does not hold the grid's covariances, as {least} would")
    return with_spectrum(problem, row, torus, lambda eigenvalues: _clipped(problem, eigenvalues))


def _clipped(problem: Problem, eigenvalues: Spectrum) -> Plan:
    variance, torus, negatives = problem.variance, eigenvalues.torus, eigenvalues.negatives()
    clipped = negatives.negative_sum / math.prod(torus)
    kept_share = variance / (variance + clipped) if clipped else 1.0
    rho = kept_share ** _POWERS[problem.options.rescale or "variance"]
    error = (1 - rho**2 + ROUND_OFF) * variance + rho**2 * clipped + standard.wrap_error(problem, torus)
    report = Report(
        method="approximate",
        exact=error <= problem.options.tol * variance,
        torus=problem.expanded(torus),
        covariance_error=error,
        rho=rho,
        error_variance=(1 - rho) ** 2 * variance + rho**2 * clipped,  # (4.4)
        **negatives._asdict(),
    )
    rescaled = component(problem, eigenvalues, rho**2 * eigenvalues.values)
    return Plan(Components(problem.shape, (rescaled,)), report)
