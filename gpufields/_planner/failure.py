"""The error for a model that no method can draw exactly: what was tried, and which arguments could help.

The module also refuses an invalid `Custom` covariance before a slow search begins. A *zonal* model is
constant along some direction, which the user states by `length=inf`.
"""

import math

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

#: Each method's failures in order: the label of a candidate, or "" if there was no further one, and why.
Attempts = dict[str, list[tuple[str, Rejected]]]
#: The largest `tol` that the message suggests. A larger error calls for `method="approximate"`.
_MAX_SUGGESTED_TOL = 1e-3
#: A length above this multiple of the grid's longest side is probably meant to be infinite.
_MIN_ZONAL_LENGTH_IN_SIDES = 100
#: A `Custom` covariance is checked on subgrids of about this many points.
_SUBGRID_POINTS = 200
#: The most points in a subgrid that is checked. Only grids with many axes exceed it.
_MAX_SUBGRID_POINTS = 1024
#: Each subgrid's step, in cells, is the widest that fits the grid raised to one of these powers.
_SUBGRID_STEP_EXPONENTS = (0, 0.25, 0.5, 0.75, 1)
#: A negative eigenvalue below this, relative to the trace, may be round-off.
_ROUND_OFF = 1e-13


def no_plan(problem: Problem, attempts: Attempts) -> EmbeddingError:
    """The error to raise after every method has failed."""
    tol, shape = problem.options.tol, problem.grid.shape
    lines = [f"no exact plan (tol={tol:g}) for {problem.terms} on shape {shape}. Tried:"]
    lines += [f"  {method}: {_summary(tried)}" for method, tried in attempts.items() if tried]
    remedies = _remedies(problem, attempts) or ["a coarser grid, or a model with a shorter range"]
    return EmbeddingError("\n".join([*lines, "You could use:", *(f"  {text}" for text in remedies)]))


def check_positive_definite(problem: Problem) -> None:
    """Raise `EmbeddingError` if a `Custom` covariance is clearly indefinite.

    Built-in models need no check.
    """
    if not (problem.surveys and problem.stationary) or problem.options.method == "approximate":
        return
    if (error := _error_lower_bound(problem)) > max(problem.options.tol, _ROUND_OFF) * problem.variance:
        alternative = ", or accept the error with method='approximate'" if _can_approximate(problem) else ""
        raise EmbeddingError(
            "the Custom function is not a valid covariance on this grid: its matrix is not positive "
            f"semidefinite, so any method, standard or not, on any torus, is off by {error:.2g} or more. "
            f"Correct the function{alternative}."
        )


def _error_lower_bound(problem: Problem) -> float:
    """A lower bound on any method's covariance error, from the matrices of a few small subgrids.

    An n x n matrix with an eigenvalue -λ differs from every covariance matrix by at least λ / n in some
    entry.
    """
    side = max(2, int(_SUBGRID_POINTS ** (1 / len(problem.shape)) + 1e-9))
    bound = 0.0
    for exponent in _SUBGRID_STEP_EXPONENTS:
        steps = [max(1, int((n / side) ** exponent)) for n in problem.shape]
        axes = [np.arange(0.0, n, step)[:side] for n, step in zip(problem.shape, steps)]
        if math.prod(map(len, axes)) <= _MAX_SUBGRID_POINTS:
            matrix = pairwise(problem.covariance, axes)
            bound = max(bound, -np.linalg.eigvalsh(matrix)[0] / len(matrix))
    return bound


def _summary(tried: list[tuple[str, Rejected]]) -> str:
    """One method's line in the message: its first and last candidates, and why it stopped."""
    built = list(dict.fromkeys(f"{label}: {reason}" for label, reason in tried if label))
    if len(built) > 2:
        built = [built[0], f"{len(built) - 1} more, up to {built[-1]}"]
    return "; ".join(built + [str(reason) for label, reason in tried if not label])


def _remedies(problem: Problem, attempts: Attempts) -> list[str]:
    """The changes of arguments that could give a plan, one line each."""
    options = problem.options
    reasons = [reason for tried in attempts.values() for _, reason in tried]
    remedies = []
    restrictions = options.changed("method", "torus", "max_torus", "padding", "rescale", "radius")
    if restrictions and not _has_raised_limit(problem):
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
    if closest <= _MAX_SUGGESTED_TOL / 2:
        remedies.append(f"tol={10 ** math.ceil(math.log10(2 * closest)):g}, to accept the closest attempt")
    if _can_approximate(problem):
        remedies.append("method='approximate', which reports its error")
    return remedies


def _has_raised_limit(problem: Problem) -> bool:
    """Whether all methods were tried with a `max_torus` at least as large as the default limit."""
    options = problem.options
    searched_all = options.method == "auto" and not options.torus and options.padding == "values"
    return searched_all and math.prod(options.max_torus or ()) >= problem.max_search_points


def _is_nearly_zonal(problem: Problem) -> bool:
    """Whether a term has one length that is finite but far beyond the grid, and another that is not."""
    longest = _MIN_ZONAL_LENGTH_IN_SIDES * max(
        n * h for n, h in zip(problem.grid.shape, problem.grid.spacing)
    )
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
    """Whether `method="cholesky"` is worth suggesting: it applies, and has not been tried."""
    options = problem.options
    was_built = any(label for label, _ in attempts.get("cholesky", []))
    conflicts = options.torus or options.radius or options.rescale or options.padding == "zeros"
    return math.prod(problem.shape) <= MAX_DENSE_POINTS and not (was_built or conflicts)


def _can_approximate(problem: Problem) -> bool:
    options = problem.options
    if not problem.stationary or options.method == "approximate" or options.radius:
        return False
    return approximate.holds_grid(problem, approximate.fallback_torus(problem))
