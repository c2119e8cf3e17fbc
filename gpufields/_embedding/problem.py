"""A request for a plan, in the units that all methods share: lags in grid cells."""

import itertools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array, Shape, mesh
from .._backends.base import Backend, itemsize
from .._components.factors import Factors
from .._components.torus import Torus, amplitude
from .._grid import Grid
from .._models.base import Lags, Model, Sum
from .._models.custom import Custom
from .._models.radial import Radial
from .._noise import MAX_NOISE_SIZE
from .options import ROUND_OFF, Options
from .report import Report
from .spectrum import Kernel, Spectrum, least_clipping, set_up_bytes, spectrum
from .survey import Survey


class Rejected(Exception):
    """A method does not apply, or a candidate is not exact. The message says why."""


class Inexact(Rejected):
    """A candidate was computed in full, and missed `tol` with this relative error."""

    def __init__(self, error: float) -> None:
        super().__init__(f"relative error {error:.2g}")
        self.error = error


@dataclass(frozen=True)
class Plan:
    factors: Factors
    report: Report


@dataclass(frozen=True)
class Candidate:
    """A plan that is costed but not yet computed. Without `build`, a floor under the method's costs."""

    cost: float
    label: str = ""
    build: Callable[[], Plan] | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    model: Model
    grid: Grid
    options: Options
    backend: Backend
    dtype: str = "float64"
    max_memory: int | None = None

    @cached_property
    def axes(self) -> list[int]:
        """The axes that take part: one of length 1 needs no embedding."""
        return [k for k, m in enumerate(self.options.torus or self.grid.shape) if m > 1] or [0]

    @cached_property
    def shape(self) -> Shape:
        return self.squeezed(self.grid.shape)

    @cached_property
    def pinned(self) -> Shape | None:
        return self.options.torus and self.squeezed(self.options.torus)

    def squeezed(self, shape: Shape) -> Shape:
        return tuple(shape[k] for k in self.axes)

    def expanded(self, torus: Shape) -> Shape:
        return tuple(dict(zip(self.axes, torus)).get(k, 1) for k in range(self.grid.ndim))

    def label(self, torus: Shape) -> str:
        return "torus " + " x ".join(map(str, self.expanded(torus)))

    # The model on the grid

    def coordinates(self, cells: Lags) -> Lags:
        given = dict(zip(self.axes, cells))
        return [given[k] * h if k in given else 0 * cells[0] for k, h in enumerate(self.grid.spacing)]

    def covariance(self, cells: Lags) -> Array:
        return self.model._covariance(self.coordinates(cells))

    def variogram(self, cells: Lags) -> Array:
        return self.model._variogram(self.coordinates(cells))

    def matrix(self, term: Radial) -> np.ndarray:
        """The map from a lag in cells to the term's scaled coordinates."""
        matrix = (np.array(term._matrix(self.grid.ndim), float) * self.grid.spacing)[:, self.axes]
        sizes = abs(matrix).max(axis=0)
        if not (sizes.min() > 1e-50 and sizes.max() < 1e50):
            raise ValueError(f"length must be within a factor 1e50 of the grid's spacing, in {term}")
        return matrix

    @property
    def corners(self) -> np.ndarray:
        """The longest lags, as columns."""
        return np.array(list(itertools.product(*[(n - 1.0, 1.0 - n) for n in self.shape]))).T

    def diameter(self, term: Radial) -> float:
        """The largest scaled distance between two grid points."""
        return float(np.linalg.norm(self.matrix(term) @ self.corners, axis=0).max())

    @property
    def stationary(self) -> bool:
        return all(term._stationary for term in self.model._terms)

    @cached_property
    def variance(self) -> float:
        return float(self.covariance(mesh([np.zeros(1)] * len(self.shape))).item())

    @cached_property
    def largest_variogram(self) -> float:
        return float(self.variogram(list(self.corners)).max())

    @property
    def scale(self) -> float:
        """What `tol` is relative to, unless the method is intrinsic."""
        return self.variance if self.stationary else self.largest_variogram

    @cached_property
    def surveys(self) -> dict[Model, Survey]:
        def in_cells(term: Model) -> Callable[[Lags], Array]:
            return lambda cells: term._covariance(self.coordinates(cells))

        customs = [term for term in self.model._terms if isinstance(term, Custom)]
        if customs:  # a survey takes long, so first check the least that any plan for it would need
            self.reserve(self.backend, set_up_bytes(self.shape, True), f"set-up on shape {self.grid.shape}")
        return {term: Survey(in_cells(term), self.shape) for term in customs}

    @cached_property
    def even(self) -> bool:
        return len(self.shape) == 1 or all(
            self.surveys[term].even if isinstance(term, Custom) else term._is_even(self.grid.ndim)
            for term in self.model._terms
        )

    def tail(self, axis: int, cells: np.ndarray) -> np.ndarray:
        """A bound on the covariance's size at every grid lag of at least `cells` along `axis`."""
        total = np.zeros(cells.shape)
        for term in self.model._terms:
            if isinstance(term, Radial):
                total += term._weight * term._envelope((cells / extents(self.matrix(term))[axis]) ** 2)
            elif isinstance(term, Custom):
                total += self.surveys[term].tails[axis][np.minimum(cells, self.shape[axis] - 1).astype(int)]
            else:
                total += abs(term._covariance(self.coordinates([cells] * len(self.shape))))
        return total

    @property
    def key(self) -> Hashable:
        """Equal for problems with the same factors."""
        digests = tuple(survey.digest for survey in self.surveys.values())
        return self.model, digests, self.grid, self.options, self.dtype, self.backend.identity

    def restricted(self, terms: list[Model], options: Options) -> "Problem":
        return Problem(Sum(terms=tuple(terms)), self.grid, options, self.backend, self.dtype, self.max_memory)

    # Limits

    @property
    def most_points(self) -> int:
        """Where a search gives up, unless `max_torus` says otherwise."""
        minimal = math.prod(2 * n for n in self.shape)
        return max(min(4096 * minimal, 9216**2), 2**22, 4 * minimal)

    def allows(self, torus: Shape) -> bool:
        if self.options.max_torus:
            return all(m <= top for m, top in zip(torus, self.squeezed(self.options.max_torus)))
        return math.prod(torus) <= self.most_points

    def reserve(self, backend: Backend, needed: int, what: str) -> None:
        if self.max_memory is not None and needed > self.max_memory:
            raise MemoryError(f"{what} needs {needed} bytes: raise max_memory={self.max_memory}")
        backend.require(needed, what, "use a smaller grid or torus")

    # Steps that the methods share

    def judge(self, error: float, scale: float, qualifier: str = "") -> float:
        """`error` with round-off allowed for, if that is within `tol` of `scale`."""
        error += ROUND_OFF * scale + sum(survey.asymmetry for survey in self.surveys.values())
        if not error <= self.options.tol * scale:
            relative = error / scale if scale else math.inf
            raise Rejected(f"relative error {qualifier}{relative:.2g}") if qualifier else Inexact(relative)
        return error

    def with_spectrum(self, kernel: Kernel, torus: Shape, use: Callable[[Spectrum], Any]) -> Any:
        """Call `use` on the eigenvalues, on the device and in the precision of set-up."""

        self.backend.check_transform(torus)
        draw = (math.prod(torus) + self.grid.size) * itemsize(self.dtype)
        self.backend.require(draw, f"a field from {self.label(torus)}", "use a smaller grid or torus")

        def attempt() -> Any:
            with self.backend.set_up(math.prod(torus)) as wide:
                self.reserve(wide, set_up_bytes(torus, kernel.even), f"set-up on {self.label(torus)}")
                if math.prod(torus) > MAX_NOISE_SIZE // 2:
                    raise MemoryError(f"{self.label(torus)} has over 2**32 points: use a smaller grid")
                return use(spectrum(wide, kernel, torus))

        return self.backend.recovering(attempt)

    def component(self, eigen: Spectrum, values: Array) -> Torus:
        wide = eigen.backend

        def amplitudes(part: Array) -> Array:
            return wide.xp.astype(amplitude(wide, part, eigen.torus), wide.dtype(self.dtype))

        # A slab at a time, so that the float64 temporaries stay in cache. A line has only one row.
        rows = values.shape[0]
        step = rows if values.ndim == 1 else max(1, wide.slab // math.prod(values.shape[1:]))
        slabs = [amplitudes(values[i : min(i + step, rows), ...]) for i in range(0, rows, step)]
        return Torus(
            self.backend.asarray(wide.xp.concat(slabs), self.dtype), eigen.torus, self.shape, eigen.folded
        )

    def embed(
        self, kernel: Kernel, torus: Shape, error: float, scale: float, gain: int = 1
    ) -> tuple[Torus, dict[str, Any]]:
        """The torus component and its report fields, if clipping keeps the total `error` within `tol`.

        Clipping moves a covariance by at most the negative mass, and a variogram by twice that (`gain`).
        """
        points = math.prod(torus)
        self.judge(error, scale, "up to ")
        if points > 2**18:
            self.judge(error + gain * least_clipping(kernel, torus), scale, "at least ")

        def use(eigen: Spectrum) -> tuple[Torus, dict[str, Any]]:
            summary = eigen.summary()
            total = self.judge(error + gain * summary["negative_sum"] / points, scale)
            fields = {**summary, "covariance_error": total, "torus": self.expanded(torus)}
            return self.component(eigen, eigen.values), fields

        return self.with_spectrum(kernel, torus, use)


def extents(matrix: np.ndarray) -> np.ndarray:
    """How many cells the unit ball of scaled distance spans along each axis, from its centre."""
    sizes = abs(matrix).max(axis=0)
    return np.linalg.norm(np.linalg.pinv(matrix / sizes, rcond=0), axis=1) / sizes
