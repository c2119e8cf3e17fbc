"""Fields at scattered points. docs/meshes.md has the method.

A few thousand points take a dense Cholesky factor. For more, `parts` sorts the model's terms. `ewald`
splits a sum of `gaussians` into a long-range part, which is drawn on a `lattice` and interpolated, and a
short-range part, which has a `sparse_cholesky` factor. Any other term takes one of those two algorithms as a
whole. `cloud` holds the distinct points, and `cap` their coordinates if they lie in a region of a sphere.
"""

import bisect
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
from .parts import Designer, designer

#: Up to this many distinct points take a dense factor, and the split is not even costed.
_FEW_POINTS = 2000
#: The copies of the coordinates, and the indices, that every plan makes.
_MIN_BYTES_PER_POINT = 64
#: A refusal names the least of these that would work.
_TOLS = [float(f"{digit}e{power}") for power in range(-13, 0) for digit in (1, 3)]


def plan(problem: Problem, search: Search, earlier: str = "") -> Plan:
    """The cheapest exact plan. `earlier` says why another method has failed, if one has."""
    what = f"set-up on {problem.domain}"
    problem.reserve(HOST, _MIN_BYTES_PER_POINT * problem.domain.size, what)
    firsts, index = distinct_rows(list(problem.domain.positions.T))
    positions, method = problem.domain.positions[firsts], problem.options.method
    designers: dict[str, Designer] = {}
    if method != "split":
        designers["cholesky"] = partial(_dense, problem, positions)
    # A lattice has lags beyond a sphere's diameter, at which a user's function may not be defined.
    prefers_dense = problem.domain.sphere_radius and any(term.is_custom for term in problem.terms)
    if method == "split" or (
        method == "auto" and len(positions) > (MAX_DENSE_POINTS if prefers_dense else _FEW_POINTS)
    ):
        designers["split"] = designer(problem, search, positions)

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
    tol = _least_tol(problem, designers["split"]) if "split" in designers.keys() - designs.keys() else None
    remedies = [f"tol={tol:g}"] if tol else ["a larger tol"] * bool(designs)
    remedies += ["method='auto'"] * (method != "auto")
    remedies += [f"at most {MAX_DENSE_POINTS} distinct points"] * (len(positions) > MAX_DENSE_POINTS)
    raise EmbeddingError(
        f"no exact plan (tol={problem.options.tol:g}) for {problem.terms} on {problem.domain}: "
        f"{'; '.join(reasons)}. You could use {', '.join(remedies)}, or another model such as Matern"
    )


def error_budget(problem: Problem, tol: float) -> float:
    return (tol - ROUND_OFF) * problem.scale


def as_plan(problem: Problem, method: str, piece: Piece) -> Plan:
    error = problem.within_tol(piece.error, problem.scale)
    report = Report(
        method=method, stationary=problem.stationary, covariance_error=error, details=piece.details
    )
    return Plan(Components(problem.shape, (piece.operator,)), report)


def _dense(problem: Problem, positions: np.ndarray, budget: float) -> CostedPiece:
    """A dense factor, which serves any model at up to some thousands of points."""
    if (count := len(positions)) > MAX_DENSE_POINTS:
        raise Rejected(f"a dense factor takes at most {MAX_DENSE_POINTS} distinct points, not {count}")

    def build() -> Piece:
        covariances = partial(between, problem.terms.covariance, positions, positions)
        root, error, _ = dense_root(problem, count, covariances, budget)
        return dense_piece(root, error, f"a dense factor of {count} points")

    return CostedPiece(1e-11 * count**3 + 5e-8 * count**2, build)


def _least_tol(problem: Problem, design_within: Designer) -> float | None:
    def works(tol: float) -> bool:
        try:
            design_within(error_budget(problem, tol))
        except Rejected:
            return False
        return True

    looser = [tol for tol in _TOLS if tol > problem.options.tol]
    return next(iter(looser[bisect.bisect_left(looser, True, key=works) :]), None)
