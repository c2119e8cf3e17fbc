"""Why no plan was found, in a few lines, with the changes that could give one."""

import math
from typing import NamedTuple

from .._embedding.circulant import MOST_TORUS_POINTS
from .._embedding.compact import as_compact, torus_for
from .._embedding.matrices import MAX_DENSE_POINTS
from .._embedding.options import Options
from .._embedding.papers import approximate
from .._embedding.plan import Inexact, Rejected
from .._embedding.problem import Problem
from .._errors import EmbeddingError
from .._models.terms import RadialTerm
from .._support.arrays import Shape


class Attempt(NamedTuple):
    #: The candidate's label, or "" if the method had none to offer.
    label: str
    reason: Rejected


#: Each method's attempts, in order.
Attempts = dict[str, list[Attempt]]
#: A larger error should be called approximate, not tolerated.
_LARGEST_TOL = 1e-3
#: A length of this many times the grid's longest side is likely to stand for an infinite one.
_ZONAL_LENGTH = 100


def no_plan(problem: Problem, attempts: Attempts) -> EmbeddingError:
    tol, shape = problem.options.tol, problem.grid.shape
    lines = [f"no exact plan (tol={tol:g}) for {problem.terms} on shape {shape}. Tried:"]
    lines += [f"  {method}: {_summary(tried)}" for method, tried in attempts.items() if tried]
    remedies = _remedies(problem, attempts) or ["a coarser grid, or a model with a shorter range"]
    return EmbeddingError("\n".join([*lines, "You could use:", *(f"  {text}" for text in remedies)]))


def invalid_covariance(problem: Problem, error: float) -> EmbeddingError:
    way_out = ", or accept the error with method='approximate'" if _can_approximate(problem) else ""
    return EmbeddingError(
        "the Custom function is not a valid covariance on this grid: its matrix is not positive "
        f"semidefinite, so any method, standard or not, on any torus, is off by {error:.2g} or more. "
        f"Correct the function{way_out}."
    )


def _summary(tried: list[Attempt]) -> str:
    """The first and the last candidate, and what ended the search."""
    built = list(dict.fromkeys(f"{label}: {reason}" for label, reason in tried if label))
    if len(built) > 2:
        built = [built[0], f"{len(built) - 1} more, up to {built[-1]}"]
    return "; ".join(built + [str(reason) for label, reason in tried if not label])


def _remedies(problem: Problem, attempts: Attempts) -> list[str]:
    options = problem.options
    reasons = [reason for tried in attempts.values() for _, reason in tried]
    remedies = []
    restrictions = [
        name
        for name in ("method", "torus", "max_torus", "padding", "rescale", "radius")
        if getattr(options, name) != getattr(Options, name)
    ]
    if restrictions and not _is_beyond_any_search(problem):
        remedies.append(f"the full search: leave {' and '.join(restrictions)} unset")
    elif torus := _torus_for_whole_support(problem):
        remedies.append(f"max_torus={max(torus)}, which holds the whole range but takes much memory")
    if _is_nearly_zonal(problem):
        remedies.append("length=inf along the axes with no variation, or else shorter lengths")
    if any(isinstance(term, RadialTerm) and term.is_zonal and not term.even for term in problem.terms):
        remedies.append("a grid that is aligned with the infinite lengths, or finite ones")
    if _can_factorise(problem, attempts):
        remedies.append("method='cholesky', which takes any valid model but is slow to set up")
    closest = min((reason.error for reason in reasons if isinstance(reason, Inexact)), default=math.inf)
    if closest <= _LARGEST_TOL / 2:
        remedies.append(f"tol={10 ** math.ceil(math.log10(2 * closest)):g}, to accept the closest attempt")
    if _can_approximate(problem):
        remedies.append("method='approximate', which reports its error")
    return remedies


def _is_beyond_any_search(problem: Problem) -> bool:
    """Whether the user's limit was already wider than the full search's."""
    options = problem.options
    searched_all = options.method == "auto" and not options.torus and options.padding == "values"
    return searched_all and math.prod(options.max_torus or ()) >= problem.most_points


def _is_nearly_zonal(problem: Problem) -> bool:
    longest = _ZONAL_LENGTH * max(n * h for n, h in zip(problem.grid.shape, problem.grid.spacing))
    radial = (term for term in problem.terms if isinstance(term, RadialTerm))
    return any(min(term.lengths) < longest < length < math.inf for term in radial for length in term.lengths)


def _torus_for_whole_support(problem: Problem) -> Shape | None:
    """The torus on which a compactly supported model is exact, if only the search's limit rules it out."""
    parts = [part for term in problem.terms if (part := as_compact(problem, term, math.inf))]
    if len(parts) < len(problem.terms):
        return None
    torus = problem.unpadded(torus_for(problem.shape, parts))
    return torus if not problem.allows(torus) and math.prod(torus) <= MOST_TORUS_POINTS else None


def _can_factorise(problem: Problem, attempts: Attempts) -> bool:
    options = problem.options
    was_built = any(label for label, _ in attempts.get("cholesky", []))
    conflicts = options.torus or options.radius or options.rescale or options.padding == "zeros"
    return math.prod(problem.shape) <= MAX_DENSE_POINTS and not (was_built or conflicts)


def _can_approximate(problem: Problem) -> bool:
    options = problem.options
    if not problem.stationary or options.method == "approximate" or options.radius:
        return False
    return approximate.holds_grid(problem, approximate.fallback_torus(problem))
