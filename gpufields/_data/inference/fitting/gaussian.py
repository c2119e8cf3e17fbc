"""The Gaussian likelihood and restricted likelihood (REML) as losses, with their exact dense evaluation.

Let `C` be the data's covariance matrix, `F` the basis functions of the mean, and `r` the generalised
least-squares residual. The loss is `(log det C + rᵀ C⁻¹ r) / 2`, plus `log det(Fᵀ C⁻¹ F) / 2` for REML. Both
follow from the `Sums`, which `vecchia` can also approximate.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...._operators.operator import Steps
from ...._support.arrays.host import HOST
from ...._support.arrays.rows import slabs
from ...._support.machine import threads
from ...solvers.dense import Cholesky
from .data import FitData
from .objective import Covariances, Objective, Score
from .parameters import Parameters

#: The maximum total number of entries (1 GiB) when one dense matrix per free parameter is held at once.
MAX_DENSE_ENTRIES = 2**27


class Sums(NamedTuple):
    """The quantities from which the likelihood follows, where `Y = [F, residual]` is `FitData.columns`.

    Along the first axis of `log_determinant` and `gram`, entry 0 is the value and the rest are its
    derivatives with respect to the free parameters.
    """

    #: `log det C`
    log_determinant: np.ndarray
    #: `Yᵀ C⁻¹ Y`
    gram: np.ndarray
    #: The Fisher information on the free parameters, or a cheap estimate of it.
    information: np.ndarray = np.zeros((0, 0))

    @property
    def coefficients(self) -> np.ndarray:
        """The generalised least-squares coefficients of the mean's functions."""
        return np.linalg.solve(self.gram[0, :-1, :-1], self.gram[0, :-1, -1])

    @property
    def coefficient_covariance(self) -> np.ndarray:
        return np.linalg.inv(self.gram[0, :-1, :-1])

    @property
    def squares(self) -> np.ndarray:
        """The value `rᵀ C⁻¹ r`, followed by its derivatives."""
        residual = np.append(-self.coefficients, 1)
        return np.asarray(self.gram @ residual @ residual)

    def log_likelihood(self, count: int) -> float:
        return -float(self.log_determinant[0] + self.squares[0] + count * math.log(2 * math.pi)) / 2

    def restricted_log_likelihood(self, functions: np.ndarray) -> float:
        """The log-density of orthonormal contrasts, which are orthogonal to the mean's `functions`."""
        whitened, plain = (np.linalg.slogdet(x)[1] for x in (self.gram[0, :-1, :-1], functions.T @ functions))
        return self.log_likelihood(len(functions) - functions.shape[1]) - float(whitened - plain) / 2


@dataclass(eq=False)
class Likelihood(Objective):
    """An objective whose loss is the negative log-likelihood, up to a constant."""

    is_restricted: bool
    #: The number of data that contribute to the likelihood.
    count: int

    @abstractmethod
    def sums(self, covariances: Covariances, is_final: bool = False) -> Sums:
        """Compute the sums, with the exact information if `is_final`. Raises `LinAlgError` if singular."""

    def score(self, parameters: Parameters, derivatives: bool = True) -> Score:
        try:
            return self.score_of(parameters, self.sums(Covariances(parameters, derivatives)))
        except np.linalg.LinAlgError:
            return Score(parameters)

    def score_of(self, parameters: Parameters, sums: Sums) -> Score:
        eigenvalues = np.linalg.eigvalsh(sums.gram[0, :-1, :-1])
        if not ((eigenvalues > 0).all() and sums.squares[0] > 0):
            raise np.linalg.LinAlgError
        twice = sums.log_determinant.copy()  # twice the loss, without the squares
        if self.is_restricted:
            twice[0] += np.log(eigenvalues).sum()
            twice[1:] += np.einsum("kij,ij->k", sums.gram[1:, :-1, :-1], sums.coefficient_covariance)
        count = self.count - self.is_restricted * len(eigenvalues)
        factor = sums.squares[0] / count  # only approximate if there are known error variances
        losses, scaled_loss = (twice + sums.squares) / 2, (twice[0] + count * (1 + math.log(factor))) / 2
        return Score(parameters, losses[0], losses[1:], sums.information, factor, scaled_loss)


class Blocks:
    """The covariance matrices within groups of data. `index` lists the groups, with shape `(..., size)`."""

    def __init__(self, data: FitData, index: np.ndarray) -> None:
        # The matrices are symmetric, so only their upper triangles are evaluated.
        rows, columns = np.triu_indices(index.shape[-1])
        self._position = np.empty((index.shape[-1],) * 2, np.intp)
        self._position[rows, columns] = self._position[columns, rows] = np.arange(len(rows))
        cells = np.moveaxis(data.observations.places.cells[index], -1, 0)
        self._lags = [x.take(rows, -1) - x.take(columns, -1) for x in cells]
        self._error_variance = data.observations.error_variance[index]
        variable, count = data.variable[index], data.dataset.n_variables
        self._pairs = variable.take(rows, -1) * count + variable.take(columns, -1) if count > 1 else 0

    def matrices(self, covariances: Covariances) -> Iterator[np.ndarray]:
        """Yield the covariance matrices, including measurement errors, and then each of their derivatives."""
        values = np.empty((len(covariances.kernels), *self._lags[0].shape))

        def fill(part: slice) -> None:
            for triangle, kernel in zip(values, covariances.kernels):
                triangle[..., part] = kernel([lag[..., part] for lag in self._lags])

        parts = list(slabs(values.shape[-1], 4))
        list(threads.mapped(fill, parts, min(threads.allowed(), len(parts) // 4)))
        fitted, *derivatives = covariances.error_variances
        diagonals = fitted + self._error_variance, *derivatives
        for triangle, diagonal in zip(covariances.combined(values, self._pairs), diagonals):
            triangle[..., self._position.diagonal()] += diagonal
            yield triangle.take(self._position, axis=-1)


class DenseLikelihood(Likelihood):
    """The exact likelihood, by a dense Cholesky factorisation."""

    def __init__(self, data: FitData, is_restricted: bool) -> None:
        super().__init__(is_restricted, len(data))
        self._columns, self._blocks = data.columns, Blocks(data, np.arange(len(data)))

    def sums(self, covariances: Covariances, is_final: bool = False) -> Sums:
        matrices = self._blocks.matrices(covariances)
        factor, steps = Cholesky.of(HOST, next(matrices)), Steps(HOST)
        weighted = factor.solve(steps, self._columns.T).T
        log_determinant, gram = [factor.log_det(steps).value], [_product(self._columns.T, weighted)]
        if covariances.count == 1:
            return Sums(np.array(log_determinant), np.array(gram))

        inverse, applied, whitened = factor.inverse(), [], []
        is_final = is_final and covariances.count * inverse.size <= MAX_DENSE_ENTRIES
        precision = self._contrast_precision(inverse) if self.is_restricted and is_final else inverse
        for derivative in matrices:
            applied.append(_product(derivative, weighted))
            log_determinant.append(np.einsum("ij,ij->", inverse, derivative))
            gram.append(-_product(weighted.T, applied[-1]))
            if is_final:
                whitened.append(_product(precision, derivative))
        sums = Sums(np.array(log_determinant), np.array(gram))
        if is_final:
            information = traces_of_products(whitened)
        else:  # the average information (Gilmour, Thompson and Cullis 1995) avoids matrix-matrix products
            of_residuals = np.einsum("kij,j->ki", applied, np.append(-sums.coefficients, 1))
            information = _product(of_residuals, _product(inverse, of_residuals.T))
        return sums._replace(information=information / 2)

    def left_out(self, covariances: Covariances) -> np.ndarray:
        """The leave-one-out errors and their variances, as two rows (Dubrule 1983)."""
        precision = self._contrast_precision(Cholesky.of(HOST, *self._blocks.matrices(covariances)).inverse())
        return np.array([precision @ self._columns[:, -1] / precision.diagonal(), 1 / precision.diagonal()])

    def _contrast_precision(self, inverse: np.ndarray) -> np.ndarray:
        """The precision matrix for an unknown mean, `C⁻¹ - C⁻¹ F (Fᵀ C⁻¹ F)⁻¹ Fᵀ C⁻¹`."""
        functions = self._columns[:, :-1]
        weighted = inverse @ functions
        return inverse - weighted @ np.linalg.solve(functions.T @ weighted, weighted.T)


def traces_of_products(matrices: list[np.ndarray]) -> np.ndarray:
    """The matrix of `trace(a @ b)` for each pair."""
    return np.array([[np.einsum("ij,ji->", a, b) for a in matrices] for b in matrices])


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`a @ b` by SciPy's BLAS, which the factorisation uses. The threads of NumPy's would compete with it."""
    return np.asarray(scipy.linalg.blas.dgemm(1.0, b.T, a.T).T)
