"""Vecchia's (1988) approximate likelihood, `Π p(yᵢ | the nearest earlier neighbours of i)`, for large fits.

The coarse-to-fine order, its *phases* and the neighbours come from `solvers.neighbours`. One pass through the
data also gives the gradient and the Fisher information (Guinness 2021). Neighbourhoods that differ only by a
translation have the same *pattern*, and share one solve.
"""

from collections.abc import Iterator

import numpy as np

from ...._models.base import Model
from ...._support.arrays import total
from ...._support.arrays.rows import slabs
from ...._support.machine import threads
from ...observations.covariance import DataCovariance
from ...solvers.neighbours import earlier_neighbours, nearest
from ...solvers.regressions import Regressions, are_used
from .data import FitData
from .gaussian import Blocks, Likelihood, Sums
from .objective import Covariances, diffuse_variance

#: The number of neighbours of a datum, per variable of the model.
_NEIGHBOURS_PER_VARIABLE = 15
#: The minimum number of neighbours of a datum.
_MIN_NEIGHBOURS = 30
#: The maximum number of neighbours of a datum.
_MAX_NEIGHBOURS = 60
#: The matrix counts as singular if a conditional variance is below this fraction of the datum's variance.
_MIN_VARIANCE_SHARE = 1e-11
#: The maximum number of neighbourhoods per batch.
_MAX_BATCH_ROWS = 4096
#: The maximum number of distinct patterns per batch.
_MAX_BATCH_PATTERNS = 128


def neighbours_for(data: FitData) -> int:
    return min(max(_NEIGHBOURS_PER_VARIABLE * data.dataset.n_variables, _MIN_NEIGHBOURS), _MAX_NEIGHBOURS)


class VecchiaLikelihood(Likelihood):
    """Vecchia's likelihood, with neighbours chosen by the anisotropic distance of `model`.

    If `rows` is given, only that number of data per phase contribute, which gives a cheap approximation.
    """

    def __init__(
        self, data: FitData, is_restricted: bool, model: Model, neighbours: int, rows: int | None = None
    ) -> None:
        regressions = _regressions(data, model)
        index = earlier_neighbours(regressions.covariance, regressions.places, neighbours, rows)
        super().__init__(is_restricted, len(index))
        self._data, self._batches = data, list(_batches(index, regressions.digests(index)))

    def sums(self, covariances: Covariances, is_final: bool = False) -> Sums:
        parts = threads.mapped(lambda x: self._batch_sums(covariances, *x), self._batches, threads.allowed())
        return Sums(*map(total, zip(*parts)))

    def _batch_sums(self, covariances: Covariances, neighbourhood: np.ndarray, pattern: np.ndarray) -> Sums:
        """The `Sums` of one batch. Each row of `neighbourhood` lists a datum's neighbours and then itself."""
        _, firsts, shares = np.unique(pattern, return_index=True, return_counts=True)
        index, size = neighbourhood[firsts], neighbourhood.shape[1]
        matrices, *derivatives = Blocks(self._data, index).matrices(covariances)
        if not (is_used := are_used(index)).all():
            matrices *= is_used[:, :, None] & is_used[:, None] | np.eye(size, dtype=bool)

        last = np.linalg.solve(matrices, np.eye(size)[:, -1:])
        precision = last[:, -1, 0]
        if not ((precision > 0) & (precision * matrices[:, -1, -1] < 1 / _MIN_VARIANCE_SHARE)).all():
            raise np.linalg.LinAlgError
        # Each pattern's row of the sparse inverse Cholesky factor. Its derivatives are appended below.
        rows = last / np.sqrt(precision)[:, None, None]
        logs, information = -np.log(precision)[:, None], np.zeros((0, 0))
        if derivatives:
            applied = np.concatenate([each @ rows for each in derivatives], axis=2) * is_used[..., None]
            solved, growth = np.linalg.solve(matrices, applied), (rows * applied).sum(axis=1)
            moves = rows * growth[:, None] / 2 - solved
            information = -np.einsum("p,pij->ij", shares, applied.mT @ moves)
            rows, logs = np.concatenate([rows, moves], axis=2), np.c_[logs, growth]

        whitened = rows[pattern].mT @ self._data.columns[neighbourhood]
        gram = np.einsum("rki,rj->kij", whitened, whitened[:, 0])
        gram[1:] += gram[1:].mT.copy()
        return Sums(shares @ logs, gram, information)


def left_out(data: FitData, model: Model, residuals: np.ndarray) -> np.ndarray:
    """The leave-one-out errors and their variances as two rows, from each datum's nearest neighbours."""
    regressions, count, neighbours = _regressions(data, model), len(data), neighbours_for(data)
    index = nearest(regressions.covariance, regressions.places, count, np.arange(count), neighbours + 1)
    weights, variance = regressions.solved(index)
    return np.stack([(weights * residuals[index]).sum(axis=1), variance])


def _regressions(data: FitData, model: Model) -> Regressions:
    """The neighbourhood systems for `model`. A power law gets a random constant, to give it a covariance."""
    covariance = DataCovariance.of_model(model, data.domain)
    constants = np.zeros((len(data), 0))
    if not covariance.all_terms.terms.stationary:
        constants = np.diag(np.sqrt(np.atleast_2d(diffuse_variance(model, data)).diagonal()))[data.variable]
    return Regressions(covariance, data.observations.places, data.observations.error_variance, constants)


def _batches(index: np.ndarray, digests: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield batches of neighbourhoods sorted by pattern, each with its pattern numbers counted from 0."""
    order = np.argsort(digests, kind="stable")
    patterns = np.r_[0, np.cumsum(np.diff(digests[order]) != 0)]
    starts = np.flatnonzero(np.diff(patterns // _MAX_BATCH_PATTERNS)) + 1
    for rows, pattern in zip(np.split(order, starts), np.split(patterns, starts)):
        for part in slabs(len(rows), 1, _MAX_BATCH_ROWS):
            yield index[rows[part]], pattern[part] - pattern[part.start]
