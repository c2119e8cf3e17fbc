"""The inverse of a torus's covariance."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...._backends.cpu.backend import steps_for_set_up
from ...._embedding.plan import Plan, Rejected
from ...._embedding.torus_spectrum import Spectrum
from ...._operators.components import Components
from ...._operators.torus import Torus, amplitude, multiplicity
from ...._support.arrays import Shape, pad, to_numpy
from ...._support.arrays.host import HOST
from .request import Request

#: Float64 arrays of the torus's size that are alive at once, beside the plan.
_TORUS_ARRAYS = 6


def torus_of(plan: Plan) -> Torus | None:
    """The plan's torus with the finest scales, if it has any."""
    return next((member for member in plan.components.members if isinstance(member, Torus)), None)


def dual_and_precision(
    request: Request, plan: Plan, least_eigenvalue: float
) -> tuple[Components, np.ndarray]:
    """The torus's field times the inverse of its covariance, and all eigenvalues of that inverse.

    Frequencies with less power are left out: the errors have no more there than twice that power.
    """
    if not (plan.report.torus and (torus := torus_of(plan))):
        raise Rejected("the lattice's plan has no torus")
    shape, size = torus.torus, math.prod(torus.torus)
    request.problem.reserve(HOST, _TORUS_ARRAYS * 8 * size, f"the inverse of a torus of shape {shape}")
    eigenvalues = torus.amplitude**2 * (multiplicity(HOST, shape[-1], "float64") * size)
    inverse = np.divide(1, eigenvalues, out=np.zeros_like(eigenvalues), where=eigenvalues > least_eigenvalue)
    dual = Components(shape, (Torus(shape, torus.amplitude * inverse, shape, torus.folded),))
    return dual, Spectrum(HOST, inverse, shape, torus.folded).full()


@dataclass(frozen=True, eq=False)
class Precision:
    """The inverse as a filter on the host. Set-up applies it once for each point, so the kernels take it."""

    shape: Shape
    #: Its covariance is the inverse. It has no axes of one point.
    operator: Components

    @classmethod
    def of(cls, eigenvalues: np.ndarray) -> Self:
        sides = tuple(n for n in eigenvalues.shape if n > 1) or (1,)
        amplitudes = amplitude(HOST, eigenvalues.reshape(sides)[..., : sides[-1] // 2 + 1], sides)
        return cls(eigenvalues.shape, Components(sides, (Torus(sides, amplitudes, sides, folded=False),)))

    def times(self, boxes: np.ndarray) -> np.ndarray:
        """Each box starts at the torus's first point, and is no larger than that."""
        sides = [side for side, n in zip(boxes.shape[1:], self.shape) if n > 1] or [1]
        boxes = pad(boxes.reshape(len(boxes), *sides), 1, self.operator.shape[0])
        return to_numpy(steps_for_set_up().covary(self.operator, boxes)).reshape(-1, *self.shape)
