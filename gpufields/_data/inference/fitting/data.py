"""The detrended data of a fit, with the variances and distances that free the search from their units.

*Repeats* are measurements at one location. Their differences reveal the variance of the measurement error.
"""

from dataclasses import replace

import numpy as np

from ...._domains.geometry import usual_spacing
from ...._support import forcing
from ...observations.drift import Basis
from ...observations.observations import DUPLICATE_RTOL
from ..dataset import Dataset, spread

#: The maximum number of data for which a fit uses the exact likelihood.
MAX_EXACT_DATA = 2500
#: Residuals below this fraction of the values count as round-off.
_ROUND_OFF = 1e-13
#: Standardised variables count as linearly dependent if a unit combination has a smaller variance than this.
_MIN_INDEPENDENT_SHARE = 1e-6
#: The error variance is fitted by default from this number of repeats on. Fewer are more likely mistakes.
_MIN_REPEATS = 10
#: A given error variance is refused if repeats scatter by more than this multiple of its square root.
_MAX_SCATTER = 5
#: The starting error variance as a fraction of the data's variance, if neither repeats nor the user give one.
_STARTING_ERROR_SHARE = 0.1


class FitData:
    """The data minus their ordinary least-squares trend. The likelihood estimates a correction to it."""

    #: The value from which the error variance is fitted, or 0 if it is known.
    starting_error_variance = 0.0

    def __init__(self, dataset: Dataset, known_mean: np.ndarray | None) -> None:
        self.extent, self.diameter = dataset.extent, dataset.diameter
        self.dataset, self.known_mean = dataset, known_mean
        self.domain, self.observations = dataset.domain, dataset.observations
        solver = forcing.current().solver
        self.is_exact = solver == "dense" if solver else len(self) <= MAX_EXACT_DATA
        self._distances: dict[tuple[bool, ...], tuple[float, np.ndarray]] = {}

        drift, values = self.observations.drift, dataset.values[dataset.is_known]
        self.variable, count = self.observations.places.variable, dataset.n_variables
        basis = Basis.at(drift, self.variable, count, has_constant=known_mean is None)
        means = np.zeros(count) + (0 if known_mean is None else known_mean)
        functions, centred = basis(drift, self.variable), values - means[self.variable]
        coefficients = np.linalg.lstsq(functions, centred, rcond=None)[0]
        residuals = centred - functions @ coefficients
        for each in range(count):
            own = values[is_own := self.variable == each]
            if min(np.ptp(own), np.ptp(residuals[is_own])) <= _ROUND_OFF * abs(own).max():
                whose = f" of variable {each}" * (count > 1)
                what = "are explained wholly by drift" if np.ptp(own) and drift.size else "are constant"
                raise ValueError(f"values{whose} {what}, so there is no variation to fit a model to")
        #: The dataset with the residuals in place of its values.
        self.residuals = replace(dataset, values=spread(residuals, dataset.values))
        #: The mean squared residual and the mean known error variance of each variable.
        self.variances, self.error_variances = (
            np.bincount(self.variable, x) / np.bincount(self.variable)
            for x in (residuals**2, self.observations.error_variance)
        )

        # Scale each variable's drift functions to its residuals, so that the systems are well conditioned.
        sizes = np.repeat(np.sqrt(self.variances), len(coefficients) // count)
        #: The matrix `[F, r]`, with a row per datum: the basis functions of the mean, and then the residual.
        self.columns = np.c_[functions * sizes, residuals]
        of_one = np.eye(1 + drift.shape[1])
        of_one[0, 1:], of_one[1:, 1:] = -basis.centre @ basis.mixing, basis.mixing
        from_basis = np.kron(np.eye(count), of_one if known_mean is None else of_one[:, 1:])
        #: The matrix that converts coefficients of `F` to each variable's mean and drift coefficients.
        self.from_basis = from_basis * sizes
        #: The means and drift coefficients of the trend that was subtracted.
        self.trend = from_basis @ coefficients + np.kron(means, of_one[:, 0])

    def __len__(self) -> int:
        return len(self.observations)

    def check_independent(self) -> None:
        """Raise if error-free variables are linearly dependent, as the likelihood then has no maximum."""
        rows = self.dataset.by_variable(self.dataset.values)
        rows = rows[:, ~np.isnan(rows).any(axis=0)] / np.sqrt(self.variances)[:, None]
        if len(rows) < 2 or rows.shape[1] < len(rows) + 3 or self.error_variances.any():
            return
        values, vectors = np.linalg.eigh(np.cov(rows))
        if values[0] < _MIN_INDEPENDENT_SHARE:
            raise ValueError(
                f"the variables {np.flatnonzero(abs(vectors[:, 0]) > 0.01).tolist()} in values are linearly "
                "dependent, like fractions that sum to 1: leave one out, and compute it from the others"
            )

    def spacing_and_extent(self, axes: tuple[bool, ...]) -> tuple[float, np.ndarray]:
        """The typical distance between neighbouring data, and the side lengths of their bounding box.

        Both are measured along the axes marked True, or along all axes if the data have no extent there.
        """
        if axes not in self._distances:
            is_used = np.array(axes) | (not (self.extent * axes).any())
            self._distances[axes] = usual_spacing(self.dataset.positions * is_used), self.extent * is_used
        return self._distances[axes]


def prepared(dataset: Dataset, known_mean: np.ndarray | None, fits_errors: bool | None) -> FitData:
    """The data of a fit. If `fits_errors` is `None`, exact data get an error variance if repeats need one."""
    errors, (deviations, repeats) = dataset.observations.error_variance, _deviations_of_repeats(dataset)
    scatter = deviations @ deviations / (repeats or 1)
    if fits_errors is None:
        fits_errors = not errors.any() and min(repeats, int(np.count_nonzero(deviations))) >= _MIN_REPEATS
    if fits_errors:
        if np.ptp(errors):
            raise ValueError(
                'error_variance differs between the data, but with "error_variance" in free one is fitted '
                "for all: leave out one of the two"
            )
        dataset = replace(dataset, error_variance=np.zeros(dataset.values.shape))
        # Identical repeats are mere copies, as at a globe's pole.
        data = FitData(dataset if scatter else dataset.without_repeats(), known_mean)
        data.starting_error_variance = scatter or errors[0] or _STARTING_ERROR_SHARE * data.variances.min()
        return data
    try:
        dataset = dataset.without_repeats()
    except ValueError as error:
        raise ValueError(f'{error}. To have that fitted, name "error_variance" in free') from None
    if (deviations[errors > 0] ** 2 / errors[errors > 0]).sum() > _MAX_SCATTER**2 * repeats:
        raise ValueError(
            f"error_variance is {errors.mean():.3g}, but values at the same point differ with a variance of "
            f'{scatter:.3g}: correct it, or name "error_variance" in free'
        )
    return FitData(dataset, known_mean)


def _deviations_of_repeats(dataset: Dataset) -> tuple[np.ndarray, int]:
    """Return each datum minus the average at its location, and the degrees of freedom of those deviations."""
    values = dataset.values[dataset.is_known]
    if dataset.grid:
        return np.zeros(len(values)), 0
    sites = dataset.observations.merged()
    deviations = values - sites.averaged(values)[sites.site_of_datum]
    return np.where(abs(deviations) > DUPLICATE_RTOL * abs(values), deviations, 0), len(values) - len(sites)
