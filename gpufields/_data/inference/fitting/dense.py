"""The exact likelihood, and exact leave-one-out errors, by a dense factor."""

import numpy as np
import scipy.linalg

from ...._support.arrays.rows import slabs
from ...._support.machine import threads
from ...solvers.system import PIVOT_ROUND_OFF
from .gaussian import Likelihood, Sums
from .measurements import Measurements
from .objective import Slopes, Triangle


class DenseLikelihood(Likelihood):
    def __init__(self, measurements: Measurements, is_restricted: bool) -> None:
        super().__init__(measurements, is_restricted)
        self._triangle = Triangle(len(measurements))
        self._lags = self._triangle.lags(measurements.places.cells)

    def sums(self, slopes: Slopes, is_final: bool = False) -> Sums | None:
        covariances, *derivatives = self._halves(slopes)
        if (factor := self._factor(covariances)) is None:
            return None
        columns = self.measurements.columns
        weighted = scipy.linalg.cho_solve((factor, False), columns, check_finite=False)
        log_determinant, gram = [2 * np.log(factor.diagonal()).sum()], [_product(columns.T, weighted)]
        if not derivatives:
            return Sums(np.array(log_determinant), np.array(gram), np.zeros((0, 0)))

        inverse, pulls, turned = _inverse(factor), [], []
        precision = self._of_contrasts(inverse) if self.is_restricted and is_final else inverse
        for derivative in map(self._triangle.filled, derivatives):
            pulls.append(_product(derivative, weighted))
            log_determinant.append(np.einsum("ij,ij->", inverse, derivative))
            gram.append(-_product(weighted.T, pulls[-1]))
            if is_final:
                turned.append(_product(precision, derivative))
        sums = Sums(np.array(log_determinant), np.array(gram), np.zeros((0, 0)))
        if is_final:
            information = np.array([[np.einsum("ij,ji->", a, b) for a in turned] for b in turned])
        else:  # the average information (Gilmour, Thompson and Cullis 1995) needs no product of matrices
            of_residuals = np.einsum("kij,j->ki", pulls, np.append(-sums.coefficients, 1))
            information = _product(of_residuals, _product(inverse, of_residuals.T))
        return sums._replace(information=information / 2)

    def matrix(self, slopes: Slopes) -> np.ndarray:
        """The data's covariances."""
        return self._with_errors(self._halves(slopes)[0])

    def left_out(self, slopes: Slopes) -> tuple[np.ndarray, np.ndarray]:
        """Each datum's error when the others predict it, and that error's variance (Dubrule 1983)."""
        factor = self._factor(self._halves(slopes)[0])
        assert factor is not None
        precision = self._of_contrasts(_inverse(factor))
        return precision @ self.measurements.columns[:, -1] / precision.diagonal(), 1 / precision.diagonal()

    def _halves(self, slopes: Slopes) -> np.ndarray:
        halves = np.empty((1 + slopes.count, len(self._lags[0])))

        def fill(part: slice) -> None:
            for half, values in zip(halves, slopes([lag[part] for lag in self._lags])):
                half[part] = values

        parts = list(slabs(halves.shape[1], 4))
        list(threads.mapped(fill, parts, min(threads.allowed(), len(parts) // 4)))
        return halves

    def _with_errors(self, half: np.ndarray) -> np.ndarray:
        matrix = self._triangle.filled(half)
        matrix[np.diag_indices(len(matrix))] += self.measurements.error_variance
        return matrix

    def _factor(self, half: np.ndarray) -> np.ndarray | None:
        factor, failure = scipy.linalg.lapack.dpotrf(self._with_errors(half).T, overwrite_a=True)
        is_regular = not failure and factor.diagonal().min() ** 2 > PIVOT_ROUND_OFF * len(factor) * half[0]
        return factor if is_regular else None

    def _of_contrasts(self, inverse: np.ndarray) -> np.ndarray:
        """The precision that is left when the mean's coefficients are unknown."""
        functions = self.measurements.columns[:, :-1]
        weighted = _product(inverse, functions)
        return inverse - _product(weighted, np.linalg.solve(functions.T @ weighted, weighted.T))


def _inverse(factor: np.ndarray) -> np.ndarray:
    upper, _ = scipy.linalg.lapack.dpotri(factor)
    inverse: np.ndarray = upper.T + upper
    inverse[np.diag_indices(len(upper))] /= 2
    return inverse


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """By SciPy's BLAS, like the factor. NumPy brings its own, whose idle threads would fight with those."""
    return np.asarray(scipy.linalg.blas.dgemm(1.0, b.T, a.T).T)
