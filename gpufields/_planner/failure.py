"""Why a problem has no plan, in a few lines, with the changes that could give one."""

import math
from typing import NamedTuple

import numpy as np

from .._embedding.circulant import MAX_TORUS_POINTS
from .._embedding.compact import as_compact, torus_for
from .._embedding.matrices import MAX_DENSE_POINTS, pairwise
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
#: A `Custom` covariance is checked on subgrids of about this many points.
_SUBGRID_POINTS = 200
#: A subgrid with more points than this, which only many dimensions give, is skipped.
_MAX_SUBGRID_POINTS = 1024
#: A subgrid's step is the widest that the grid allows, raised to one of these powers.
_SUBGRID_SPREADS = (0, 0.25, 0.5, 0.75, 1)
#: A negative eigenvalue below this, relative to the trace, may be round-off.
_ROUND_OFF = 1e-13


def no_plan(problem: Problem, attempts: Attempts) -> EmbeddingError:
    tol, shape = problem.options.tol, problem.grid.shape
    lines = [f"no exact plan (tol={tol:g}) for {problem.terms} on shape {shape}. Tried:"]
    lines += [f"  {method}: {_summary(tried)}" for method, tried in attempts.items() if tried]
    remedies = _remedies(problem, attempts) or ["a coarser grid, or a model with a shorter range"]
    return EmbeddingError("\n".join([*lines, "You could use:", *(f"  {text}" for text in remedies)]))


def check_positive_definite(problem: Problem) -> None:
    """Quickly refuse a `Custom` term that no method could draw. The built-in models are valid."""
    if not (problem.surveys and problem.stationary) or problem.options.method == "approximate":
        return
    if (error := _least_error(problem)) > max(problem.options.tol, _ROUND_OFF) * problem.variance:
        way_out = ", or accept the error with method='approximate'" if _can_approximate(problem) else ""
        raise EmbeddingError(
            "the Custom function is not a valid covariance on this grid: its matrix is not positive "
            f"semidefinite, so any method, standard or not, on any torus, is off by {error:.2g} or more. "
            f"Correct the function{way_out}."
        )


def _least_error(problem: Problem) -> float:
    """A lower bound on the error of any method, from the covariance matrices of a few small subgrids."""
    side = max(2, int(_SUBGRID_POINTS ** (1 / len(problem.shape)) + 1e-9))
    bound = 0.0
    for spread in _SUBGRID_SPREADS:
        steps = [max(1, int((n / side) ** spread)) for n in problem.shape]
        axes = [np.arange(0.0, n, step)[:side] for n, step in zip(problem.shape, steps)]
        if math.prod(map(len, axes)) <= _MAX_SUBGRID_POINTS:
            matrix = pairwise(problem.covariance, axes)
            bound = max(bound, -np.linalg.eigvalsh(matrix)[0] / len(matrix))
    return bound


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
    restrictions = options.changed("method", "torus", "max_torus", "padding", "rescale", "radius")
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
    return searched_all and math.prod(options.max_torus or ()) >= problem.max_search_points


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
    return torus if not problem.allows(torus) and math.prod(torus) <= MAX_TORUS_POINTS else None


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
