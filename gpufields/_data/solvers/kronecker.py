"""A preconditioner for a complete grid: the diagonal of `K` in a separable basis `V = V₁ ⊗ V₂ ⊗ ...`.

`K` is the covariance matrix of the data, and `Vᵢ` holds the eigenvectors of the covariance along axis `i`,
averaged over the other axes. Unlike Fourier modes, these respect the grid's edges, and for a separable model
they diagonalise `K` exactly. Modes that are dominated by noise have almost the same variance, so they share
one value and their eigenvectors are dropped.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np
import scipy.fft
import scipy.linalg

from ..._operators.axes import along_each_axis
from ..._support.arrays import Array, LibraryArray, Precision, flat
from ..._support.arrays.host import HOST
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.tree import map_arrays, static
from ..._support.machine import threads
from .preconditioner import Gram

#: The longest axis whose eigenvectors are worth computing.
MAX_SIDE = 4096
#: The maximum number of eigenvectors over all axes. With more, Vecchia's preconditioner is quicker.
_MAX_VECTORS = 2500
#: An eigenvector is dropped if, in every mode that contains it, the signal-to-noise ratio is below this.
_MIN_SIGNAL_TO_NOISE = 0.5
#: The round-off of a mode's variance, relative to the largest.
_ROUND_OFF = 1e-16
#: Modes can be dropped in a precision if the noise is this multiple of the largest variance's round-off.
_MIN_NOISE_PER_ROUND_OFF = 20


class Kronecker(Gram):
    """The approximation `K⁻¹ ≈ rest I + V diag(gains) Vᵀ`, where dropped modes have variance `1 / rest`."""

    #: The retained eigenvectors of each axis, stored both as rows and as columns.
    rows: tuple[Array, ...]
    columns: tuple[Array, ...]
    gains: LibraryArray
    rest: LibraryArray
    #: Whether to multiply by `V` in float32, which is twice as fast and affects only the number of steps.
    is_single: bool = static(default=False)

    @classmethod
    def of(cls, table: np.ndarray, error_variance: float, dtype: Precision) -> tuple[Self, np.ndarray] | None:
        """Return the preconditioner and the variances of all modes, or `None` if it is slow or singular.

        `table` holds the covariance at all non-negative lags, in cells. The covariance must be even in each
        coordinate.
        """
        # each lag except 0 occurs with both signs
        signs = [np.where(np.arange(n), 2.0, 1.0) for n in table.shape]
        averages = [(each * np.linspace(1, 0, len(each), endpoint=False))[None] for each in signs]
        bases, correlations = [], []
        for axis, n in enumerate(table.shape):
            line = along_each_axis(HOST, [*averages[:axis], None, *averages[axis + 1 :]], table[None])
            with threads.limited(1):  # eigh has many small steps, which stall on a busy machine
                bases.append(np.linalg.eigh(scipy.linalg.toeplitz(line.ravel()))[1].T)
            power = abs(scipy.fft.rfft(bases[-1], 2 * n)) ** 2
            correlations.append(scipy.fft.irfft(power)[:, :n] * signs[axis])
        # A mode's variance is the sum over lags of the covariance times the mode's autocorrelation.
        variances = along_each_axis(HOST, correlations, table[None])[0] + error_variance
        # If modes are dropped, `gains` nearly cancels `rest` in the others, which needs enough precision.
        min_noise = _MIN_NOISE_PER_ROUND_OFF * variances.max()
        has_digits, is_single = (error_variance > min_noise * np.finfo(x).eps for x in (dtype, "float32"))
        is_needed = variances > (1 + _MIN_SIGNAL_TO_NOISE) * error_variance * has_digits
        kept = [np.moveaxis(is_needed, k, 0).reshape(n, -1).any(axis=1) for k, n in enumerate(table.shape)]
        if not 0 < sum(map(np.sum, kept)) <= _MAX_VECTORS or variances.min() <= _ROUND_OFF * variances.max():
            return None
        is_kept, rest = functools.reduce(np.logical_and.outer, kept), 0.0
        if not is_kept.all():
            variances[~is_kept] = average = variances[~is_kept].mean()
            rest = 1 / average
        rows = tuple(basis[own] for basis, own in zip(bases, kept))
        columns = tuple(np.ascontiguousarray(each.T) for each in rows)
        gains = 1 / variances[np.ix_(*kept)] - rest
        is_single = is_single and error_variance > 1e-12 and variances.max() < 1e12  # within float32's range
        return cls(rows, columns, gains, np.array(rest), bool(is_single)), variances.ravel()

    def times(self, ops: ArrayOps, x: Array) -> tuple[LibraryArray, LibraryArray]:
        xp, dtype = ops.xp, ops.xp.float32 if self.is_single else x.dtype
        fields = xp.reshape(x, (x.shape[0], *(each.shape[1] for each in self.rows)))
        fields, rows, columns, gains = map_arrays(
            lambda each: xp.astype(each, dtype, copy=False), (fields, self.rows, self.columns, self.gains)
        )
        product = (
            flat(along_each_axis(ops, columns, along_each_axis(ops, rows, fields) * gains)) + self.rest * x
        )
        return xp.sum(x * product, axis=1, keepdims=True), product

    def whitened(self, ops: ArrayOps, times: Callable[[Array], Array], x: Array) -> LibraryArray:
        gains = np.sqrt(self.gains + self.rest) - math.sqrt(self.rest)
        root = replace(self, gains=gains, rest=math.sqrt(self.rest), is_single=False)
        return root.times(ops, times(root.times(ops, x)[1]))[1]
