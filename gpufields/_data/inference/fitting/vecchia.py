"""Vecchia's likelihood, in which each datum depends only on its nearest earlier neighbours.

Those are the rows of conditioning's sparse factor. One pass gives the gradient and the information too
(Guinness 2021).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...._models.base import Model
from ...._support.arrays import total
from ...._support.arrays.rows import slabs
from ...._support.machine import threads
from ...observations.covariance import DataCovariance
from ...solvers.neighbours import Lookup, Space
from ...solvers.regressions import VAGUE, Regressions, neighbourhoods
from .gaussian import Likelihood, Sums
from .measurements import Measurements
from .objective import Slopes, Triangle

NEIGHBOURS = 30
#: If neighbours leave less than this share of a datum's variance, round-off decides the likelihood.
_LEAST_SHARE = 1e-11
#: A run of rows ends at so many rows, or at so many distinct neighbourhoods.
_MOST_ROWS, _MOST_PATTERNS = 4096, 128


class _Run(NamedTuple):
    #: For each row: its neighbours and then itself, and which of the patterns it has.
    neighbourhood: np.ndarray
    pattern: np.ndarray
    #: A row of each pattern.
    firsts: np.ndarray


class SparseLikelihood(Likelihood):
    """Neighbours are nearest as `model` sees it. With `rows`, it has only so many from each phase."""

    def __init__(
        self,
        measurements: Measurements,
        is_restricted: bool,
        model: Model,
        neighbours: int,
        rows: int | None = None,
    ) -> None:
        super().__init__(measurements, is_restricted)
        self._triangle = Triangle(neighbours + 1)
        regressions = _regressions(measurements, model)

        def looked_up(lookup: Lookup) -> tuple[np.ndarray, np.ndarray]:
            index, _ = neighbourhoods(*lookup())
            return index.astype(np.int32), regressions.digests(index)

        phases = Space(regressions.covariance).earlier_neighbours(measurements.places, neighbours, rows)
        found = [each for lookups in phases for each in threads.mapped(looked_up, lookups, threads.allowed())]
        index, digests = map(np.concatenate, zip(*found))
        self.rows, self._runs = len(index), list(_runs(index, digests))

    def sums(self, slopes: Slopes, is_final: bool = False) -> Sums | None:
        try:
            parts = list(threads.mapped(lambda run: self._of_run(slopes, run), self._runs, threads.allowed()))
        except np.linalg.LinAlgError:
            return None
        return Sums(*map(total, zip(*parts)))

    def _of_run(self, slopes: Slopes, run: _Run) -> Sums:
        measurements, index = self.measurements, run.neighbourhood[run.firsts]
        size = index.shape[1]
        matrices, *derivatives = map(
            self._triangle.filled, slopes(self._triangle.lags(measurements.places.cells[index]))
        )
        diagonal = np.s_[:, range(size), range(size)]
        variances = matrices[diagonal] + measurements.error_variance[index]
        is_used = (index != index[:, -1:]) | (np.arange(size) == size - 1)
        if not is_used.all():
            matrices *= is_used[:, :, None] & is_used[:, None]
        matrices[diagonal] = variances

        last = np.linalg.solve(matrices, np.eye(size)[:, -1:])
        precision = last[:, -1, 0]
        if not ((precision > 0) & (precision * matrices[:, -1, -1] < 1 / _LEAST_SHARE)).all():
            raise np.linalg.LinAlgError
        # The row of the sparse factor, and then its derivatives.
        rows = last / np.sqrt(precision)[:, None, None]
        logs, information = -np.log(precision)[:, None], np.zeros((0, 0))
        shares = np.bincount(run.pattern)
        if derivatives:
            pulls = np.concatenate([each @ rows for each in derivatives], axis=2) * is_used[..., None]
            solved, growth = np.linalg.solve(matrices, pulls), (rows * pulls).sum(axis=1)
            moves = rows * growth[:, None] / 2 - solved
            information = -np.einsum("p,pij->ij", shares, pulls.mT @ moves)
            rows, logs = np.concatenate([rows, moves], axis=2), np.c_[logs, growth]

        whitened = rows[run.pattern].mT @ measurements.columns[run.neighbourhood]
        gram = np.einsum("rki,rj->kij", whitened, whitened[:, 0])
        gram[1:] += gram[1:].mT.copy()
        return Sums(shares @ logs, gram, information)


def left_out(
    measurements: Measurements, model: Model, residuals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each residual's error when its nearest others predict it, and that error's variance."""
    regressions = _regressions(measurements, model)
    errors, variances = np.empty((2, len(measurements)))

    def fill(lookup: Lookup) -> None:
        rows, near = lookup()
        index, weights, variances[rows] = regressions.solve(rows, np.where(near == rows[:, None], -1, near))
        errors[rows] = np.einsum("ij,ij->i", weights, residuals[index])

    lookups = Space(regressions.covariance).nearest(measurements.places, measurements.places, NEIGHBOURS + 1)
    list(threads.mapped(fill, lookups, threads.allowed()))
    return errors, variances


def _regressions(measurements: Measurements, model: Model) -> Regressions:
    covariance = DataCovariance.of_model(model, measurements.grid)
    levels = np.zeros((len(measurements), 0))
    if not covariance.outline.terms.stationary:
        levels = np.full(
            (len(measurements), 1), np.sqrt(VAGUE * model.variogram(np.diag(measurements.extent)).sum())
        )
    return Regressions(covariance, measurements.places, measurements.error_variance, levels)


def _runs(index: np.ndarray, digests: np.ndarray) -> Iterator[_Run]:
    """On a grid most neighbourhoods repeat. Those that are alike go together, and are solved once."""
    order = np.argsort(digests, kind="stable")
    patterns = np.r_[0, np.cumsum(np.diff(digests[order]) != 0)]
    for group in np.split(np.arange(len(order)), np.flatnonzero(np.diff(patterns // _MOST_PATTERNS)) + 1):
        for rows in (group[part] for part in slabs(len(group), 1, _MOST_ROWS)):
            _, firsts, pattern = np.unique(patterns[rows], return_index=True, return_inverse=True)
            yield _Run(index[order[rows]], pattern, firsts)
