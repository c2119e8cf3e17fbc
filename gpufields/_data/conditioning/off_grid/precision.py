"""The precision matrix `P` of a circulant embedding: the inverse of its covariance matrix, applied by FFTs.

Data off the grid are regressed on the field of that embedding, whose periodic grid is called the *torus*.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.fft

from ...._backends.cpu.backend import steps_for_set_up
from ...._embedding.plan import Plan, Rejected
from ...._embedding.torus_spectrum import Spectrum
from ...._operators.components import Components
from ...._operators.torus import Torus, amplitude, multiplicity, to_spectra
from ...._support.arrays import Shape, to_numpy
from ...._support.arrays.host import HOST
from ...._support.machine import threads
from .error_patches import projections, wrapped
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
    return dual, Spectrum(HOST, inverse, shape, torus.folded).full().reshape(plan.report.torus)


@dataclass(frozen=True, eq=False)
class LocalPrecision:
    """`P` on a smaller torus, which is just wide enough that the products `e_i · P e_j` do not wrap around.

    `e_i` is the *patch* of the data point `i` (see `error_patches`). The sides of this torus divide those of
    the full one, so its eigenvalues are a subsample of the full ones. Each product is therefore exact, except
    for aliasing from lags at which it is negligible.
    """

    #: The shape of the smaller torus.
    shape: Shape
    #: The distance between two points, in cells per axis, beyond which the product is negligible.
    reach: np.ndarray
    #: An operator whose covariance matrix is `P`, on that torus without its axes of length 1.
    operator: Components

    @classmethod
    def of(
        cls, eigenvalues: np.ndarray, trials: Iterable[np.ndarray], min_reach: np.ndarray, threshold: float
    ) -> Self:
        """Measure the reach on some trial patches, and choose the torus.

        `eigenvalues` are those of `P` on the full torus, with 0 where the field has no power.
        """
        torus, power = eigenvalues.shape, np.zeros(1)
        on_half = eigenvalues[..., : torus[-1] // 2 + 1]
        for patch in trials:
            spectrum = to_spectra(HOST, wrapped(patch, torus)[None], torus)[0]
            if not on_half.all() and abs(_invert(spectrum * (on_half == 0), torus)).max() > threshold:
                raise Rejected("the torus lacks power at frequencies that the stencils miss")
            power = power + abs(spectrum) ** 2
        lags = map(np.flatnonzero, projections(abs(_invert(power * on_half, torus)) > threshold))
        reach = np.maximum([np.minimum(x, n - x).max(initial=0) + 1 for x, n in zip(lags, torus)], min_reach)
        sample = eigenvalues[
            tuple(slice(None, None, n // _divisor(n, 2 * r + 1)) for n, r in zip(torus, reach))
        ]
        sides = tuple(n for n in sample.shape if n > 1) or (1,)
        amplitudes = amplitude(HOST, sample.reshape(sides)[..., : sides[-1] // 2 + 1], sides)
        return cls(sample.shape, reach, Components(sides, (Torus(sides, amplitudes, sides, folded=False),)))

    def times(self, fields: np.ndarray) -> np.ndarray:
        """`P` times each of a batch of flat fields, by the fast CPU kernels."""
        products = steps_for_set_up().covary(self.operator, fields.reshape(-1, *self.operator.shape))
        return to_numpy(products).reshape(fields.shape)


def _divisor(size: int, at_least: int) -> int:
    """The smallest divisor of `size` that is `at_least` as large as given, or else `size`."""
    return next(k for k in range(min(at_least, size), size + 1) if size % k == 0)


def _invert(spectrum: np.ndarray, torus: Shape) -> np.ndarray:
    return scipy.fft.irfftn(spectrum, torus, overwrite_x=True, workers=threads.allowed())
