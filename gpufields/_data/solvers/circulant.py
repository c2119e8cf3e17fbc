"""The solver for data that fill a periodic grid, whose covariance matrix the FFT diagonalises."""

import math
from typing import Self

from ..._operators.operator import Operator, Steps
from ..._operators.torus import multiplicity, to_grid, to_spectra
from ..._support.arrays import Array, LibraryArray, Shape
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.tree import static
from .base import Estimated, Solver, checked_pivots


class Circulant(Solver):
    """Solves by dividing Fourier coefficients by `pivots`, the eigenvalues in the layout of `rfftn`."""

    #: The multiplicity of each eigenvalue in the full spectrum (1 or 2), or 0 if its frequency is left out.
    counts: LibraryArray
    shape: Shape = static()

    @classmethod
    def of(cls, ops: ArrayOps, eigenvalues: Array, shape: Shape, floor: Array, is_left_out: Array) -> Self:
        """Build the pseudo-inverse that omits the masked frequencies. The rest must exceed `floor`."""
        counts = ops.xp.where(is_left_out, 0.0, multiplicity(ops, shape[-1], "float64"))
        return cls(checked_pivots(ops, ops.xp.where(is_left_out, 1.0, eigenvalues), floor), counts, shape)

    def solve(self, steps: Steps, rows: Array, product: Operator | None = None) -> LibraryArray:
        ops, xp = steps.ops, steps.ops.xp
        gains = xp.sign(self.counts) / math.prod(self.shape) / self.pivots
        spectra = to_spectra(ops, xp.reshape(rows, (-1, *self.shape)), self.shape)
        return xp.reshape(to_grid(ops, spectra * gains, self.shape, self.shape), rows.shape)

    def squared_norm(self, steps: Steps, rows: Array, product: Operator | None = None) -> LibraryArray:
        """`xᵀ K⁻¹ x` for each row `x`, by Parseval's theorem, which saves the inverse transform."""
        xp = steps.ops.xp
        spectra = to_spectra(steps.ops, xp.reshape(rows, (-1, *self.shape)), self.shape)
        terms = (xp.real(spectra) ** 2 + xp.imag(spectra) ** 2) * self.counts / self.pivots
        return xp.sum(xp.reshape(terms, (rows.shape[0], -1)), axis=1) / math.prod(self.shape)

    def log_det(self, steps: Steps, product: Operator | None = None) -> Estimated:
        return Estimated(steps.ops.xp.sum(self.counts * steps.ops.xp.log(self.pivots)))

    @property
    def rank(self) -> LibraryArray:
        return self.counts.sum()
