"""Approximate embedding (Wood and Chan 1994, section 4): drop the negative eigenvalues and say so."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

from .._arrays import Shape
from .._components.factors import Factors
from . import sizes, standard
from .options import ROUND_OFF
from .problem import Candidate, Plan, Problem, Rejected
from .report import Report
from .spectrum import Kernel, Spectrum

#: `rho` is the kept share of the trace to this power (4.2).
POWERS = {"least_error": 1.0, "variance": 0.5, "none": 0.0}


def candidates(problem: Problem) -> Iterator[Candidate]:
    yield Candidate(0, "", lambda: _search(problem, standard.kernel(problem)))


def fallback_torus(problem: Problem) -> Shape:
    """Where to approximate: on the pinned torus, on the largest allowed, or else on the minimal one."""
    if given := problem.options.torus or problem.options.max_torus:
        return problem.squeezed(given)
    return tuple(sizes.at_least(standard.faithful_size(n, problem.even)) for n in problem.shape)


def holds_grid(problem: Problem, torus: Shape) -> bool:
    """Whether the torus has a place for every covariance of the grid: that error is never approximated."""
    return standard.wrap_error(problem, torus) <= problem.options.tol * problem.variance


def _search(problem: Problem, row: Kernel) -> Plan:
    """The smallest exact torus within `max_torus`, or else the approximation on the largest."""
    torus = fallback_torus(problem)
    if problem.options.max_torus and not problem.pinned:
        for torus in standard.tori(problem):
            with contextlib.suppress(Rejected):
                plan = standard.build(problem, row, torus)
                clipped = plan.report.negative_sum / math.prod(torus)
                return Plan(plan.factors, replace(plan.report, method="approximate", error_variance=clipped))
    return _approximate(problem, row, torus)


def _approximate(problem: Problem, row: Kernel, torus: Shape) -> Plan:
    variance, wrap = problem.variance, standard.wrap_error(problem, torus)
    if not holds_grid(problem, torus):
        least = problem.expanded(tuple(standard.faithful_size(n, problem.even) for n in problem.shape))
        raise Rejected(f"{problem.label(torus)} does not hold the grid's covariances, as {least} would")

    def use(eigen: Spectrum) -> Plan:
        summary = eigen.summary()
        clipped = summary["negative_sum"] / math.prod(torus)
        rho = (
            (variance / (variance + clipped)) ** POWERS[problem.options.rescale or "variance"]
            if clipped
            else 1.0
        )
        error = (1 - rho**2 + ROUND_OFF) * variance + rho**2 * clipped + wrap
        report = Report(
            method="approximate",
            exact=error <= problem.options.tol * variance,
            torus=problem.expanded(torus),
            covariance_error=error,
            rho=rho,
            error_variance=(1 - rho) ** 2 * variance + rho**2 * clipped,  # (4.4)
            **summary,
        )
        return Plan(Factors(problem.shape, (problem.component(eigen, rho**2 * eigen.values),)), report)

    plan: Plan = problem.with_spectrum(row, torus, use)
    return plan
