"""The spectrum of the stationary model at one value of a `Varying` model's parameters.

The expansion compares such spectra at a weighted random sample of frequencies, which is also drawn here.
"""

import math
from dataclasses import replace

import numpy as np

from ..._domains.grid import Grid
from ..._embedding.plan import Rejected
from ..._embedding.problem import Problem
from ..._embedding.torus_spectrum import LagFunction, Spectrum, set_up_bytes, spectrum, sum_of_images
from ..._models.base import Model, terms_of
from ..._models.powered import GAUSSIAN
from ..._models.terms import RadialTerm, Term, squared_distance
from ..._operators.torus import stored_shape
from ..._support.arrays import Shape, mesh, total
from ..._support.arrays.host import HOST

#: The lags, in cells, at which a covariance is tested for having decayed.
_TEST_LAGS = np.unique(np.geomspace(1, 2**24, 1000).round())
#: A `Custom` covariance must decay within a grid of this many points.
_SURVEYED_POINTS = 2**18
#: A Gaussian with a longer length than this, in cells, gets its spectrum in closed form, since the spectrum
#: decays to about the round-off of an FFT.
_MIN_ANALYTIC_LENGTH_CELLS = 1.5


class LocalModel:
    """A stationary model on the problem's grid, truncated where its correlation is below `threshold`."""

    def __init__(self, problem: Problem, model: Model, threshold: float) -> None:
        grid, terms = problem.grid, terms_of(model, problem.grid.ndim)
        if not terms.stationary:
            raise ValueError(f"the function of Varying must return a stationary model, but gave {model}")
        side = round(_SURVEYED_POINTS ** (1 / len(problem.axes)))
        lattice = Grid(problem.expanded((side,) * len(problem.axes)), grid.spacing)
        local = replace(problem, terms=terms, domain=lattice, options=replace(problem.options, torus=None))
        #: The truncation radius in cells, per axis. It is infinite if the covariance wraps around a periodic
        #: axis.
        self.support = []
        for axis, (size, is_periodic) in enumerate(zip(problem.shape, problem.periodic)):
            has_decayed = local.tail(axis, _TEST_LAGS) <= threshold * local.variance
            reach = _TEST_LAGS[has_decayed].min(initial=math.inf)
            if reach == math.inf and not is_periodic:
                raise Rejected(f"{model} decays too slowly along axis {problem.axes[axis]}")
            self.support.append(math.inf if is_periodic and 2 * reach >= size else reach)
        if wraps := [k for k, reach in zip(problem.axes, self.support) if reach == math.inf]:
            periodic = [k in wraps for k in range(grid.ndim)]
            local = replace(problem, terms=terms, domain=Grid(grid.shape, grid.spacing, periodic=periodic))
        self._problem, self.variance, self.even = local, local.variance, local.even
        #: Whether the model is a sum of wide Gaussians, whose spectrum is computed in closed form. An FFT
        #: would leave round-off of 1e-16 in the spectrum, and so of 1e-8 in its square root.
        self.is_analytic = all(_is_wide_gaussian(local, term) for term in terms)

    def evaluations(self, torus: Shape) -> float:
        """The estimated number of covariance values that `spectrum` computes and transforms."""
        sides = [m if reach == math.inf else max(m, 2 * reach) for m, reach in zip(torus, self.support)]
        return float(math.prod(sides) / (2 ** len(torus) if self.even else 1) * (1 + self._problem.images))

    def spectrum(self, torus: Shape, folded: bool = True) -> Spectrum:
        """The eigenvalues on a torus: on one orthant if `folded` and the model is even in each axis."""
        problem, folded = self._problem, folded and self.even
        problem.reserve(HOST, set_up_bytes(torus, folded), f"set-up on {problem.label(torus)}")
        if not self.is_analytic:
            return spectrum(HOST, LagFunction(problem.covariance, folded, self.support, periodic=True), torus)
        waves = mesh([2 * np.pi * np.fft.fftfreq(m)[:n] for m, n in zip(torus, stored_shape(torus, folded))])
        values = total(_gaussian_spectrum(problem, term, waves) for term in problem.terms)
        return Spectrum(HOST, values, torus, folded)


def _is_wide_gaussian(problem: Problem, term: Term) -> bool:
    if not (isinstance(term, RadialTerm) and term.profile == GAUSSIAN):
        return False
    return bool(0 < np.linalg.svdvals(problem.matrix(term)).min() < 1 / _MIN_ANALYTIC_LENGTH_CELLS)


def _gaussian_spectrum(problem: Problem, term: Term, waves: list[np.ndarray]) -> np.ndarray:
    """The spectrum of a Gaussian term on the integer lattice, by Poisson's summation formula.

    `waves` has the frequencies per axis, in radians per cell. Aliases below `exp(-80)` are left out.
    """
    assert isinstance(term, RadialTerm)
    matrix = problem.matrix(term)
    root = np.linalg.cholesky(matrix.T @ matrix)
    inverse = (np.linalg.inv(root) / 2).tolist()
    counts = np.floor(math.sqrt(80) * np.linalg.norm(matrix, axis=0) / np.pi + 0.5)
    offsets = [(2 * np.pi * np.arange(-count, count + 1)).tolist() for count in counts]
    summed = sum_of_images(lambda k: np.exp(-squared_distance(inverse, k)), waves, offsets)
    return term.weight * np.pi ** (len(waves) / 2) / root.diagonal().prod() * np.asarray(summed)


def sample_frequencies(torus: Shape, count: int) -> tuple[list[np.ndarray], np.ndarray]:
    """About `count` random frequencies, as an index per axis, and weights for a mean over the torus.

    Every octave gets about the same number, since a spectrum may have its mass in any of them.
    """
    rng, index, weights = np.random.default_rng(0), list[np.ndarray](), np.ones(1)
    for ndim, size in enumerate(torus, 1):  # thinning axis by axis never forms the whole torus
        along, shares = _thinned([np.arange(size)], np.full(size, 1 / size), (size,), count, rng)
        pairs = [np.repeat(k, len(shares)) for k in index] + [np.tile(along[0], len(weights))]
        index, weights = _thinned(pairs, np.outer(weights, shares).ravel(), torus[:ndim], count, rng)
    return index, weights


def _thinned(
    index: list[np.ndarray], weights: np.ndarray, torus: Shape, count: int, rng: np.random.Generator
) -> tuple[list[np.ndarray], np.ndarray]:
    """An importance sample of about `count` of the frequencies, with weights that keep the mean unbiased.

    The probability of a frequency `k` is proportional to `weight (16 + |k|²)^(-ndim / 2)`, but at most 1.
    """
    squared_norms = sum(np.minimum(k, m - k) ** 2 for k, m in zip(index, torus))
    probabilities = weights * (16.0 + squared_norms) ** (-len(torus) / 2)
    for _ in range(10):  # the low frequencies are all taken, and the others share what is left
        probabilities = np.minimum(probabilities * (count / probabilities.sum()), 1)
    is_chosen = rng.random(len(probabilities)) < probabilities
    return [k[is_chosen] for k in index], weights[is_chosen] / probabilities[is_chosen]


def values_at(eigenvalues: Spectrum, index: list[np.ndarray]) -> np.ndarray:
    """The eigenvalues at `index`, which may lie outside the half or orthant of the torus that is stored."""
    torus = eigenvalues.torus
    is_mirrored = [
        2 * k > m if eigenvalues.folded else 2 * index[-1] > torus[-1] for k, m in zip(index, torus)
    ]
    stored = tuple(np.where(flip, -k % m, k) for flip, k, m in zip(is_mirrored, index, torus))
    return np.asarray(eigenvalues.values[stored])


def root_of(eigenvalues: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(eigenvalues, 0))
