"""The covariance between data of any variables, with point or block support.

The model is a linear model of coregionalisation, `C_ij(h) = Σ_k B_k[i, j] C_k(h)`, for variables `i` and `j`.
A datum's *channel* is its variable and its support, and its `Places` entry adds a location. Locations and
lags are measured in cells: on a grid, in units of the spacing.
"""

import functools
import itertools
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from ..._domains.base import Domain, Locator
from ..._embedding import sizes
from ..._embedding.options import Options
from ..._embedding.problem import Problem
from ..._models.base import Model, terms_of, variables_of
from ..._models.coregional import Structure
from ..._models.nugget import NuggetTerm
from ..._models.terms import Lags, ProductTerm, RadialTerm, Term, Terms
from ..._operators.algebra import composed
from ..._operators.components import Components
from ..._operators.matrix import Selection
from ..._operators.operator import Operator
from ..._operators.torus import Torus, amplitude
from ..._support.arrays import Shape, along, mesh, total
from ..._support.arrays.host import HOST
from ..._support.arrays.rows import slabs
from ..._support.machine import threads
from .kernel import KrigingCovariance
from .periodic import tabulated
from .places import Channel, Places

#: The shortest length of a cell in `DataCovariance.metric`, relative to the longest. This floor keeps the
#: metric invertible when a correlation length is infinite.
_MIN_RELATIVE_STEP = 1e-3


class CovariancePart(NamedTuple):
    """One summand `B_k C_k(h)`: a coregionalisation matrix, and a univariate covariance."""

    matrix: np.ndarray
    kernel: KrigingCovariance


@dataclass(frozen=True, eq=False)
class DataCovariance:
    """Evaluates a model's covariance between data locations, in float64 on the host."""

    parts: tuple[CovariancePart, ...]
    locator: Locator
    #: The matrix from cells to coordinates in which the model is roughly isotropic, for neighbour searches.
    #: The matrix is diagonal if any axis is periodic.
    metric: np.ndarray
    #: The total nugget variance of each variable.
    nuggets: np.ndarray
    #: Whether this is only a rough stationary substitute for a model that is not a function of the lag.
    is_stand_in: bool = False
    #: The cache of `_of_blocks`. Each pair of channels has a flat table of covariances at the lags of the
    #: block grid, and a mask of the entries that have been computed.
    _tables: dict[tuple[Channel, Channel], tuple[np.ndarray, np.ndarray]] = field(
        default_factory=dict, init=False
    )

    @classmethod
    def of(cls, problem: Problem, variables: Shape) -> Self:
        """The covariance of the problem's model; or minus the variogram, if the model is intrinsic.

        `variables` is `()` for a univariate model, and otherwise `(number of variables,)`.
        """
        structures = [(term.matrix, term.terms) for term in problem.terms if isinstance(term, Structure)]
        others = Terms(tuple(term for term in problem.terms if not isinstance(term, Structure)))
        if not variables:
            structures = [(np.ones((1, 1)), others)]
        nuggets = np.zeros(math.prod(variables))
        for matrix, terms in structures:
            nuggets += matrix.diagonal() * sum(x.variance for x in terms if isinstance(x, NuggetTerm))
        locator = problem.domain.locator
        metric = _metric(locator, [term for _, terms in structures for term in terms])
        if any(problem.periodic):
            structures = [(matrix, tabulated(replace(problem, terms=x))[0][0]) for matrix, x in structures]
        if variables and others.members:  # a matrix-valued spectrum has a table per pair of variables
            units, tables = np.eye(len(nuggets)), tabulated(replace(problem, terms=others))
            pairs = itertools.product(range(len(units)), repeat=2)
            structures += [(np.outer(units[i], units[j]), tables[i][j]) for i, j in pairs]
        spacing = locator.cell_size
        parts = (
            CovariancePart(matrix, KrigingCovariance(x, spacing, not x.stationary))
            for matrix, x in structures
        )
        return cls(tuple(parts), locator, metric, nuggets)

    @classmethod
    def of_prior(cls, problem: Problem, variables: Shape) -> Self:
        """Like `of`, but a model that is not a function of the lag gives its `stand_in`."""
        if stand_in := problem.terms.stand_in:
            return replace(cls.of(replace(problem, terms=stand_in), variables), is_stand_in=True)
        return cls.of(problem, variables)

    @classmethod
    def of_model(cls, model: Model, domain: Domain) -> Self:
        """The covariance of `model`, for locations that are given in the cells of `domain`."""
        problem = Problem(terms_of(model, domain.space_ndim), domain, Options(), HOST)
        return cls.of(problem, (len(names),) if (names := variables_of(model)) else ())

    def from_variogram(self) -> Self:
        """The same model, evaluated as minus its variogram, `C(h) - C(0)`.

        The two forms are equivalent for weights that sum to 0, and this one loses fewer digits at long
        ranges.
        """
        parts = (
            CovariancePart(matrix, replace(kernel, from_variogram=True)) for matrix, kernel in self.parts
        )
        return replace(self, parts=tuple(parts))

    @functools.cached_property
    def all_terms(self) -> KrigingCovariance:
        """The sum of all terms without their matrices, for questions of smoothness and stationarity."""
        members = (term for _, kernel in self.parts for term in kernel.terms)
        return replace(self.parts[0].kernel, terms=Terms(tuple(members)))

    @property
    def workers(self) -> int:
        """The number of threads that may evaluate the model. A user's function may not be thread-safe."""
        return 1 if any(term.is_custom for term in self.all_terms.terms) else threads.allowed()

    def __call__(self, a: Places, b: Places) -> np.ndarray:
        """The elementwise covariance of `a` and `b`, which broadcast against each other."""
        lags = [a.cells[..., axis] - b.cells[..., axis] for axis in range(len(self.metric))]
        if len(a.channels) == len(b.channels) == 1:
            return self.of_pair(a.channels[0], b.channels[0], lags)
        values = np.empty(lags[0].shape)
        for (first, is_first), (second, is_second) in itertools.product(a.by_channel(), b.by_channel()):
            chosen = is_first & is_second
            values[chosen] = self.of_pair(first, second, [lag[chosen] for lag in lags])
        return values

    def between(self, rows: Places, columns: Places) -> np.ndarray:
        """The covariance matrix, with shape `(len(rows), len(columns))`."""
        if len(self.nuggets) == 1 and all(channel.is_point for channel in rows.channels + columns.channels):
            matrices = (
                (matrix.item(), kernel.between(rows.cells, columns.cells)) for matrix, kernel in self.parts
            )
            return total(x if weight == 1 else weight * x for weight, x in matrices)
        matrix = np.empty((len(rows), len(columns)))
        for (a, is_a), (b, is_b) in itertools.product(rows.by_channel(), columns.by_channel()):
            own, others = np.flatnonzero(is_a), np.ascontiguousarray(columns.cells[is_b].T)
            for part in slabs(len(own), others.shape[1]):
                lags = [x[:, None] - y for x, y in zip(rows.cells[own[part]].T, others)]
                matrix[own[part] if is_b.all() else np.ix_(own[part], is_b)] = self.of_pair(a, b, lags)
        return matrix

    def as_operator(self, places: Places) -> Operator:
        """An operator whose `covary` multiplies by `between(places, places)`, using FFTs.

        The places must share one channel and lie on the grid. The matrix is embedded in a circulant one. A
        product needs no square root, so negative eigenvalues are harmless and the minimal embedding suffices.
        """
        (channel,) = places.channels
        counts = [n // side for n, side in zip(self.locator.domain.shape, channel.block)]
        sides = [n if wraps else sizes.at_least(2 * n - 1) for n, wraps in zip(counts, self.locator.periods)]
        steps = [np.clip(np.rint(np.fft.fftfreq(m) * m), 1 - n, n - 1) for m, n in zip(sides, counts)]
        table = self.of_pair(channel, channel, mesh([x * side for x, side in zip(steps, channel.block)]))
        shape, torus = (tuple(m for m, n in zip(each, counts) if n > 1) or (1,) for each in (counts, sides))
        eigenvalues = np.fft.rfftn(table.reshape(torus)).real
        signed = np.sign(eigenvalues) * amplitude(HOST, abs(eigenvalues), torus)
        index = np.ravel_multi_index(tuple((places.cells // channel.block).astype(int).T), counts)
        circulant = Components(shape, (Torus(shape, signed, torus, folded=False),))
        return composed(Selection.of(index, circulant.points), circulant)

    def of_pair(self, a: Channel, b: Channel, lags: Lags) -> np.ndarray:
        """`Cov(a at x + lag, b at x)`. `lags` holds one array per axis, and those arrays broadcast."""
        if a.is_point and b.is_point:
            return self._of_points(a.variable, b.variable, lags)
        return self._of_blocks(a, b, lags)

    def _of_points(self, i: int, j: int, lags: Lags) -> np.ndarray:
        used = [(matrix[i, j], kernel) for matrix, kernel in self.parts if matrix[i, j]]
        if not used:
            return np.zeros(np.broadcast_shapes(*(lag.shape for lag in lags)))
        return total(kernel(lags) if weight == 1 else weight * kernel(lags) for weight, kernel in used)

    def _of_blocks(self, a: Channel, b: Channel, lags: Lags) -> np.ndarray:
        """`_block_average`, with the results at the grid's lags cached, as each takes many evaluations."""
        stride = np.gcd(a.block, b.block)
        max_steps = np.array(self.locator.domain.shape) // stride - 1
        sides = tuple((2 * max_steps + 1).tolist())
        if (a, b) not in self._tables:
            self._tables[a, b] = np.zeros(math.prod(sides)), np.zeros(math.prod(sides), bool)
        table, is_known = self._tables[a, b]
        keys, is_listed = np.zeros((), int), np.ones((), bool)
        for lag, step, limit in zip(lags, stride, max_steps):
            steps = np.clip(np.rint(lag / step), -limit, limit)
            keys = keys * (2 * limit + 1) + (steps + limit).astype(int)
            is_listed = is_listed & (steps * step == lag)
        if len(new := np.unique(keys[is_listed & ~is_known[keys]])):
            new_lags = (np.stack(np.unravel_index(new, sides), axis=1) - max_steps) * stride
            table[new] = self._block_average(a, b, new_lags)
            is_known[new] = True
        values: np.ndarray = table[keys]
        if not is_listed.all():
            others = [lag[~is_listed] for lag in np.broadcast_arrays(*lags)]
            values[~is_listed] = self._block_average(a, b, np.stack(others, axis=1))
        return values

    def _block_average(self, a: Channel, b: Channel, lags: np.ndarray) -> np.ndarray:
        """The point covariance, averaged over all pairs of a point of block `a` and a point of block `b`.

        Each distinct offset within a pair is evaluated once, and weighted by its share of the pairs. Along
        each axis, those shares are the convolution of two box functions. `lags` has shape `(count, ndim)`.
        """
        sides, values = list(zip(a.block, b.block)), np.empty(len(lags))
        offsets = [along(np.arange(1.0 - n, m), k + 1, len(sides) + 1) for k, (m, n) in enumerate(sides)]
        shares = (np.convolve(np.ones(m) / m, np.ones(n) / n) for m, n in sides)
        weights = functools.reduce(np.multiply.outer, shares).ravel()
        for part in slabs(len(lags), len(weights)):
            moved = [along(lag, 0, len(sides) + 1) + x for lag, x in zip(lags[part].T, offsets)]
            of_points = self._of_points(a.variable, b.variable, moved)
            values[part] = np.einsum("ij,j->i", of_points.reshape(-1, len(weights)), weights)
        return values


def _scaling_rows(term: Term) -> list[Lags]:
    """The rows of the anisotropy matrix of a radial term, or those of all radial factors of a product."""
    factors = term.members if isinstance(term, ProductTerm) else [term]
    return [row for factor in factors if isinstance(factor, RadialTerm) for row in factor.matrix]


def _metric(locator: Locator, terms: list[Term]) -> np.ndarray:
    """`DataCovariance.metric`: the anisotropy of the term with the largest variogram at a lag of one cell."""
    spacing = locator.cell_size
    steps = list(np.diag(spacing))
    radial = [term for term in terms if _scaling_rows(term)]
    roughest = max(radial, key=lambda term: term.variogram(steps).sum(), default=None)
    matrix = np.array(_scaling_rows(roughest) if roughest else np.eye(len(spacing)), float) * spacing
    squares = matrix.T @ matrix
    squares += np.eye(len(spacing)) * (_MIN_RELATIVE_STEP**2 * squares.max() or 1)
    return np.diag(np.sqrt(squares.diagonal())) if any(locator.periods) else np.linalg.cholesky(squares).T
