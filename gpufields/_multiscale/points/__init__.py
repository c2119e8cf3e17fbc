"""Plans for fields at scattered points. docs/points-method.md describes the method.

Up to 2,000 points use a dense Cholesky factor. Beyond that, the cheaper of that factor and the *split* is
used, which divides the covariance as Ewald summation does (`ewald`). The long-range part is drawn on a grid
and interpolated (`lattice`), and the short-range part has a sparse factor (`sparse_cholesky`).

`parts` assigns an algorithm to each term of the model, and `gaussians` holds the sum that is divided. `cloud`
has the geometry of the points, and `cap` their coordinates if they lie in a region of a sphere.
"""

import bisect
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._embedding.matrices import MAX_DENSE_POINTS, between, dense_root
from ..._embedding.options import ROUND_OFF
from ..._embedding.plan import Plan, Rejected
from ..._embedding.problem import Problem, Search
from ..._embedding.report import Report
from ..._errors import EmbeddingError
from ..._operators.components import Components
from ..._support.arrays.host import HOST
from ..._support.arrays.rows import distinct_rows
from ..pieces import CostedPiece, Piece, dense_piece
from . import parts

#: Up to this number of distinct points, the dense factor is used without estimating the cost of the split.
_MAX_ALWAYS_DENSE_POINTS = 2000
#: The memory per point that every plan needs, for copies of the coordinates and for indices.
_MIN_BYTES_PER_POINT = 64
#: The values of `tol` that an error message may suggest. It names the smallest that would work.
_SUGGESTED_TOLS = [float(f"{digit}e{power}") for power in range(-13, 0) for digit in (1, 3)]
#: A function from an error budget to a design. It raises `Rejected` if the budget cannot be met.
_Designer = Callable[[float], CostedPiece]


def plan(problem: Problem, search: Search, earlier: str = "") -> Plan:
    """The cheapest plan that is exact within `tol`.

    `search` is the planner, which is called for the auxiliary grid. `earlier` is the reason why another
    method failed, if one did, for the error message.
    """
    what = f"set-up on {problem.domain}"
    problem.reserve(HOST, _MIN_BYTES_PER_POINT * problem.domain.size, what)
    firsts, index = distinct_rows(list(problem.domain.positions.T))
    positions, method = problem.domain.positions[firsts], problem.options.method
    designers: dict[str, _Designer] = {}
    if method != "split":
        designers["cholesky"] = partial(_dense, problem, positions)
    # An auxiliary grid has lags beyond a sphere's diameter, at which a user's function may not be defined.
    prefers_dense = problem.domain.sphere_radius and any(term.is_custom for term in problem.terms)
    if method == "split" or (
        method == "auto"
        and len(positions) > (MAX_DENSE_POINTS if prefers_dense else _MAX_ALWAYS_DENSE_POINTS)
    ):
        designers["split"] = partial(parts.design, problem, search, positions)

    designs, reasons = {}, [earlier] * bool(earlier)
    for name, design_within in designers.items():
        try:
            designs[name] = design_within(error_budget(problem, problem.options.tol))
        except Rejected as reason:
            reasons.append(str(reason))
    for name, design in sorted(designs.items(), key=lambda pair: pair[1].cost):
        problem.reserve(HOST, int(design.min_bytes), what)
        try:
            return as_plan(problem, name, design.build().at(index.reshape(problem.shape)))
        except Rejected as reason:
            reasons.append(str(reason))
    tol = (
        _smallest_feasible_tol(problem, designers["split"])
        if "split" in designers.keys() - designs.keys()
        else None
    )
    remedies = [f"tol={tol:g}"] if tol else ["a larger tol"] * bool(designs)
    remedies += ["method='auto'"] * (method != "auto")
    remedies += [f"at most {MAX_DENSE_POINTS} distinct points"] * (len(positions) > MAX_DENSE_POINTS)
    raise EmbeddingError(
        f"no exact plan (tol={problem.options.tol:g}) for {problem.terms} on {problem.domain}: "
        f"{'; '.join(reasons)}. You could use {', '.join(remedies)}, or another model such as Matern"
    )


def error_budget(problem: Problem, tol: float) -> float:
    """The absolute error that `tol` allows in a covariance, beside round-off."""
    return (tol - ROUND_OFF) * problem.scale


def as_plan(problem: Problem, method: str, piece: Piece) -> Plan:
    """The plan, with its report, that draws `piece` as the whole field."""
    error = problem.within_tol(piece.error)
    report = Report(
        method=method, stationary=problem.stationary, covariance_error=error, details=piece.details
    )
    return Plan(Components(problem.shape, (piece.operator,)), report)


def _dense(problem: Problem, positions: np.ndarray, budget: float) -> CostedPiece:
    """The cost and the builder of a dense Cholesky factor, for any model at a few thousand points."""
    if (count := len(positions)) > MAX_DENSE_POINTS:
        raise Rejected(f"a dense factor takes at most {MAX_DENSE_POINTS} distinct points, not {count}")

    def build() -> Piece:
        covariances = partial(between, problem.terms.covariance, positions, positions)
        root, error, _ = dense_root(problem, count, covariances, budget)
        return dense_piece(root, error, f"a dense factor of {count} points")

    # The cost in seconds has a cubic part for the factorisation, and a quadratic one for covariances and
    # draws.
    return CostedPiece(1e-11 * count**3 + 5e-8 * count**2, build)


def _smallest_feasible_tol(problem: Problem, design_within: _Designer) -> float | None:
    """The smallest of `_SUGGESTED_TOLS`, above the problem's own, at which the split is feasible."""

    def works(tol: float) -> bool:
        try:
            design_within(error_budget(problem, tol))
        except Rejected:
            return False
        return True

    looser = [tol for tol in _SUGGESTED_TOLS if tol > problem.options.tol]
    return next(iter(looser[bisect.bisect_left(looser, True, key=works) :]), None)
