"""The covariance between places of any channels: any variables, at points or over blocks."""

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

#: In the metric no step is shorter than this share of the longest, even along an infinite length.
_MIN_STEP = 1e-3


class Part(NamedTuple):
    """A matrix over the variables, times a model of one."""

    matrix: np.ndarray
    kernel: KrigingCovariance


@dataclass(frozen=True, eq=False)
class DataCovariance:
    parts: tuple[Part, ...]
    #: The shape of a field, and the period of each axis of the space in cells, or 0 if it does not wrap.
    shape: Shape
    periods: Shape
    #: The map from cells to coordinates in which the model is about isotropic; diagonal if an axis wraps.
    metric: np.ndarray
    #: For each variable, the variance of the nuggets.
    nuggets: np.ndarray
    #: The typical distance between neighbouring points of the domain, in cells.
    resolution: float = 1.0
    #: For each pair of channels with a block: the covariances at whole lags, and which are known so far.
    _tables: dict[tuple[Channel, Channel], tuple[np.ndarray, np.ndarray]] = field(
        default_factory=dict, init=False
    )

    @classmethod
    def of(cls, problem: Problem, variables: Shape) -> Self:
        """The covariance of the problem's model. A model that has none gives minus its variogram."""
        structures = [(term.matrix, term.terms) for term in problem.terms if isinstance(term, Structure)]
        others = Terms(tuple(term for term in problem.terms if not isinstance(term, Structure)))
        if not variables:
            structures = [(np.ones((1, 1)), others)]
        nuggets = np.zeros(math.prod(variables))
        for matrix, terms in structures:
            nuggets += matrix.diagonal() * sum(
                term.variance for term in terms if isinstance(term, NuggetTerm)
            )
        locator = problem.domain.locator
        metric = _metric(locator, [term for _, terms in structures for term in terms])
        if any(problem.periodic):
            structures = [(matrix, tabulated(replace(problem, terms=x))[0][0]) for matrix, x in structures]
        if variables and others.members:  # a spectrum of matrices has a table for each entry
            units, tables = np.eye(len(nuggets)), tabulated(replace(problem, terms=others))
            pairs = itertools.product(range(len(units)), repeat=2)
            structures += [(np.outer(units[i], units[j]), tables[i][j]) for i, j in pairs]
        spacing = locator.cell_size
        parts = (Part(matrix, KrigingCovariance(x, spacing, not x.stationary)) for matrix, x in structures)
        return cls(tuple(parts), problem.domain.shape, locator.periods, metric, nuggets)

    @classmethod
    def of_model(cls, model: Model, domain: Domain) -> Self:
        """For a model that tells its number of variables, with places in the cells of `domain`."""
        problem = Problem(terms_of(model, domain.space_ndim), domain, Options(), HOST)
        return cls.of(problem, (len(names),) if (names := variables_of(model)) else ())

    def scales(self, cells: np.ndarray) -> np.ndarray:
        """Per variable, the `KrigingCovariance.scale` to which errors are relative."""
        return np.sum([matrix.diagonal() * kernel.scale(cells) for matrix, kernel in self.parts], axis=0)

    def from_variogram(self) -> Self:
        """Minus the variogram, which serves where weights sum to 0, and keeps more digits at a long range."""
        parts = (Part(matrix, replace(kernel, from_variogram=True)) for matrix, kernel in self.parts)
        return replace(self, parts=tuple(parts))

    @functools.cached_property
    def outline(self) -> KrigingCovariance:
        """All the terms without their matrices, which tells where the covariance is smooth."""
        members = (term for _, kernel in self.parts for term in kernel.terms)
        return replace(self.parts[0].kernel, terms=Terms(tuple(members)))

    @property
    def workers(self) -> int:
        """The threads that may evaluate it at once. A user's function may not be safe on several."""
        return 1 if any(term.is_custom for term in self.outline.terms) else threads.allowed()

    def __call__(self, a: Places, b: Places) -> np.ndarray:
        """Entry by entry, for arrays of places that broadcast."""
        lags = [a.cells[..., axis] - b.cells[..., axis] for axis in range(len(self.periods))]
        if len(a.channels) == len(b.channels) == 1:
            return self.of_pair(a.channels[0], b.channels[0], lags)
        values = np.empty(lags[0].shape)
        for (first, is_first), (second, is_second) in itertools.product(a.by_channel(), b.by_channel()):
            chosen = is_first & is_second
            values[chosen] = self.of_pair(first, second, [lag[chosen] for lag in lags])
        return values

    def between(self, rows: Places, columns: Places) -> np.ndarray:
        """The matrix for two lists of places."""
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
        """An operator whose `covary` multiplies by `between(places, places)`, for one channel on the grid.

        It embeds that matrix in a circulant one. Negative eigenvalues do no harm, so it needs no plan.
        """
        (channel,) = places.channels
        counts = [n // side for n, side in zip(self.shape, channel.block)]
        sides = [n if wraps else sizes.at_least(2 * n - 1) for n, wraps in zip(counts, self.periods)]
        steps = [np.clip(np.rint(np.fft.fftfreq(m) * m), 1 - n, n - 1) for m, n in zip(sides, counts)]
        table = self.of_pair(channel, channel, mesh([x * side for x, side in zip(steps, channel.block)]))
        shape, torus = (tuple(m for m, n in zip(each, counts) if n > 1) or (1,) for each in (counts, sides))
        eigenvalues = np.fft.rfftn(table.reshape(torus)).real
        signed = np.sign(eigenvalues) * amplitude(HOST, abs(eigenvalues), torus)
        index = np.ravel_multi_index(tuple((places.cells // channel.block).astype(int).T), counts)
        circulant = Components(shape, (Torus(shape, signed, torus, folded=False),))
        return composed(Selection.of(index, circulant.points), circulant)

    def of_pair(self, a: Channel, b: Channel, lags: Lags) -> np.ndarray:
        """The covariance of `a`, that far from `b`, with `b`."""
        if a.is_point and b.is_point:
            return self._of_points(a.variable, b.variable, lags)
        return self._of_blocks(a, b, lags)

    def _of_points(self, i: int, j: int, lags: Lags) -> np.ndarray:
        used = [(matrix[i, j], kernel) for matrix, kernel in self.parts if matrix[i, j]]
        if not used:
            return np.zeros(np.broadcast_shapes(*(lag.shape for lag in lags)))
        return total(kernel(lags) if weight == 1 else weight * kernel(lags) for weight, kernel in used)

    def _of_blocks(self, a: Channel, b: Channel, lags: Lags) -> np.ndarray:
        """A covariance of blocks takes many evaluations, so those at the grid's lags are cached."""
        stride = np.gcd(a.block, b.block)
        reach = np.array(self.shape) // stride - 1
        sides = tuple((2 * reach + 1).tolist())
        if (a, b) not in self._tables:
            self._tables[a, b] = np.zeros(math.prod(sides)), np.zeros(math.prod(sides), bool)
        table, is_known = self._tables[a, b]
        keys, is_listed = np.zeros((), int), np.ones((), bool)
        for lag, step, limit in zip(lags, stride, reach):
            steps = np.clip(np.rint(lag / step), -limit, limit)
            keys, is_listed = (
                keys * (2 * limit + 1) + (steps + limit).astype(int),
                is_listed & (steps * step == lag),
            )
        if len(new := np.unique(keys[is_listed & ~is_known[keys]])):
            table[new] = self._averaged(
                a, b, (np.stack(np.unravel_index(new, sides), axis=1) - reach) * stride
            )
            is_known[new] = True
        values: np.ndarray = table[keys]
        if not is_listed.all():
            others = [lag[~is_listed] for lag in np.broadcast_arrays(*lags)]
            values[~is_listed] = self._averaged(a, b, np.stack(others, axis=1))
        return values

    def _averaged(self, a: Channel, b: Channel, lags: np.ndarray) -> np.ndarray:
        """The mean over all pairs of the blocks' points, in which each lag between them has a weight."""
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
    """The map from a lag to a radial term's scaled coordinates, or to those of all a product's factors."""
    factors = term.members if isinstance(term, ProductTerm) else [term]
    return [row for factor in factors if isinstance(factor, RadialTerm) for row in factor.matrix]


def _metric(locator: Locator, terms: list[Term]) -> np.ndarray:
    """The anisotropy of the term that varies most from cell to cell."""
    spacing = locator.cell_size
    steps = list(np.diag(spacing))
    radial = [term for term in terms if _scaling_rows(term)]
    roughest = max(radial, key=lambda term: term.variogram(steps).sum(), default=None)
    matrix = np.array(_scaling_rows(roughest) if roughest else np.eye(len(spacing)), float) * spacing
    squares = matrix.T @ matrix
    squares += np.eye(len(spacing)) * (_MIN_STEP**2 * squares.max() or 1)
    return np.diag(np.sqrt(squares.diagonal())) if any(locator.periods) else np.linalg.cholesky(squares).T
