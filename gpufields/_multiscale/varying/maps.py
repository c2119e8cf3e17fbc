"""The maps of a `Varying` on a grid, and interpolation between nodes in the space of its parameters."""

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

#: With at most this many distinct combinations of the parameters, each one is a node.
_MAX_ZONES = 128
#: Beside other maps, one with at most this many distinct values is not interpolated.
_MAX_LEVELS = 12
#: The periods that an angle may have, in radians or degrees.
_PERIODS = (math.pi, 2 * math.pi, 180.0, 360.0)


@dataclass(frozen=True, eq=False)
class Listed:
    """An axis of the parameter space whose nodes are all the combinations that some maps take."""

    values: list[dict[str, float]]
    #: Each point's node.
    index: np.ndarray

    def nodes(self, order: int) -> list[dict[str, float]]:
        return self.values

    def cardinal(self, order: int, points: slice | np.ndarray) -> np.ndarray:
        """The weight of each node (columns) at each of those points (rows)."""
        return np.eye(len(self.values))[self.index[points]]

    def coefficients(self, table: np.ndarray) -> np.ndarray:
        """The series that interpolates along the first axis of `table`. Here nothing is interpolated."""
        return np.zeros((1, *table.shape[1:]))


class Interpolated:
    """An axis along which one parameter is interpolated, with the methods of `Listed`.

    With a `period`, the nodes are equally spaced and the interpolant is trigonometric. Otherwise they are
    Chebyshev points, in the logarithm of a positive parameter. Doubling the order keeps the earlier nodes.
    """

    def __init__(self, name: str, values: np.ndarray, period: float) -> None:
        self.name, self._period, self._is_log = name, period, not period and values.min() > 0
        self._ends, self._x = (values.min(), values.max()), np.log(values) if self._is_log else values

    def _points(self, order: int) -> np.ndarray:
        if self._period:
            return self._ends[0] + self._period * (np.arange(order) / order)
        low, high = np.log(self._ends) if self._is_log else self._ends
        return np.asarray(low + (high - low) * np.sin(np.pi / 2 * (np.arange(order + 1) / order)) ** 2)

    def nodes(self, order: int) -> list[dict[str, float]]:
        values = np.exp(self._points(order)) if self._is_log else self._points(order)
        return [{self.name: x} for x in (values if self._period else values.clip(*self._ends)).tolist()]

    def cardinal(self, order: int, points: slice | np.ndarray) -> np.ndarray:
        """The barycentric formulas."""
        gaps = self._x[points, None] - self._points(order)
        signs = (-1.0) ** np.arange(gaps.shape[1])
        if self._period:
            gaps = np.tan(np.pi / self._period * gaps)
        else:
            signs[[0, -1]] /= 2
        weights = signs / np.where(gaps == 0, 1e-200, gaps)
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))

    def coefficients(self, table: np.ndarray) -> np.ndarray:
        whole_period = table if self._period else np.concatenate([table, table[-2:0:-1]])
        return 2 * abs(np.fft.rfft(whole_period, axis=0, norm="forward"))


class Maps:
    """The parameters at each point of the smallest array to which all the maps broadcast."""

    def __init__(self, problem: Problem, model: Varying) -> None:
        grid, maps = problem.grid, {}
        self._model, self._probes = model, [np.append(lags, 0.0) for lags in problem.probes]
        for name, x in model.maps.items():
            maps[name] = plain_fields(x, grid, None, name) if library(x) == "xarray" else x
            leading = maps[name].shape[: -grid.ndim]  # as a raster's one band
            maps[name] = maps[name].reshape(maps[name].shape[leading.count(1) :])
            checks.broadcasts(maps[name].shape, grid.shape, f"the map of {name}")
        shape = np.broadcast_shapes((1,) * grid.ndim, *(x.shape for x in maps.values()))
        self.shape, self.size = problem.squeezed(shape), math.prod(shape)
        self._columns = columns = {name: np.broadcast_to(x, shape).ravel() for name, x in maps.items()}
        #: The points at which the function is examined.
        self.examined = np.unique([0, *itertools.chain(*map(_typical_points, columns.values()))])
        #: A variance needs no nodes: the models are taken at its largest, and the fields are multiplied.
        self._fixed = {name: x.max().item() for name, x in columns.items() if self._is_variance(name)}
        self.deviations = np.sqrt(math.prod(columns[name] / top for name, top in self._fixed.items()))
        names = [name for name in columns if name not in self._fixed]
        self.axes: list[Listed | Interpolated] = (
            [zones]
            if (zones := self._listed(names, _MAX_ZONES))
            else [
                self._listed([name], _MAX_LEVELS) or Interpolated(name, columns[name], self._period(name))
                for name in names
            ]
        )

    def nodes(self, orders: list[int]) -> list[Model]:
        """The models on the product of the axes' nodes, in C order."""
        combinations = itertools.product(*(axis.nodes(order) for axis, order in zip(self.axes, orders)))
        merged = ({name: x for node in nodes for name, x in node.items()} for nodes in combinations)
        return [model_at(self._model, values | self._fixed) for values in merged]

    def _at(self, point: int, **changes: float) -> Model:
        return model_at(self._model, {name: x[point].item() for name, x in self._columns.items()} | changes)

    def examined_models(self) -> list[Model]:
        return [self._at(point, **self._fixed) for point in self.examined]

    def cardinal(self, orders: list[int], points: slice | np.ndarray) -> np.ndarray:
        """The weight of each of `nodes` (columns) at each of those points (rows)."""
        weights, *others = (axis.cardinal(order, points) for axis, order in zip(self.axes, orders))
        for other in others:
            weights = (weights[:, :, None] * other[:, None]).reshape(len(other), -1)
        return weights

    def interpolated(self, orders: list[int], at_nodes: np.ndarray, dtype: str) -> np.ndarray:
        """A map for each row of `at_nodes`, times the standard deviations."""
        out, deviations = (
            np.empty((len(at_nodes), self.size), dtype),
            np.broadcast_to(self.deviations, self.size),
        )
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
        """The function's period in that parameter, if the map spans most of it; or else 0."""
        x = self._columns[name]
        for period in (period for period in _PERIODS if 0.75 * period <= np.ptp(x)):
            pairs = ((self._at(i), self._at(i, **{name: x[i] + period})) for i in self.examined)
            with contextlib.suppress(ValueError):  # the parameter has left its valid range
                if all(itertools.starmap(self._agree, pairs)):
                    return period
        return 0.0

    def _listed(self, names: list[str], limit: int) -> Listed | None:
        """`None` if those maps take more combinations than `limit`."""
        columns = [self._columns[name] for name in names] or [np.zeros(self.size)]
        if any(len(np.unique(x[:: 1 + self.size // 4096])) > limit for x in columns):  # a quick way out
            return None
        first, index = distinct_rows(columns)
        if len(first) > limit:
            return None
        return Listed([{name: self._columns[name][i].item() for name in names} for i in first], index)


def _typical_points(values: np.ndarray) -> np.ndarray:
    """An index for each distinct value, or if they are many, for the extremes and three values between."""
    _, first = np.unique(values, return_index=True)
    quantiles = np.array([0, 0.2, 0.45, 0.7, 1])  # uneven, so that angles do not repeat
    return first if len(first) <= _MAX_LEVELS else first[(quantiles * (len(first) - 1)).astype(int)]
