"""Approximate circulant embedding (Wood and Chan 1994, section 4).

The negative eigenvalues on the periodic grid (the *torus*) are set to 0, the field is multiplied by a factor
`rho`, and the report gives the resulting error. Equation numbers are the paper's.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from ..._support.arrays import Shape
from .. import sizes
from ..circulant import component, spectrum_for
from ..options import ROUND_OFF
from ..plan import Candidate, Plan, Rejected
from ..problem import Problem
from ..torus_spectrum import LagFunction, Spectrum
from . import standard

#: The exponent `p` in `rho = (tr Λ / tr Λ₊)^p` for each choice of `rescale`, where Λ₊ is Λ without its
#: negative eigenvalues (4.2).
_RHO_EXPONENTS = {"least_error": 1.0, "variance": 0.5, "none": 0.0}


def candidates(problem: Problem) -> Iterator[Candidate]:
    yield Candidate(0, "", partial(_search, problem, standard.first_row(problem)))


def fallback_torus(problem: Problem) -> Shape:
    """The torus to approximate on: the user's `torus`, or else `max_torus`, or else the smallest fast one."""
    if given := problem.options.torus or problem.options.max_torus:
        return problem.unpadded(problem.squeezed(given))
    return problem.unpadded(tuple(map(sizes.at_least, _minimal_torus(problem))))


def holds_grid(problem: Problem, torus: Shape) -> bool:
    """Whether the torus is large enough to give every grid lag its own covariance, within `tol`.

    Even this method requires that.
    """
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
        minimal = problem.expanded(_minimal_torus(problem))
        raise Rejected(f"{problem.label(torus)} does not hold the grid's covariances, as {minimal} would")
    return _clipped(problem, spectrum_for(problem, row, torus))


def _clipped(problem: Problem, eigenvalues: Spectrum) -> Plan:
    """The plan with the negative eigenvalues set to 0 and the field multiplied by `rho`."""
    variance, torus, negatives = problem.variance, eigenvalues.torus, eigenvalues.negatives()
    clipped = negatives.negative_sum / math.prod(torus)
    kept_share = variance / (variance + clipped) if clipped else 1.0
    rho = kept_share ** _RHO_EXPONENTS[problem.options.rescale or "variance"]
    error = (1 - rho**2 + ROUND_OFF) * variance + rho**2 * clipped + standard.wrap_error(problem, torus)
    return problem.plan(
        "approximate",
        [component(problem, eigenvalues, rho**2 * eigenvalues.values)],
        torus,
        error,
        exact=error <= problem.options.tol * variance,
        rho=rho,
        error_variance=(1 - rho) ** 2 * variance + rho**2 * clipped,  # (4.4)
        **negatives._asdict(),
    )
