"""The *steps* by which the optimiser moves the parameters, and the best step within a trust region.

A step is a change of one parameter, scaled so that 1 is a large change. For a rotation it is an angle in
radians. For a positive parameter it is the change in `log(value + floor)`, where only variances have a
*floor*, which lets them reach 0 and come back. Entry `(i, j)` of a `Coregional` matrix moves linearly, in
units of the geometric mean of the entries `(i, i)` and `(j, j)`, each plus its floor.
"""

import numpy as np
import scipy

from .objective import Score
from .parameters import Parameters

#: A variance's floor, as a fraction of the standard error that it would have if it alone were free.
_FLOOR_IN_ERRORS = 0.1
#: A step that ends this near to a bound reaches it exactly.
_ROUND_OFF = 1e-9
#: A step sets the eigenvalues of `relative_matrices` to 0 if they fall below this.
_MIN_KEPT_EIGENVALUE = 1e-7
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


class Quadratic:
    """The quadratic model `loss + gradientᵀ s + sᵀ curvature s / 2` of the loss, for steps `s`."""

    def __init__(self, score: Score) -> None:
        self.point = point = score.parameters
        information, entries = score.information.diagonal(), point.semidefinite
        floors = _FLOOR_IN_ERRORS / np.sqrt(np.where(information > 0, information, 1))
        has_floor = point.is_absolute | (point.kinds == "variance")
        #: The derivative of each value with respect to its step.
        self.units = np.where(point.kinds == "angle", 1, point.values + has_floor * floors)
        self.units[entries] = geometric_means(self.units[entries])
        self.gradient = score.gradient * self.units
        self.curvature = score.information * np.outer(self.units, self.units)
        #: The matrices that must stay semidefinite, with each entry divided by its unit.
        self.relative_matrices = (point.values / self.units)[entries]
        self._is_linear = np.isinf(point.low)
        changes = (np.array([point.low, point.high]) - point.values) / self.units
        #: The steps that reach the lower and the upper bounds, with shape `(2, parameters)`.
        self.bounds = np.log1p(changes, out=changes, where=~self._is_linear)

    def moved(self, steps: np.ndarray) -> Parameters:
        """The point after these steps, projected onto the bounds and the semidefinite matrices."""
        point, entries = self.point, self.point.semidefinite
        values = point.values + self.units * np.expm1(steps, out=steps.copy(), where=~self._is_linear)
        at_bounds = steps <= self.bounds[0] + _ROUND_OFF, steps >= self.bounds[1] - _ROUND_OFF
        values = np.select(at_bounds, (point.low, point.high), values)
        if entries.size:
            eigenvalues, vectors = np.linalg.eigh(self.relative_matrices + steps[entries])
            roots = vectors * np.sqrt(np.where(eigenvalues > _MIN_KEPT_EIGENVALUE, eigenvalues, 0))[:, None]
            values[entries] = roots @ roots.mT * self.units[entries]
        return point.at(values)

    def best_steps(self, radius: float) -> np.ndarray:
        """The feasible steps `s` with all `|sᵢ| <= radius` that minimise the quadratic."""
        box, steps = np.clip(self.bounds, -radius, radius), np.zeros(len(self.gradient))
        if self.relative_matrices.size:
            steps = _within_cones(self, box)
        # The barrier stops just short of each bound, so solve again, exactly, for all but the matrix entries.
        if (others := self.point.kinds != "matrix").any():
            slope = self.gradient[others] + self.curvature[others] @ (steps * ~others)
            steps[others] = _within_box(slope, self.curvature[others][:, others], box[:, others])
        return steps


def geometric_means(matrices: np.ndarray) -> np.ndarray:
    """`sqrt(B[i, i] B[j, j])` for each entry of each matrix `B` in a stack."""
    deviations = np.sqrt(np.einsum("kii->ki", matrices))
    return np.asarray(deviations[:, :, None] * deviations[:, None])


def _within_cones(quadratic: Quadratic, box: np.ndarray) -> np.ndarray:
    """Minimise the quadratic within `box`, keeping each matrix `B(s)` semidefinite, by a barrier method.

    The matrices are linear in `s`. Newton's method minimises
    `quadratic - weight * (Σ log det B(s) + Σ log gap)` for decreasing weights, where a gap is the distance to
    a side of the box.
    """
    gradient, curvature, matrices = quadratic.gradient, quadratic.curvature, quadratic.relative_matrices
    directions = np.eye(len(gradient))[:, quadratic.point.semidefinite]  # the derivatives of the matrices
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
