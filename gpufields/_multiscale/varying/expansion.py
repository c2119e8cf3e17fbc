"""A low-rank expansion `r_θ(k) ≈ Σ_j w_j(θ) r_j(k)` of the square root `r_θ` of a parametric spectrum.

The roots are tabulated at interpolation nodes in the parameters θ, on a sample of frequencies `k`. A pivoted
QR factorisation picks a few nodes `j`, the *terms*, whose roots span the others (an interpolative
decomposition). A `Varying` field is then a weighted sum of one stationary field per term.

An error `e(k)` in a root changes a covariance by at most twice the mean of `|e(k)| max_θ r_θ(k)`. Every error
here is measured in that way.
"""

import functools
import math

import numpy as np
import scipy.linalg

from ..._embedding import sizes
from ..._embedding.plan import Rejected
from ..._embedding.problem import Problem
from ..._support.arrays import Shape
from .maps import Maps
from .spectra import LocalModel, root_of, sample_frequencies, values_at

#: The most terms in the expansion.
_MAX_TERMS = 384
#: The most nodes in the table.
_MAX_NODES = 4096
#: The highest order of the interpolation in one parameter.
_MAX_ORDER = 384
#: The most covariance values that are computed for one table. They take about 20 s.
_MAX_EVALUATIONS = 1.2e9
#: Set-up computes at least about this many spectra, so each may take only that fraction of the work limit.
_MIN_SPECTRA = 25
#: Above this number of points, the table's torus is shortened, which samples the spectra more coarsely.
_LARGE_TORUS_POINTS = 2**20
#: The approximate number of frequencies in the table.
_TABLE_FREQUENCIES = 4096
#: The approximate number of frequencies across an axis at which the decay along that axis is measured.
_CROSS_FREQUENCIES = 32
#: The share of `tol` for truncating the covariances.
_TRUNCATION_SHARE = 0.15
#: The share of `tol` for interpolating in the parameters.
_INTERPOLATION_SHARE = 0.2
#: The share of `tol` that is reserved for the periodic images of the torus.
_IMAGES_SHARE = 0.2
#: The factor on each measured error, for the frequencies and parameters between those measured.
_SAFETY_FACTOR = 1.5
#: A further factor on the truncation error, which jumps from node to node and would otherwise keep the
#: interpolation from converging.
_TRUNCATION_SAFETY = 10
#: The round-off of an eigenvalue from an FFT, relative to the root mean square of all eigenvalues.
_TRANSFORM_ROUND_OFF = 4e-16
#: The number of leading terms whose cross-covariances with every other term are checked for decay.
_LEADING_TERMS = 12
#: A series is extrapolated once a doubling of its order has divided its error by this factor.
_STEADY_FALL = 4
#: The fraction of the extrapolated number of further terms that is taken to be certain.
_CAUTION = 0.9


class Expansion:
    """The terms, their weights at the nodes, and the torus on which they are drawn.

    The constructor finds them without any array of the size of the grid or that torus. It raises `Rejected`
    if the expansion would be too large, or would take more than `effort` times `_MAX_EVALUATIONS`.
    """

    def __init__(self, problem: Problem, maps: Maps, tol: float, effort: float = 1.0) -> None:
        self._problem, self._maps, self._tol = problem, maps, tol
        self._max_evaluations = effort * _MAX_EVALUATIONS
        #: The order of the interpolation along each of `maps.axes`.
        self.orders = [6] * len(maps.axes)
        if math.prod(maps.counts(self.orders)) > _MAX_NODES:
            raise Rejected(f"its maps need more than {_MAX_NODES} interpolation nodes")
        #: A bound on the absolute error of any covariance. Each later step adds to it.
        self.error = self._choose_threshold()
        nodes, table = self._tabulate()
        chosen, self.weights = self._decompose(table)
        #: The model of each term. `weights` has shape `(terms, nodes)`.
        self.models = [nodes[j] for j in chosen]
        self.torus = self._choose_torus()

    def _torus_for(self, models: list[LocalModel], min_supports: float, max_supports: float) -> Shape:
        """A torus whose sides are `max_supports` truncation radii; or as few as `min_supports`, if large.

        No side is longer than the period of a periodic axis.
        """
        problem, supports = self._problem, np.max([each.support for each in models], axis=0) + 1
        smallest, large = np.power([_TABLE_FREQUENCIES, _LARGE_TORUS_POINTS], 1 / len(supports))
        sides = np.maximum(np.clip(large, min_supports * supports, max_supports * supports), smallest)
        periods = [n if wraps else math.inf for n, wraps in zip(problem.shape, problem.periodic)]
        torus = tuple(int(min(sizes.at_least(side), period)) for side, period in zip(sides, periods))
        self._check_work(models, torus)
        return torus

    def _check_work(self, models: list[LocalModel], torus: Shape, repeats: float = 1) -> None:
        """Raise `Rejected` if `repeats` times the models' spectra on that torus exceed the work limit."""
        evaluations = [each.evaluations(torus) for each in models]
        if max(_MIN_SPECTRA * max(evaluations), repeats * sum(evaluations)) > self._max_evaluations:
            raise Rejected(f"its spectra, on {self._problem.label(torus)} or larger, would take too long")

    def _covariance_error(self, errors: np.ndarray) -> np.ndarray:
        """A bound on the covariance error, for each row of `errors` in a root."""
        return np.asarray(2 * _SAFETY_FACTOR * abs(errors) @ (self._quadrature * self._max_root))

    def _choose_threshold(self) -> float:
        """Find the correlation below which covariances may be set to 0, and return the resulting error.

        The error is estimated by comparison with a threshold about 30 times lower. This also sets the table's
        torus and frequencies, and the roots of the maps' examined models.
        """
        models, self._threshold = self._maps.examined_models(), self._tol / 100
        while True:
            short = [LocalModel(self._problem, model, self._threshold) for model in models]
            long = [LocalModel(self._problem, model, 0.03 * self._threshold) for model in models]
            self._table_torus = self._torus_for(long, 2 / 3, 2)
            self._frequencies, self._quadrature = sample_frequencies(self._table_torus, _TABLE_FREQUENCIES)
            rough, fine = (np.array([self._sampled(x) for x in each]) for each in (short, long))
            self._examined_roots, self._max_root = root_of(rough), root_of(fine).max(axis=0)
            self.variance = max(each.variance for each in short)
            noise = 0.0 if all(each.is_analytic for each in short) else _TRANSFORM_ROUND_OFF
            noisy = np.maximum(fine, 0) + noise * np.sqrt(fine**2 @ self._quadrature)[:, None]
            round_off = self._covariance_error(root_of(noisy) - root_of(fine)).max()
            excess = max(self._covariance_error(self._examined_roots - root_of(fine)).max() - round_off, 0)
            unavoidable = max(round_off, self._clipping_error(fine))
            if unavoidable > self._tol * self.variance / 2 or self._threshold < 1e-20:
                raise Rejected("its spectra are negative, or fall below the round-off of their transforms")
            if _TRUNCATION_SAFETY * excess <= _TRUNCATION_SHARE * self._tol * self.variance:
                return float(round_off + _TRUNCATION_SAFETY * excess)
            self._threshold /= 30

    def _clipping_error(self, eigenvalues: np.ndarray) -> float:
        """The largest variance, over the rows, that is added by setting negative eigenvalues to 0."""
        return float((np.maximum(-eigenvalues, 0) @ self._quadrature).max())

    def _sampled(self, model: LocalModel) -> np.ndarray:
        """The model's spectrum at the table's frequencies."""
        return values_at(model.spectrum(self._table_torus), self._frequencies)

    def _tabulate(self) -> tuple[list[LocalModel], np.ndarray]:
        """The models at the nodes, and the table of their roots, with shape `(nodes, frequencies)`.

        The order of the worst parameter is doubled until the last coefficients of all the interpolating
        series are negligible. The result is then checked against the examined models.
        """
        maps = self._maps
        local = functools.cache(lambda model: LocalModel(self._problem, model, self._threshold))
        sampled = functools.cache(self._sampled)
        earlier_errors = [0.0] * len(maps.axes)
        while True:
            counts = maps.counts(self.orders)
            nodes = [local(model) for model in maps.nodes(self.orders)]
            self._check_work(nodes, self._table_torus)
            eigenvalues = np.array([sampled(node) for node in nodes])
            table, self.variance = root_of(eigenvalues), max(node.variance for node in nodes)
            self._max_root = table.max(axis=0)
            errors, budget = [], _INTERPOLATION_SHARE * self._tol * self.variance
            for k, axis in enumerate(maps.axes):
                series = axis.coefficients(np.moveaxis(table.reshape(*counts, -1), k, 0))
                errors.append(self._covariance_error(series[-max(2, len(series) // 8) :]).sum(axis=0).max())
            if sum(errors) <= budget:
                break
            # Give up at once if the orders that will be needed are beyond the limits.
            worst = int(np.argmax(errors))
            per_axis = zip(self.orders, earlier_errors, errors)
            orders = [order * _growth(earlier, error, budget) for order, earlier, error in per_axis]
            orders[worst] = max(orders[worst], 2 * self.orders[worst])
            if max(orders) > _MAX_ORDER or (n_nodes := math.prod(maps.counts(orders))) > _MAX_NODES:
                raise Rejected("its spectra change too quickly with the parameters")
            self._check_work(nodes, self._table_torus, repeats=n_nodes / len(nodes))
            self.orders[worst], earlier_errors[worst] = 2 * self.orders[worst], errors[worst]
        at_examined = maps.cardinal(self.orders, maps.examined) @ table
        missed = self._covariance_error(at_examined - self._examined_roots).max()
        self.error += max(sum(errors), missed) + self._clipping_error(eigenvalues)
        return nodes, table

    def _decompose(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fewest nodes whose roots reproduce the table within the remaining `tol`, and their weights."""
        budget = (1 - _IMAGES_SHARE) * self._tol * self.variance - self.error
        # Frequencies at which every root is tiny get less weight, since they hold little but round-off.
        importance = self._quadrature * np.minimum(self._max_root / (1e-4 * self._max_root.max() or 1), 1)
        r, pivots = scipy.linalg.qr((table * np.sqrt(importance)).T, mode="r", pivoting=True)
        best, low, high = None, 1, min(int(np.count_nonzero(r.diagonal())), _MAX_TERMS)
        if not high:  # the variance is 0
            return pivots[:1], np.ones((1, len(table)))
        while low <= high:
            count = (low + high) // 2
            weights = scipy.linalg.solve_triangular(r[:count, :count], r[:count])[:, np.argsort(pivots)]
            error = self._covariance_error(table - weights.T @ table[pivots[:count]]).max()
            if error <= budget:
                best, high = (error, pivots[:count], weights), count - 1
            else:
                low = count + 1
        if best is None:
            raise Rejected(f"no sum of up to {_MAX_TERMS} terms is accurate enough")
        self.error += best[0]
        return best[1:]

    def _choose_torus(self) -> Shape:
        """Pad each axis that is not periodic until the cross-covariances of the terms have decayed."""
        problem = self._problem
        padded = [axis for axis, wraps in enumerate(problem.periodic) if not wraps]
        budget = (self._tol * self.variance - self.error) / max(len(padded), 1)
        supports, gaps = 2.0, dict[int, int]()
        while padded and not gaps:
            tails = self._tails(self._torus_for(self.models, supports, supports), padded)
            if all(tail[int(0.9 * len(tail))] <= budget for tail in tails.values()):
                gaps = {axis: int(np.argmax(tail <= budget)) for axis, tail in tails.items()}
            supports *= 1.5
        needed = [
            sizes.at_least(n + max(gaps[k], 1) - 1) if k in gaps else n for k, n in enumerate(problem.shape)
        ]
        torus = problem.pinned or tuple(needed)
        lags = {axis: torus[axis] - problem.shape[axis] + 1 for axis in padded}
        if any(lags[axis] < gaps[axis] for axis in padded) or not (problem.pinned or problem.allows(torus)):
            raise Rejected(
                f"it needs {problem.label(tuple(needed))}, which is larger than torus or max_torus allows"
            )
        self.error += sum(tails[axis][min(lag, int(0.9 * len(tails[axis])))] for axis, lag in lags.items())
        return torus

    def _tails(self, torus: Shape, axes: list[int]) -> dict[int, np.ndarray]:
        """Per axis, a bound on the periodic images of any cross-covariance, as a function of their first lag.

        The cross-spectrum is transformed along the axis, and its modulus is averaged over the frequencies
        across the axis. That bounds the cross-covariance at every lag across it.
        """
        samples = {k: sample_frequencies(torus[:k] + torus[k + 1 :], _CROSS_FREQUENCIES) for k in axes}
        partners: dict[int, list[np.ndarray]] = {axis: [] for axis in axes}
        tails = {axis: np.zeros(torus[axis] // 2 + 1) for axis in axes}
        for model in self.models:
            eigenvalues = model.spectrum(torus)
            for axis, (across, quadrature) in samples.items():
                index = [k[:, None] for k in across]
                index.insert(axis, np.arange(torus[axis])[None])
                lines = root_of(values_at(eigenvalues, index))
                products = np.array([*partners[axis][:_LEADING_TERMS], lines]) * lines
                moduli = quadrature @ abs(np.fft.rfft(products, norm="forward"))
                tails[axis] = np.maximum(tails[axis], moduli.max(axis=0))
                partners[axis].append(lines)
        # The factor 3 allows for an image on each side, and for all those that are further whole periods
        # away.
        return {axis: 3 * _SAFETY_FACTOR * np.maximum.accumulate(x[::-1])[::-1] for axis, x in tails.items()}


def _growth(earlier_error: float, error: float, allowed: float) -> int:
    """About the least power of 2 by which a series must grow for its error to be within `allowed`.

    `earlier_error` is that of half as many terms. A series converges at best geometrically, so once the error
    falls steadily, its rate gives a lower bound.
    """
    if error <= allowed or earlier_error < _STEADY_FALL * error:
        return 1 if error <= allowed else 2
    further_halves = _CAUTION * math.log(error / allowed) / math.log(earlier_error / error)
    return int(2 ** math.ceil(math.log2(1 + further_halves / 2)))
