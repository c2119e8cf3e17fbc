"""The likelihood and the restricted likelihood, from a few sums that a dense or a sparse factor gives."""

import math
from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from .measurements import Measurements
from .objective import SINGULAR, Objective, Score, Slopes


class Sums(NamedTuple):
    """With `C` the data's covariance matrix, and `Y` their `columns`. Derivatives follow each value."""

    #: `log det C`
    log_determinant: np.ndarray
    #: `Yᵀ C⁻¹ Y`
    gram: np.ndarray
    #: Fisher's information on the free numbers, or a cheap estimate of it.
    information: np.ndarray

    @property
    def coefficients(self) -> np.ndarray:
        """Those of generalised least squares."""
        return np.linalg.solve(self.gram[0, :-1, :-1], self.gram[0, :-1, -1])

    @property
    def of_coefficients(self) -> np.ndarray:
        """Their covariance matrix."""
        return np.linalg.inv(self.gram[0, :-1, :-1])

    @property
    def squares(self) -> np.ndarray:
        """The whitened residuals' sum of squares."""
        residual = np.append(-self.coefficients, 1)
        return np.asarray(self.gram @ residual @ residual)

    def log_likelihood(self, count: int) -> float:
        return -float(self.log_determinant[0] + self.squares[0] + count * math.log(2 * math.pi)) / 2


class Likelihood(Objective):
    """The loss is minus its logarithm, but for a constant."""

    def __init__(self, measurements: Measurements, is_restricted: bool) -> None:
        super().__init__(measurements)
        self.is_restricted = is_restricted
        #: How many data have a term in it.
        self.rows = len(measurements)

    @abstractmethod
    def sums(self, slopes: Slopes, is_final: bool = False) -> Sums | None:
        """`None` if the matrix is singular. The final information is no estimate."""

    def _score(self, slopes: Slopes) -> Score:
        return self.score_of(self.sums(slopes))

    def score_of(self, sums: Sums | None) -> Score:
        if sums is None or np.linalg.eigvalsh(sums.gram[0, :-1, :-1])[0] <= 0 or not sums.squares[0] > 0:
            return SINGULAR
        twice = sums.log_determinant + sums.squares
        if self.is_restricted:
            twice[0] += np.linalg.slogdet(sums.gram[0, :-1, :-1])[1]
            twice[1:] += np.einsum("kij,ij->k", sums.gram[1:, :-1, :-1], sums.of_coefficients)
        return Score(twice[0] / 2, twice[1:] / 2, sums.information, sums.squares[0] / self.rows)
