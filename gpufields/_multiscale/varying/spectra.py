"""The spectra of the stationary models that a `Varying` passes through, and samples of their frequencies."""

import math
from dataclasses import replace

import numpy as np

from ..._domains.grid import Grid
from ..._embedding.plan import Rejected
from ..._embedding.problem import Problem
from ..._embedding.torus_spectrum import LagFunction, Spectrum, set_up_bytes, spectrum, sum_of_images
from ..._models.base import Model, terms_of
from ..._models.powered import GAUSSIAN
from ..._models.terms import RadialTerm, squared_distance
from ..._operators.torus import stored_shape
from ..._support.arrays import Shape, mesh, total
from ..._support.arrays.host import HOST

#: The lags, in cells, at which a covariance is tested for having decayed.
_LAGS = np.unique(np.geomspace(1, 2**24, 1000).round())
#: A `Custom` covariance must decay within a grid of this many points.
_SURVEYED_POINTS = 2**18
#: A Gaussian of this length in cells has a spectrum that falls to near the round-off of a transform.
_MIN_ANALYTIC_LENGTH = 1.5


class LocalModel:
    """A stationary model on the problem's lattice, taken as 0 where its correlation is below `cut`."""

    def __init__(self, problem: Problem, model: Model, cut: float) -> None:
        grid, terms = problem.grid, terms_of(model, problem.grid.ndim)
        if not terms.stationary:
            raise ValueError(f"the function of Varying must return a stationary model, but gave {model}")
        side = round(_SURVEYED_POINTS ** (1 / len(problem.axes)))
        lattice = Grid(problem.expanded((side,) * len(problem.axes)), grid.spacing)
        own = replace(problem, terms=terms, domain=lattice, options=replace(problem.options, torus=None))
        #: Per axis, in cells. It is infinite where the covariance reaches round a periodic axis.
        self.support = []
        for axis, (size, is_periodic) in enumerate(zip(problem.shape, problem.periodic)):
            reach = _LAGS[own.tail(axis, _LAGS) <= cut * own.variance].min(initial=math.inf)
            if reach == math.inf and not is_periodic:
                raise Rejected(f"{model} decays too slowly along axis {problem.axes[axis]}")
            self.support.append(math.inf if is_periodic and 2 * reach >= size else reach)
        if wraps := [k for k, reach in zip(problem.axes, self.support) if reach == math.inf]:
            periodic = [k in wraps for k in range(grid.ndim)]
            own = replace(problem, terms=terms, domain=Grid(grid.shape, grid.spacing, periodic=periodic))
        self._problem, self.model, self.variance, self.even = own, model, own.variance, own.even

    def evaluations(self, torus: Shape) -> float:
        """About how many values one spectrum computes and transforms."""
        sides = [m if reach == math.inf else max(m, 2 * reach) for m, reach in zip(torus, self.support)]
        return float(math.prod(sides) / (2 ** len(torus) if self.even else 1) * (1 + self._problem.images))

    def spectrum(self, torus: Shape, folded: bool = True) -> Spectrum:
        """`S(k)` at the frequencies of a torus: on one orthant if `folded` and the model is even."""
        problem, folded = self._problem, folded and self.even
        problem.reserve(HOST, set_up_bytes(torus, folded), f"set-up on {problem.label(torus)}")
        if not self.is_analytic:
            return spectrum(HOST, LagFunction(problem.covariance, folded, self.support, periodic=True), torus)
        waves = mesh([2 * np.pi * np.fft.fftfreq(m)[:n] for m, n in zip(torus, stored_shape(torus, folded))])
        values = total(term.weight * _of_gaussian(matrix, waves) for term, matrix in self._gaussians())
        return Spectrum(HOST, values, torus, folded)

    @property
    def is_analytic(self) -> bool:
        """Whether the model is a sum of wide Gaussians. The root of a transform's round-off would be 1e-8."""
        singular_values = [np.linalg.svd(matrix, compute_uv=False).min() for _, matrix in self._gaussians()]
        is_wide = [0 < x < 1 / _MIN_ANALYTIC_LENGTH for x in singular_values]
        return len(is_wide) == len(self._problem.terms) and all(is_wide)

    def _gaussians(self) -> list[tuple[RadialTerm, np.ndarray]]:
        terms = (term for term in self._problem.terms if isinstance(term, RadialTerm))
        return [(term, self._problem.matrix(term)) for term in terms if term.profile == GAUSSIAN]


def _of_gaussian(matrix: np.ndarray, waves: list[np.ndarray]) -> np.ndarray:
    """The lattice spectrum of `exp(-|M h|²)`, by Poisson's formula. Aliases below `exp(-80)` are left out."""
    root = np.linalg.cholesky(matrix.T @ matrix)
    inverse = (np.linalg.inv(root) / 2).tolist()
    counts = np.floor(math.sqrt(80) * np.linalg.norm(matrix, axis=0) / np.pi + 0.5)
    offsets = [(2 * np.pi * np.arange(-count, count + 1)).tolist() for count in counts]
    summed = sum_of_images(lambda k: np.exp(-squared_distance(inverse, k)), waves, offsets)
    return np.pi ** (len(waves) / 2) / root.diagonal().prod() * np.asarray(summed)


def sample_frequencies(torus: Shape, count: int) -> tuple[list[np.ndarray], np.ndarray]:
    """About `count` frequencies, as an index per axis, with the weights of an average over the torus.

    Each octave gets about as many as any other, since a spectrum may have its mass in any of them.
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
    chances = weights * sum((np.minimum(k, m - k) ** 2 for k, m in zip(index, torus)), 16.0) ** (
        -len(torus) / 2
    )
    for _ in range(10):  # the low frequencies are all taken, and the others share what is left
        chances = np.minimum(chances * (count / chances.sum()), 1)
    is_chosen = rng.random(len(chances)) < chances
    return [k[is_chosen] for k in index], weights[is_chosen] / chances[is_chosen]


def values_at(eigenvalues: Spectrum, index: list[np.ndarray]) -> np.ndarray:
    """The eigenvalues at an index into the whole torus."""
    torus = eigenvalues.torus
    is_mirrored = [
        2 * k > m if eigenvalues.folded else 2 * index[-1] > torus[-1] for k, m in zip(index, torus)
    ]
    stored = tuple(np.where(flip, -k % m, k) for flip, k, m in zip(is_mirrored, index, torus))
    return np.asarray(eigenvalues.values[stored])


def root_of(eigenvalues: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(eigenvalues, 0))
