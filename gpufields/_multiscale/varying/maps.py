"""The parameter maps of a `Varying` model on a grid, and interpolation in the space of those parameters.

Anything that depends on the parameters is computed at a few *nodes* in that space, and interpolated to each
grid point's own parameters. The nodes are a tensor product of *axes*, each `Listed` or `Interpolated`.
"""

import contextlib
import itertools
import math
from dataclasses import dataclass

import numpy as np

from ..._domains.labels import plain_fields
from ..._embedding.problem import Problem
from ..._models.base import Model, terms_of
from ..._models.varying import Varying, model_at
from ..._support.arguments import checks
from ..._support.arrays import library
from ..._support.arrays.rows import distinct_rows, slabs

#: If the maps take at most this many distinct combinations of values, each combination is a node.
_MAX_ZONES = 128
#: Otherwise, a single map with at most this many distinct values has a node for each.
_MAX_LISTED_VALUES = 12
#: The periods that an angle may have, in radians or degrees.
_ANGLE_PERIODS = (math.pi, 2 * math.pi, 180.0, 360.0)


@dataclass(frozen=True, eq=False)
class Listed:
    """An axis with one node for each combination of values that its maps take, so that it is exact."""

    #: The parameters at each node, by name.
    values: list[dict[str, float]]
    #: The node of each point of the maps.
    index: np.ndarray

    def nodes(self, order: int) -> list[dict[str, float]]:
        return self.values

    def cardinal(self, order: int, points: slice | np.ndarray) -> np.ndarray:
        """The interpolation weights, with shape `(points, nodes)`."""
        return np.eye(len(self.values))[self.index[points]]

    def coefficients(self, table: np.ndarray) -> np.ndarray:
        """A single coefficient of 0, since this axis has no interpolation error."""
        return np.zeros((1, *table.shape[1:]))


class Interpolated:
    """An axis along which one parameter is interpolated. `values` is the flattened map.

    With a nonzero `period`, the nodes are equally spaced and the interpolant is trigonometric. Otherwise they
    are Chebyshev points, in the logarithm if the parameter is positive. Doubling the order keeps the earlier
    nodes.
    """

    def __init__(self, name: str, values: np.ndarray, period: float) -> None:
        self.name, self._period, self._is_log = name, period, not period and values.min() > 0
        self._ends, self._x = (values.min(), values.max()), np.log(values) if self._is_log else values

    def _points(self, order: int) -> np.ndarray:
        """The nodes in the variable of the interpolation, which may be the parameter's logarithm."""
        if self._period:
            return self._ends[0] + self._period * (np.arange(order) / order)
        low, high = np.log(self._ends) if self._is_log else self._ends
        return np.asarray(low + (high - low) * np.sin(np.pi / 2 * (np.arange(order + 1) / order)) ** 2)

    def nodes(self, order: int) -> list[dict[str, float]]:
        values = np.exp(self._points(order)) if self._is_log else self._points(order)
        return [{self.name: x} for x in (values if self._period else values.clip(*self._ends)).tolist()]

    def cardinal(self, order: int, points: slice | np.ndarray) -> np.ndarray:
        """The interpolation weights, with shape `(points, nodes)`, from the barycentric formula."""
        gaps = self._x[points, None] - self._points(order)
        signs = (-1.0) ** np.arange(gaps.shape[1])
        if self._period:
            gaps = np.tan(np.pi / self._period * gaps)
        else:
            signs[[0, -1]] /= 2
        weights = signs / np.where(gaps == 0, 1e-200, gaps)
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))

    def coefficients(self, table: np.ndarray) -> np.ndarray:
        """The sizes of the Fourier or Chebyshev coefficients of `table`, which has a row per node."""
        whole_period = table if self._period else np.concatenate([table, table[-2:0:-1]])
        return 2 * abs(np.fft.rfft(whole_period, axis=0, norm="forward"))


class Maps:
    """The parameters at each point, and the axes along which they are interpolated.

    A point is a flat index into the smallest array to which all the maps broadcast.
    """

    def __init__(self, problem: Problem, model: Varying) -> None:
        grid, maps = problem.grid, {}
        self._model, self._probes = model, [np.append(lags, 0.0) for lags in problem.probes]
        for name, x in model.maps.items():
            maps[name] = plain_fields(x, grid, None, name) if library(x) == "xarray" else x
            leading = maps[name].shape[: -grid.ndim]  # such as the band axis of a raster
            maps[name] = maps[name].reshape(maps[name].shape[leading.count(1) :])
            checks.broadcasts(maps[name].shape, grid.shape, f"the map of {name}")
        shape = np.broadcast_shapes((1,) * grid.ndim, *(x.shape for x in maps.values()))
        self.shape, self.size = problem.squeezed(shape), math.prod(shape)
        self._columns = columns = {name: np.broadcast_to(x, shape).ravel() for name, x in maps.items()}
        #: A few points with typical and extreme parameters, at which the user's function is tested.
        self.examined = np.unique([0, *itertools.chain(*map(_typical_points, columns.values()))])
        #: A parameter that only scales the covariance needs no nodes. It is fixed at its largest value, and
        #: the field is multiplied by `deviations` instead.
        self._fixed = {name: x.max().item() for name, x in columns.items() if self._is_variance(name)}
        self.deviations = np.sqrt(math.prod(columns[name] / top for name, top in self._fixed.items()))
        names = [name for name in columns if name not in self._fixed]
        zones = self._listed(names, _MAX_ZONES)
        self.axes: list[Listed | Interpolated] = [zones] if zones else list(map(self._axis, names))

    def _axis(self, name: str) -> Listed | Interpolated:
        listed = self._listed([name], _MAX_LISTED_VALUES)
        return listed or Interpolated(name, self._columns[name], self._period(name))

    def counts(self, orders: list[int]) -> list[int]:
        """The number of nodes along each axis."""
        return [len(axis.nodes(order)) for axis, order in zip(self.axes, orders)]

    def nodes(self, orders: list[int]) -> list[Model]:
        """The models at the tensor product of the axes' nodes, in C order."""
        combinations = itertools.product(*(axis.nodes(order) for axis, order in zip(self.axes, orders)))
        merged = ({name: x for node in nodes for name, x in node.items()} for nodes in combinations)
        return [model_at(self._model, values | self._fixed) for values in merged]

    def _at(self, point: int, **changes: float) -> Model:
        """The model at a point, with some parameters replaced."""
        return model_at(self._model, {name: x[point].item() for name, x in self._columns.items()} | changes)

    def examined_models(self) -> list[Model]:
        return [self._at(point, **self._fixed) for point in self.examined]

    def cardinal(self, orders: list[int], points: slice | np.ndarray) -> np.ndarray:
        """The interpolation weights of the tensor product, with shape `(points, nodes)`."""
        weights, *others = (axis.cardinal(order, points) for axis, order in zip(self.axes, orders))
        for other in others:
            weights = (weights[:, :, None] * other[:, None]).reshape(len(other), -1)
        return weights

    def interpolated(self, orders: list[int], at_nodes: np.ndarray, dtype: str) -> np.ndarray:
        """Interpolate each row of `at_nodes` to a map, and multiply that by `deviations`."""
        out = np.empty((len(at_nodes), self.size), dtype)
        deviations = np.broadcast_to(self.deviations, self.size)
        for run in slabs(self.size, at_nodes.shape[1]):
            out[:, run] = at_nodes @ self.cardinal(orders, run).T * deviations[run]
        return out.reshape(-1, *self.shape)

    def covariances(self, model: Model) -> np.ndarray:
        """A model's values at many lags, by which models are compared."""
        return np.asarray(terms_of(model, len(self._probes)).covariance(self._probes))

    def _agree(self, a: Model, b: Model) -> bool:
        first, second = self.covariances(a), self.covariances(b)
        return bool(abs(first - second).max() <= 1e-14 * abs(first).max())

    def _is_variance(self, name: str) -> bool:
        """Whether the covariance is proportional to that parameter."""
        x, top = self._columns[name], self._columns[name].max().item()
        pairs = ((self._at(i), x[i] / top * self._at(i, **{name: top})) for i in self.examined)
        return top > 0 and x.min() >= 0 and all(itertools.starmap(self._agree, pairs))

    def _period(self, name: str) -> float:
        """The period of the model in that parameter, if the map spans at least 3/4 of it; otherwise 0."""
        x = self._columns[name]
        for period in (period for period in _ANGLE_PERIODS if 0.75 * period <= np.ptp(x)):
            pairs = ((self._at(i), self._at(i, **{name: x[i] + period})) for i in self.examined)
            with contextlib.suppress(ValueError):  # the parameter has left its valid range
                if all(itertools.starmap(self._agree, pairs)):
                    return period
        return 0.0

    def _listed(self, names: list[str], limit: int) -> Listed | None:
        """One `Listed` axis for those maps, or `None` if they have more than `limit` combinations."""
        columns = [self._columns[name] for name in names] or [np.zeros(self.size)]
        if any(len(np.unique(x[:: 1 + self.size // 4096])) > limit for x in columns):
            return None  # a subsample rules out most maps
        first, index = distinct_rows(columns)
        if len(first) > limit:
            return None
        return Listed([{name: self._columns[name][i].item() for name in names} for i in first], index)


def _typical_points(values: np.ndarray) -> np.ndarray:
    """One index per distinct value; or if there are many, those of the extremes and of three quantiles."""
    _, first = np.unique(values, return_index=True)
    quantiles = np.array([0, 0.2, 0.45, 0.7, 1])  # uneven, so that angles do not repeat
    return first if len(first) <= _MAX_LISTED_VALUES else first[(quantiles * (len(first) - 1)).astype(int)]
