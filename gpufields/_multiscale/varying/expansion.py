"""The root of the spectrum at any parameters θ, as a short sum `r_θ(k) ≈ Σ_j w_j(θ) r_j(k)`.

The roots are tabulated at nodes in θ, on a sample of frequencies. A pivoted QR factorisation picks the few
nodes `j` whose roots span the rest (an interpolative decomposition). An error `e(k)` in a root changes a
covariance by at most twice the average of `|e(k)| max_θ r_θ(k)`, and every error here is measured so.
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

#: Limits on the terms of the sum, the nodes of a table, and the order of the interpolation in one parameter.
_MAX_TERMS = 384
_MAX_NODES = 4096
_MAX_ORDER = 384
#: The most values of covariances in a table. They take about 20 s.
_MAX_EVALUATIONS = 1.2e9
#: A set-up computes at least about this many spectra, which limits the size of any one of them.
_MIN_SPECTRA = 25
#: Beyond this many points, a table samples the spectra more coarsely than their supports would suggest.
_LARGE_TORUS = 2**20
#: The frequencies in a table; and across an axis, those at which the decay along that axis is measured.
_TABLE_FREQUENCIES, _CROSS_FREQUENCIES = 4096, 32
#: The parts of `tol` for cutting the models off, for interpolation, and for the torus's periodic images.
_TRUNCATION_SHARE, _INTERPOLATION_SHARE, _IMAGES_SHARE = 0.15, 0.2, 0.2
#: The factor on each error for the frequencies and parameters that lie between those measured.
_SAFETY = 1.5
#: A larger factor for cutting the models off, whose error jumps from node to node and would stall the series.
_TRUNCATION_SAFETY = 10
#: The round-off of an eigenvalue, relative to the root mean square of them all.
_TRANSFORM_ROUND_OFF = 4e-16
#: The decay of cross-covariances is measured between every term and this many of the first.
_PARTNERS = 12


class Expansion:
    """It holds no array of the size of the grid or its torus. Raises `Rejected` if it would be too large."""

    def __init__(self, problem: Problem, maps: Maps, tol: float, effort: float = 1.0) -> None:
        """`effort` scales the limit on the work."""
        self._problem, self._maps, self._tol, self._limit = problem, maps, tol, effort * _MAX_EVALUATIONS
        #: The order of the interpolation along each of the maps' axes.
        self.orders = [6] * len(maps.axes)
        #: The bound on the error of the covariances.
        self.error = self._choose_cut()
        nodes, table = self._tabulate()
        chosen, self.weights = self._decompose(table)
        #: The terms' models. `weights` has a row for each, and a column per node.
        self.models = [nodes[j] for j in chosen]
        self.torus = self._choose_torus()

    def _torus_for(self, models: list[LocalModel], fewest: float, most: float) -> Shape:
        """A torus with sides of `most` supports, or if it is large, down to `fewest`; or of the periods."""
        problem, supports = self._problem, np.max([each.support for each in models], axis=0) + 1
        smallest, large = np.power([_TABLE_FREQUENCIES, _LARGE_TORUS], 1 / len(supports))
        sides = np.maximum(np.clip(large, fewest * supports, most * supports), smallest)
        periods = [n if wraps else math.inf for n, wraps in zip(problem.shape, problem.periodic)]
        torus = tuple(int(min(sizes.at_least(side), period)) for side, period in zip(sides, periods))
        self._afford(models, torus)
        return torus

    def _afford(self, models: list[LocalModel], torus: Shape) -> None:
        evaluations = [each.evaluations(torus) for each in models]
        if max(_MIN_SPECTRA * max(evaluations), sum(evaluations)) > self._limit:
            raise Rejected(f"its spectra, on {self._problem.label(torus)} or larger, would take too long")

    def _size(self, errors: np.ndarray) -> np.ndarray:
        """The bound on the covariances' error from each row of errors in a root."""
        return np.asarray(2 * _SAFETY * abs(errors) @ (self._quadrature * self._envelope))

    def _choose_cut(self) -> float:
        """Find the correlation at which models may be cut off, and return the error of their spectra."""
        models, self._cut = self._maps.examined_models(), self._tol / 100
        while True:
            short, long = ([LocalModel(self._problem, x, self._cut * f) for x in models] for f in (1, 0.03))
            self._pilot = self._torus_for(long, 2 / 3, 2)
            self._index, self._quadrature = sample_frequencies(self._pilot, _TABLE_FREQUENCIES)
            rough, fine = (np.array([self._sampled(x) for x in each]) for each in (short, long))
            self._examined, self._envelope = root_of(rough), root_of(fine).max(axis=0)
            self.variance = max(each.variance for each in short)
            noise = 0.0 if all(each.is_analytic for each in short) else _TRANSFORM_ROUND_OFF
            noisy = np.maximum(fine, 0) + noise * np.sqrt(fine**2 @ self._quadrature)[:, None]
            round_off = self._size(root_of(noisy) - root_of(fine)).max()
            excess = max(self._size(self._examined - root_of(fine)).max() - round_off, 0)
            if max(round_off, self._clipping(fine)) > self._tol * self.variance / 2 or self._cut < 1e-20:
                raise Rejected("its spectra are negative, or fall below the round-off of their transforms")
            if _TRUNCATION_SAFETY * excess <= _TRUNCATION_SHARE * self._tol * self.variance:
                return float(round_off + _TRUNCATION_SAFETY * excess)
            self._cut /= 30

    def _clipping(self, eigenvalues: np.ndarray) -> float:
        """The most variance that setting a row's negative eigenvalues to 0 adds."""
        return float((np.maximum(-eigenvalues, 0) @ self._quadrature).max())

    def _sampled(self, model: LocalModel) -> np.ndarray:
        return values_at(model.spectrum(self._pilot), self._index)

    def _tabulate(self) -> tuple[list[LocalModel], np.ndarray]:
        """Double the order along each axis until its series has converged. The table has a row per node."""
        maps = self._maps
        local = functools.cache(lambda model: LocalModel(self._problem, model, self._cut))
        sampled = functools.cache(self._sampled)
        while True:
            counts = [len(axis.nodes(order)) for axis, order in zip(maps.axes, self.orders)]
            if math.prod(counts) > _MAX_NODES:
                raise Rejected("it has too many maps")
            nodes = [local(model) for model in maps.nodes(self.orders)]
            self._afford(nodes, self._pilot)
            eigenvalues = np.array([sampled(node) for node in nodes])
            table, self.variance = root_of(eigenvalues), max(node.variance for node in nodes)
            self._envelope = table.max(axis=0)
            errors, budget = [], _INTERPOLATION_SHARE * self._tol * self.variance
            for k, axis in enumerate(maps.axes):
                series = axis.coefficients(np.moveaxis(table.reshape(*counts, -1), k, 0))
                errors.append(self._size(series[-max(2, len(series) // 8) :]).sum(axis=0).max())
            if sum(errors) <= budget:
                break
            worst = int(np.argmax(errors))
            # A series decays at best geometrically, so a small error tells the least order that could do.
            error = errors[worst] / self.variance
            growth = max(2, int(math.log(self._tol) / math.log(error))) if error < 1e-2 else 2
            if growth * len(nodes) > _MAX_NODES or growth * self.orders[worst] > _MAX_ORDER:
                raise Rejected("its spectra change too quickly with the parameters")
            self._afford(growth * nodes, self._pilot)
            self.orders[worst] *= 2
        missed = self._size(maps.cardinal(self.orders, maps.examined) @ table - self._examined).max()
        self.error += max(sum(errors), missed) + self._clipping(eigenvalues)
        return nodes, table

    def _decompose(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fewest pivots that reproduce the table within what is left of `tol`, and their weights."""
        budget = (1 - _IMAGES_SHARE) * self._tol * self.variance - self.error
        # Frequencies at which every root is tiny count for less, since they hold little but round-off.
        importance = self._quadrature * np.minimum(self._envelope / (1e-4 * self._envelope.max() or 1), 1)
        r, pivots = scipy.linalg.qr((table * np.sqrt(importance)).T, mode="r", pivoting=True)
        best, low, high = None, 1, min(int(np.count_nonzero(r.diagonal())), _MAX_TERMS)
        if not high:  # the variance is 0
            return pivots[:1], np.ones((1, len(table)))
        while low <= high:
            count = (low + high) // 2
            weights = scipy.linalg.solve_triangular(r[:count, :count], r[:count])[:, np.argsort(pivots)]
            error = self._size(table - weights.T @ table[pivots[:count]]).max()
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
                f"it needs {problem.label(tuple(needed))}, beyond torus, max_torus or their default"
            )
        self.error += sum(tails[axis][min(lag, int(0.9 * len(tails[axis])))] for axis, lag in lags.items())
        return torus

    def _tails(self, torus: Shape, axes: list[int]) -> dict[int, np.ndarray]:
        """For each axis and lag, a bound on the sum of a cross-covariance's images from that lag on.

        The bound is the average modulus of the transform along that axis, which covers every lag across it.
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
                products = np.array([*partners[axis][:_PARTNERS], lines]) * lines
                moduli = quadrature @ abs(np.fft.rfft(products, norm="forward"))
                tails[axis] = np.maximum(tails[axis], moduli.max(axis=0))
                partners[axis].append(lines)
        # The images lie on both sides, and at further whole periods.
        return {axis: 3 * _SAFETY * np.maximum.accumulate(x[::-1])[::-1] for axis, x in tails.items()}
