"""One move of a descent: the minimum of a quadratic model of the loss, within the parameters' constraints."""

import numpy as np
import scipy.optimize

from .parameters import Parameters

#: This curvature is added, so that a parameter which has no effect stays where it is.
_DAMPING = 1e-8
#: The barrier's weight falls by this factor at a time.
_WEIGHT_FACTOR = 20
#: The barrier's last weight, which is about the loss that it costs.
_LAST_WEIGHT = 1e-9
#: The barrier stops once a matrix has an eigenvalue this small, before round-off can make it negative.
_MIN_EIGENVALUE = 1e-12
#: The most Newton steps for one move.
_MAX_NEWTON_STEPS = 100
#: A Newton step goes at most this share of the way to a singular matrix or a bound.
_MAX_SHARE_TO_EDGE = 0.97


def best_move(point: Parameters, gradient: np.ndarray, curvature: np.ndarray, radius: float) -> np.ndarray:
    """The steps `s`, none longer than `radius`, that minimise `gradientᵀ s + sᵀ curvature s / 2`."""
    box, move = np.clip(point.bounds, -radius, radius), np.zeros(len(gradient))
    if point.has_free_matrices:
        move = _within_cones(point, gradient, curvature, box)
    # The barrier stops just short of each bound, so the other parameters are solved for again.
    if (others := np.array([each.kind != "matrix" for each in point.members])).any():
        slope = gradient[others] + curvature[others] @ (move * ~others)
        move[others] = _within_box(slope, curvature[others][:, others], box[:, others])
    return move


def _within_cones(
    point: Parameters, gradient: np.ndarray, curvature: np.ndarray, box: np.ndarray
) -> np.ndarray:
    """The minimum within a box at which each matrix `B(s)` is semidefinite, by the barrier method.

    The matrices are linear in `s`. Newton steps minimise the quadratic less a falling weight times the sum of
    every `log det B(s)` and of the logarithm of every gap to a side of the box.
    """
    matrices, directions = point.relative_matrices, np.array(list(map(point.direction, point.members)))
    # The start lies in the box, and enlarges each diagonal so that the matrices are definite.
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
        # The relative changes of the matrices' eigenvalues and of the gaps.
        changes = np.append(np.linalg.eigvalsh(np.tensordot(step, whitened, 1)), step * per_gap)
        move += step / max(-changes.min() / _MAX_SHARE_TO_EDGE, 1)
        weight = target
        if abs(changes).max() < 0.5:  # near enough to the minimum for this weight
            if weight <= _LAST_WEIGHT:
                break
            target = max(weight / _WEIGHT_FACTOR, _LAST_WEIGHT)
    return np.asarray(move)


def _within_box(gradient: np.ndarray, curvature: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The minimum of a quadratic within a box, as a bounded least-squares problem."""
    values, vectors = np.linalg.eigh(curvature)
    roots = np.sqrt(abs(values) + _DAMPING)
    solved = scipy.optimize.lsq_linear((vectors * roots).T, -gradient @ vectors / roots, box, method="bvls")
    return np.asarray(solved.x)
