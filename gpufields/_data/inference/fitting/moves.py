"""The trust-region subproblem of a fit: minimising a quadratic model of the loss under constraints.

The steps must stay in a box, and the matrices of a `Coregional` model must stay positive semidefinite.
"""

import numpy as np
import scipy.optimize

from .parameters import Parameters

#: A small curvature that is added so that a parameter with no effect does not move.
_DAMPING = 1e-8
#: The factor by which the barrier's weight is reduced at each stage.
_WEIGHT_FACTOR = 20
#: The final weight of the barrier, which is about the error that it causes in the loss.
_LAST_WEIGHT = 1e-9
#: The barrier method stops when a matrix has an eigenvalue this small, before round-off makes it negative.
_MIN_EIGENVALUE = 1e-12
#: The maximum number of Newton steps of the barrier method.
_MAX_NEWTON_STEPS = 100
#: A Newton step covers at most this fraction of the distance to a singular matrix or to a bound.
_MAX_SHARE_TO_EDGE = 0.97


def best_move(point: Parameters, gradient: np.ndarray, curvature: np.ndarray, radius: float) -> np.ndarray:
    """The feasible steps `s` with all `|sᵢ| <= radius` that minimise `gradientᵀ s + sᵀ curvature s / 2`."""
    box, move = np.clip(point.bounds, -radius, radius), np.zeros(len(gradient))
    if point.has_free_matrices:
        move = _within_cones(point, gradient, curvature, box)
    # The barrier stops just short of each bound, so solve again, exactly, for all but the matrix entries.
    if (others := np.array([each.kind != "matrix" for each in point.members])).any():
        slope = gradient[others] + curvature[others] @ (move * ~others)
        move[others] = _within_box(slope, curvature[others][:, others], box[:, others])
    return move


def _within_cones(
    point: Parameters, gradient: np.ndarray, curvature: np.ndarray, box: np.ndarray
) -> np.ndarray:
    """Minimise the quadratic within `box`, keeping each matrix `B(s)` semidefinite, by a barrier method.

    The matrices are linear in `s`. Newton's method minimises
    `quadratic - weight * (Σ log det B(s) + Σ log gap)` for decreasing weights, where a gap is the distance to
    a side of the box.
    """
    matrices, directions = point.relative_matrices, np.array(list(map(point.direction, point.members)))
    # Start inside the box, with enlarged diagonals so that the matrices are positive definite.
    move = box.mean(axis=0) + box[1] / 2 * np.einsum("nkii->n", directions)
    weight = target = abs(gradient * box).max() + _LAST_WEIGHT
    for _ in range(_MAX_NEWTON_STEPS):
        inverse_root = np.linalg.inv(np.linalg.cholesky(matrices + np.tensordot(move, directions, 1)))
        whitened, per_gap = inverse_root @ directions @ inverse_root.mT, 1 / (move - box)
        if abs(whitened).max() > 1 / _MIN_EIGENVALUE:
            break
        rows = whitened.reshape(len(move), -1)
        # With the old weight in the Hessian and the new one in the gradient, a step follows the central path.
        hessian = curvature + weight * rows @ rows.T + np.diag(weight * (per_gap**2).sum(axis=0) + _DAMPING)
        of_barrier = np.einsum("nkii->n", whitened) + per_gap.sum(axis=0)
        step = -np.linalg.solve(hessian, gradient + curvature @ move - target * of_barrier)
        # The relative changes that the full step would make to the matrices' eigenvalues and to the gaps.
        changes = np.append(np.linalg.eigvalsh(np.tensordot(step, whitened, 1)), step * per_gap)
        move += step / max(-changes.min() / _MAX_SHARE_TO_EDGE, 1)
        weight = target
        if abs(changes).max() < 0.5:  # near enough to the minimum for this weight
            if weight <= _LAST_WEIGHT:
                break
            target = max(weight / _WEIGHT_FACTOR, _LAST_WEIGHT)
    return np.asarray(move)


def _within_box(gradient: np.ndarray, curvature: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Minimise the quadratic within `box`, by rewriting it as a bounded least-squares problem."""
    values, vectors = np.linalg.eigh(curvature)
    roots = np.sqrt(abs(values) + _DAMPING)
    solved = scipy.optimize.lsq_linear((vectors * roots).T, -gradient @ vectors / roots, box, method="bvls")
    return np.asarray(solved.x)
