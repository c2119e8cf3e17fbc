"""The kriging system, solved once in float64 on the host."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from .drift import Basis
from .kernel import KrigingCovariance, slabs
from .sites import Sites

#: Float64 matrices of sites by sites that are alive at once, here or while the joint is built.
MATRICES = 5
#: The round-off of a Cholesky pivot, for each site and relative to the variance.
_PIVOT_ROUND_OFF = 1e-15


class Tightest(NamedTuple):
    """The site that the others come closest to determining, and its variance given them."""

    site: int
    variance: float


@dataclass(frozen=True, eq=False)
class System:
    """A misfit `r` at the sites is explained by the sites' covariances, with weights `whiten @ whiten.T @ r`.

    The columns of `whiten` are contrasts: they give 0 for each drift function. What the covariances leave of
    the misfit is drift, whose coefficients are `rest @ level`. Only the `base` sites have a row of `level`.
    """

    kernel: KrigingCovariance
    sites: Sites
    basis: Basis
    whiten: np.ndarray
    base: np.ndarray
    level: np.ndarray
    #: The covariance of each site with the combinations in `level`, measurement errors included.
    with_level: np.ndarray
    tightest: Tightest

    @classmethod
    def solve(
        cls, kernel: KrigingCovariance, sites: Sites, basis: Basis, scale: float, plan_error: float
    ) -> Self:
        count, functions = len(sites), basis(sites.drift)
        base = _base_sites(functions, sites.error_variance / (scale or 1))
        others = np.delete(np.arange(count), base)
        level = np.linalg.inv(functions[base]).T
        with_level = kernel.between(sites.cells, sites.cells[base])
        with_level[base, np.arange(len(base))] += sites.error_variance[base]
        with_level = with_level @ level

        # Contrast j is site j, less the drift that the base sites give it.
        matrix = kernel.between(sites.cells[others], sites.cells[others])
        matrix[np.diag_indices(len(others))] += sites.error_variance[others]
        half = with_level[others] - functions[others] @ (level.T @ with_level[base]) / 2
        for rows in slabs(len(others), len(others)):
            matrix[rows] -= functions[others[rows]] @ half.T + half[rows] @ functions[others].T

        # Below the plan's own error, the plan and the model would disagree on what the data imply.
        floor = max(plan_error, _PIVOT_ROUND_OFF * count * scale)
        inverse_root, order = _inverse_root(matrix, floor, others, sites)
        whiten = np.zeros((count, len(others)))
        whiten[order] = inverse_root
        whiten[base] = -level @ (functions[order].T @ inverse_root)
        tightest = (
            Tightest(int(order[-1]), inverse_root[-1, -1] ** -2) if len(order) else Tightest(0, math.inf)
        )
        return cls(kernel, sites, basis, whiten, base, level, with_level, tightest)

    def weights(self, cells: np.ndarray, drift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of those places, its kriging weights on the sites and its kriging variance."""
        covariances, functions = self.kernel.between(cells, self.sites.cells), self.basis(drift)
        explained = (covariances - functions @ self.with_level.T) @ self.whiten
        weights = explained @ self.whiten.T
        weights[:, self.base] += functions @ self.level.T
        variance = self.variance_given_base(covariances[:, self.base], functions) - (explained**2).sum(axis=1)
        return weights, np.maximum(variance, 0)

    def variance_given_base(self, with_base: np.ndarray, functions: np.ndarray) -> np.ndarray:
        """The variance of the field less the drift that the base sites give it.

        The contrasts explain some.
        """
        of_level = self.level.T @ self.with_level[self.base]
        return self.kernel.at_zero + ((functions @ of_level - 2 * with_base @ self.level) * functions).sum(
            axis=1
        )


def _base_sites(functions: np.ndarray, relative_errors: np.ndarray) -> np.ndarray:
    """As many sites as there are functions: precise ones that determine the coefficients well."""
    if not functions.shape[1]:
        return np.zeros(0, int)
    _, order = scipy.linalg.qr(functions.T / np.sqrt(1 + relative_errors), mode="r", pivoting=True)
    return order[: functions.shape[1]]


def _inverse_root(
    matrix: np.ndarray, floor: float, labels: np.ndarray, sites: Sites
) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of the pivoted Cholesky factor, in the matrix's own memory, and the site of each row."""
    if not len(matrix):
        return matrix, labels
    has_pivot = matrix.diagonal().max() > floor  # LAPACK takes the first one unseen
    factor, pivots, rank, _ = lapack.dpstrf(matrix.T, tol=floor, lower=True, overwrite_a=True)
    order = labels[pivots - 1]
    if not has_pivot or rank < len(matrix):
        raise ValueError(
            f"the kriging system is singular: the model and the other data fix "
            f"{sites.name(order[rank if has_pivot else 0 :])} to a variance below {floor:.1e}. "
            f"Thin the data, add a Nugget, or give an error_variance of {100 * floor:.0e} or more"
        )
    inverse, _ = lapack.dtrtri(factor, lower=True, overwrite_c=True)
    for column in range(1, len(inverse)):  # LAPACK leaves the other triangle as it was
        inverse[:column, column] = 0
    return inverse.T, order
