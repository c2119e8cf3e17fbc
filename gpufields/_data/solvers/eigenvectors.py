"""Preconditioners from approximate eigenvectors of `K`, the covariance matrix of the data.

`kronecker` serves a complete grid, and `nystrom` serves linear observations, which have no locations and so
no nearest neighbours. In both, the modes that are dominated by noise have almost the same variance. They
share one value, and their eigenvectors are dropped.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.linalg

from ..._operators.axes import along_each_axis
from ..._operators.noise.stream import Source
from ..._operators.operator import Operator, Scaled, Steps
from ..._support.arrays import Array, LibraryArray, Precision, flat
from ..._support.arrays.host import HOST
from ..._support.arrays.ops import ArrayOps
from ..._support.arrays.tree import map_arrays, static
from ..._support.machine import threads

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

#: The maximum rank of the Nyström approximation. The rank is also at most a quarter of the number of data.
_MAX_RANK = 2000
#: The maximum number of entries of its eigenvectors.
_MAX_ENTRIES = 2**26
#: The error variance that it adds to each datum for stability, relative to the datum's variance.
_MIN_ERROR = 1e-10
#: Eigenvectors with a smaller eigenvalue in `Λ` are dropped, as they cost more time than they save.
_MIN_EIGENVALUE = 0.1


class ModalRoot(Operator):
    """The square root of `rest I + V diag(gains) Vᵀ`, where `V = V₁ ⊗ V₂ ⊗ ...` has orthonormal columns."""

    #: The matrices `Vᵢᵀ`, with an eigenvector per row.
    bases: tuple[Array, ...]
    gains: LibraryArray
    #: The inverse of the variance of the dropped modes.
    rest: LibraryArray
    #: Whether `covary` multiplies by `V` in float32, which is twice as fast and affects only the number of
    #: steps.
    is_single: bool = static(default=False)

    @property
    def noise_size(self) -> int:
        return self.points

    def apply(self, steps: Steps, source: Source) -> Array:
        return self.adjoint(steps, steps.normals(source, self.points))

    def adjoint(self, steps: Steps, x: Array) -> LibraryArray:
        gains = (self.gains + self.rest) ** 0.5 - self.rest**0.5
        return self._filtered(steps.ops, x, gains, is_single=False) + self.rest**0.5 * x

    def covary(self, steps: Steps, x: Array) -> LibraryArray:
        return self._filtered(steps.ops, x, self.gains, self.is_single) + self.rest * x

    def _filtered(self, ops: ArrayOps, rows: Array, gains: Array, is_single: bool) -> Array:
        """`V diag(gains) Vᵀ x` for each row `x`."""
        xp, dtype = ops.xp, ops.xp.float32 if is_single else rows.dtype
        rows, bases, gains = map_arrays(lambda x: xp.astype(x, dtype, copy=False), (rows, self.bases, gains))
        fields = xp.reshape(rows, (rows.shape[0], *(basis.shape[1] for basis in bases)))
        modes = along_each_axis(ops, bases, fields) * gains
        return flat(along_each_axis(ops, [basis.T for basis in bases], modes))


def kronecker(
    table: np.ndarray, error_variance: float, dtype: Precision
) -> tuple[ModalRoot, np.ndarray] | None:
    """A root of the inverse of the diagonal of `K` in a separable basis, and that diagonal.

    The basis of each axis holds the eigenvectors of the covariance along it, averaged over the other axes.
    Unlike Fourier modes, these respect the grid's edges, and for a separable model they diagonalise `K`
    exactly. The result is `None` if the preconditioner would be slow or singular.

    `table` holds the covariance at all non-negative lags, in cells. The covariance must be even in each
    coordinate.
    """
    signs = [np.where(np.arange(n), 2.0, 1.0) for n in table.shape]  # each lag except 0 has both signs
    averages = [(each * np.linspace(1, 0, len(each), endpoint=False))[None] for each in signs]
    bases, correlations = [], []
    for axis, n in enumerate(table.shape):
        line = along_each_axis(HOST, [*averages[:axis], None, *averages[axis + 1 :]], table[None])
        bases.append(_eigh(scipy.linalg.toeplitz(line.ravel()))[1].T)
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
    gains = 1 / variances[np.ix_(*kept)] - rest
    is_single = is_single and error_variance > 1e-12 and variances.max() < 1e12  # within float32's range
    kept_bases = tuple(basis[own] for basis, own in zip(bases, kept))
    return ModalRoot((table.size,), kept_bases, gains, np.array(rest), bool(is_single)), variances.ravel()


def nystrom(
    rows_of: Callable[[np.ndarray], np.ndarray], error_variance: np.ndarray, scales: np.ndarray
) -> Operator:
    """The root `D^(-1/2) (I + V Λ Vᵀ)^(-1/2)` of `K⁻¹`, where `D^(-1/2) K D^(-1/2) ≈ I + V Λ Vᵀ`.

    Kriging all the data from a random subset gives the Nyström approximation of `K`, and the diagonal matrix
    `D` approximates the remainder. `rows_of(indices)` gives rows of `K` without errors, and `scales` is its
    approximate diagonal.
    """
    count = len(scales)
    rank = max(1, min(_MAX_RANK, count // 4, _MAX_ENTRIES // count))
    chosen = np.random.default_rng(0).choice(count, rank, replace=False)
    rows, errors = rows_of(chosen), error_variance + _MIN_ERROR * scales
    core = scipy.linalg.cholesky(rows[:, chosen] + np.diag(errors[chosen]), lower=True)
    # A squared pivot is the variance of a datum given the earlier ones. So the last tenth estimate the
    # fraction of any datum's variance that the subset leaves unexplained.
    unexplained = (core.diagonal() ** 2 - errors[chosen]) / scales[chosen]
    weights = (errors + max(np.median(unexplained[-(rank // 10 + 1) :]), 0) * scales) ** -0.5
    rows = scipy.linalg.solve_triangular(core, rows, lower=True, overwrite_b=True)
    rows *= weights
    values, vectors = _eigh(rows @ rows.T)
    is_kept = values >= min(_MIN_EIGENVALUE, values[-1])  # a basis cannot be empty
    basis = (vectors[:, is_kept] * np.maximum(values[is_kept], _MIN_EIGENVALUE) ** -0.5).T @ rows
    root = ModalRoot((count,), (basis,), 1 / (1 + values[is_kept]) - 1, np.array(1.0))
    return Scaled(root.shape, root, weights)


def _eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with threads.limited(1):  # eigh has many small steps, which stall on a busy machine
        return np.linalg.eigh(matrix)
