"""The precision matrix `P` of a circulant embedding: the inverse of its covariance matrix, applied by FFTs.

Data off the grid are regressed on the field of that embedding, whose periodic grid is called the *torus*.
"""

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

#: The number of float64 arrays of the torus's size that `dual_and_precision` holds at once.
_TORUS_ARRAYS = 6


def torus_of(plan: Plan) -> Torus | None:
    """The circulant embedding that draws the finest scales of a sampling plan, or `None` if it has none."""
    return next((member for member in plan.components.members if isinstance(member, Torus)), None)


def dual_and_precision(request: Request, plan: Plan, min_eigenvalue: float) -> tuple[Components, np.ndarray]:
    """The operator from noise to `P v`, where `v` is the torus's field; and all the eigenvalues of `P`.

    `P` is a pseudo-inverse, which is 0 at frequencies whose eigenvalue is at most `min_eigenvalue`. The
    interpolation errors have at most twice that power there.
    """
    if not (plan.report.torus and (torus := torus_of(plan))):
        raise Rejected("the lattice's plan has no torus")
    shape, size = torus.torus, math.prod(torus.torus)
    request.problem.reserve(HOST, _TORUS_ARRAYS * 8 * size, f"the inverse of a torus of shape {shape}")
    eigenvalues = torus.amplitude**2 * (multiplicity(HOST, shape[-1], "float64") * size)
    inverse = np.divide(1, eigenvalues, out=np.zeros_like(eigenvalues), where=eigenvalues > min_eigenvalue)
    dual = Components(shape, (Torus(shape, torus.amplitude * inverse, shape, torus.folded),))
    return dual, Spectrum(HOST, inverse, shape, torus.folded).full()


@dataclass(frozen=True, eq=False)
class Precision:
    """Products with `P` on the host. Set-up needs one per datum, so they run on the fast CPU kernels."""

    #: The shape of the torus.
    shape: Shape
    #: An operator whose covariance matrix is `P`, on the torus without its axes of length 1.
    operator: Components

    @classmethod
    def of(cls, eigenvalues: np.ndarray) -> Self:
        sides = tuple(n for n in eigenvalues.shape if n > 1) or (1,)
        amplitudes = amplitude(HOST, eigenvalues.reshape(sides)[..., : sides[-1] // 2 + 1], sides)
        return cls(eigenvalues.shape, Components(sides, (Torus(sides, amplitudes, sides, folded=False),)))

    def times(self, boxes: np.ndarray) -> np.ndarray:
        """`P` times each of a batch of boxes, which are padded with zeros to the shape of the torus."""
        sides = [side for side, n in zip(boxes.shape[1:], self.shape) if n > 1] or [1]
        boxes = pad(boxes.reshape(len(boxes), *sides), 1, self.operator.shape[0])
        return to_numpy(steps_for_set_up().covary(self.operator, boxes)).reshape(-1, *self.shape)
