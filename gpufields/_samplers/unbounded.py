"""One exact field on the whole lattice, of which any window can be drawn by itself."""

from __future__ import annotations

import itertools
import math
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from .._domains.grid import Grid
from .._embedding.options import checked_tol
from .._embedding.report import Report
from .._models.base import Model, ModelLike, checked_model
from .._multiscale.unbounded import windows
from .._multiscale.unbounded.pyramids import MAX_EXTENT_CELLS, UnboundedPlan, check_model, plan_unbounded
from .._multiscale.unbounded.windows import boxes_of, work_bytes
from .._operators.noise.seeds import key_of, open_stream
from .._support.arguments import checks
from .._support.arguments.types import (
    BackendLike,
    Device,
    DType,
    Integer,
    IntegerPerAxis,
    RealPerAxis,
    Seed,
    Sharding,
)
from .._support.arrays import Array, LibraryArray, Shape, is_traced, itemsize, to_numpy
from .._support.arrays.host import HOST
from .._support.arrays.tree import Children, Structure
from .._support.machine.cache import CACHE, Key
from . import compiling
from .dask import DrawWindow, lazy_array
from .mean import check_finite, check_resolution
from .placed import Arguments, Placed, Provenance, Resources

_MAX_AXES = 3


class Unbounded(Placed):
    """A stationary field on the whole lattice. A seed and an index name one; `window` draws any part of it.

    Windows agree to round-off wherever they overlap, whatever their shapes, order, back end or machine.

    Parameters
    ----------
    model : Model
        `Exponential`, `Gaussian`, `Matern`, `PoweredExponential`, `Cauchy`, `Nugget`, a compactly supported
        model of short range, or a sum of them.
    spacing : float or sequence of float
        One for each of 1 to 3 axes. Cell `i` lies at `i * spacing`.
    backend, device, dtype, tol, workers
        As for `Sampler`.
    mean : float
        Added to every cell.
    max_memory : int or str, optional
        Bytes of work space beside the result. A larger window is made in tiles.

    Raises
    ------
    ValueError
        For a model of another kind.
    EmbeddingError
        If the model needs too wide a halo, or `tol` cannot be met.

    Examples
    --------
    >>> import gpufields as gf
    >>> world = gf.Unbounded(gf.Exponential(length=300), spacing=(1.0, 1.0))
    >>> wide = world.window(seed=0, corner=(10**9, -5), shape=(64, 48))
    >>> part = world.window(seed=0, corner=(10**9 + 60, 0), shape=(10, 10))
    >>> bool(abs(wide[60:, 5:15] - part[:4]).max() < 1e-12)
    True
    """

    _remedies: ClassVar[dict[str, str]] = {
        "sample batches batch_shape sample_dependent": "draw with window(seed, corner, shape, index), or to_dask",
        "noise noise_size from_noise adjoint covary shape variables condition condition_on_raster "
        "condition_on_linear density predict with_values variance estimate_variance": (
            "it is infinite; make a Sampler of its model on grid(corner, shape), which has the same law"
        ),
    }

    @compiling.not_compiled
    def __init__(
        self,
        model: ModelLike,
        spacing: RealPerAxis,
        *,
        backend: BackendLike = "numpy",
        device: Device | None = None,
        dtype: DType | None = None,
        mean: float = 0.0,
        tol: float = 1e-10,
        max_memory: float | str | None = None,
        workers: int | None = None,
    ) -> None:
        self._model = checked_model(model)
        self._spacing = _checked_spacing(spacing)
        self._tol = checked_tol(tol)
        resources = self._resources = Resources.checked(backend, device, max_memory, workers, None)
        self._dtype = checks.precision(dtype, resources.backend.ops)
        if checks.is_sequence(mean):
            raise TypeError("mean must be one number here: add a trend to each window, at its grid's points")
        self._mean = checks.real(mean, "mean")
        check_finite(abs(self._mean), self._dtype)
        check_model(self._model, self.ndim, self._dtype)
        self._key = "unbounded", self._model, self._spacing, self._tol
        with resources.setting_up():
            self._design: UnboundedPlan = CACHE.get(
                Key(self._key, HOST.identity),
                build=partial(plan_unbounded, self._model, self._spacing, self._tol),
                size=lambda found: found.bytes,
            )
        if not self._is_stored:
            check_resolution(self._mean, self._design.variance, self._dtype, "mean")
        self._tile_shape((1,) * self.ndim)  # raises if max_memory cannot hold a halo
        self._handle = resources.backend.handle_for(self, self._dtype, ())

    @property
    def model(self) -> Model:
        """The covariance model."""
        return self._model

    @property
    def spacing(self) -> tuple[float, ...]:
        """The distance between cells along each axis."""
        return self._spacing

    @property
    def tol(self) -> float:
        """With the model and the spacing, it decides the fields."""
        return self._tol

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self._spacing)

    @property
    def mean(self) -> float:
        """The mean of every cell."""
        return self._mean

    @property
    def dtype(self) -> np.dtype:
        """The precision of the fields."""
        return np.dtype(self._dtype)

    @property
    def report(self) -> Report:
        """The levels, an error bound for any two cells, and the work of the smallest window."""
        found = self._design
        return Report(
            method="pyramid",
            covariance_error=found.error,
            variance=found.variance,
            details=tuple(found.describe()),
            memory=found.bytes,
            work_memory=work_bytes(self._resources.backend, boxes_of(found, (1,) * self.ndim), self._dtype),
            backend=self.backend,
            dtype=self._dtype,
        )

    def grid(self, corner: IntegerPerAxis, shape: IntegerPerAxis) -> Grid:
        """The coordinates of a window, for statistics, plots and labels.

        Parameters
        ----------
        corner, shape
            As for `window`.

        Returns
        -------
        Grid

        Examples
        --------
        >>> import gpufields as gf
        >>> gf.Unbounded(gf.Nugget(), spacing=0.5).grid(corner=-2, shape=3).axes[0]
        array([-1. , -0.5,  0. ])
        """
        first, sides = self._checked_box(corner, shape)
        return Grid(sides, self._spacing, np.multiply(first, self._spacing))

    @compiling.one_operation(compiling.window)
    def window(
        self,
        seed: Seed,
        corner: IntegerPerAxis,
        shape: IntegerPerAxis,
        index: Integer = 0,
        sharding: Sharding | None = None,
        *,
        out: Array | None = None,
    ) -> LibraryArray:
        """Draw a box of one field.

        Parameters
        ----------
        seed
            As for `Sampler.sample`. `None` or a `Generator` gives another field at each call.
        corner : int or sequence of int
            The box's first cell, within 2**40 of the origin.
        shape : int or sequence of int
            Its cells along each axis.
        index : int
            Which of the seed's independent fields.
        sharding : jax.sharding.NamedSharding, optional
            How to split the box's axes over devices and hosts. Each draws its own part, with no collectives.
        out : array, optional
            As for `Sampler.sample`.

        Returns
        -------
        array
            On the device, with that shape.

        Examples
        --------
        >>> import gpufields as gf
        >>> world = gf.Unbounded(gf.Gaussian(length=9), spacing=(1, 1))
        >>> world.window(seed=0, corner=(-7, 3), shape=(30, 20)).shape
        (30, 20)
        """
        backend = self._resources.backend
        ops, (first, sides) = backend.ops, self._checked_box(corner, shape)
        ops.check_dtype(self._dtype)
        state = open_stream(
            ops, seed, index if is_traced(index) else _checked_index(index), 1, self._dtype
        ).state
        counts = (1,) * self.ndim if sharding is None else backend.sharded(sharding).blocks(sides)
        block = tuple(n // count for n, count in zip(sides, counts))
        if seed is None and sharding is not None and not sharding.is_fully_addressable:
            raise ValueError("seed=None would give each host a part of another field: pass them all one seed")
        with ops.scope():
            if out is not None:
                ops.check_out(out, sides, self._dtype)
            else:
                size = math.prod(block) * itemsize(self._dtype)
                ops.memory.require(size, f"a window of shape {sides}", "draw it in parts, as to_dask does")
            with self._resources.setting_up():
                tile = windows.tile_of(backend, self._design, self._key, self._tile_shape(block), self._dtype)
            window = windows.Window(tile, state, block)
            corners = itertools.product(*(range(c, c + n, side) for c, n, side in zip(first, sides, block)))
            places = np.array([windows.tile_offsets(self._design, window, each) for each in corners])
            if sharding is None:
                field = windows.draw(backend, window, places[0], out)
            else:
                places = places.reshape(*counts, *places.shape[1:])
                field = backend.sharded(sharding).draw_blocks(windows.draw, window, places)
            if self._mean:
                field += self._mean
            return field

    def to_dask(
        self,
        seed: Seed,
        shape: IntegerPerAxis,
        chunks: object = "auto",
        *,
        corner: IntegerPerAxis = 0,
        index: int = 0,
    ) -> LibraryArray:
        """A window whose chunks are drawn when and where they are needed, and need nothing from each other.

        Parameters
        ----------
        seed, shape, corner, index
            As for `window`.
        chunks : optional
            As Dask takes them, such as `(4096, 4096)`.

        Returns
        -------
        dask.array.Array
            Its chunks are NumPy arrays, whatever the back end. It needs the `[dask]` extra.

        Examples
        --------
        >>> import gpufields as gf
        >>> world = gf.Unbounded(gf.Exponential(length=300), spacing=(1, 1))
        >>> world.to_dask(seed=0, shape=(32768, 32768), chunks=(4096, 4096)).numblocks
        (8, 8)
        """
        first, sides = self._checked_box(corner, shape)
        if any(c + n - 1 > MAX_EXTENT_CELLS for c, n in zip(first, sides)):
            raise ValueError(f"corner plus shape must be within 2**40 cells, got {first} and {sides}")
        key = to_numpy(key_of(self._resources.backend.ops, seed))
        index = _checked_index(index)

        def task(start: Shape, own_sides: Shape) -> tuple[object, ...]:
            return DrawWindow(), key, index, np.add(first, start), np.array(own_sides)

        return lazy_array(self, sides, chunks, task)

    def _checked_box(self, corner: Any, shape: Any) -> tuple[Shape, Shape]:
        if any(map(is_traced, corner if checks.is_sequence(corner) else [corner])):
            raise TypeError(
                "corner cannot be traced: draw the window outside jit, where a new corner compiles nothing, "
                "and pass it in"
            )
        first = checks.per_axis(corner, "corner", self.ndim, partial(checks.integer, at_least=-math.inf))
        sides = checks.per_axis(shape, "shape", self.ndim, checks.size)
        if max(map(abs, first)) > MAX_EXTENT_CELLS or max(sides) > MAX_EXTENT_CELLS:
            raise ValueError(f"corner and shape must be within 2**40 cells, got {first} and {sides}")
        return first, sides

    def _tile_shape(self, shape: Shape) -> Shape:
        resources = self._resources
        return windows.tile_shape(resources.backend, self._design, shape, self._dtype, resources.max_memory)

    def _provenance(self) -> Provenance:
        own = {"model": repr(self._model), "spacing": list(self._spacing), "mean": self._mean}
        return own | super()._provenance()

    def _arguments(self) -> Arguments:
        own = {"model": self._model, "spacing": self._spacing, "mean": self._mean, "tol": self._tol}
        return own | super()._arguments()

    def _flattened(self) -> tuple[Children, Structure]:
        """To JAX it is a constant, since its arrays depend on the shape of each window."""
        return (), (self,)

    @classmethod
    def _unflattened(cls, structure: Structure, children: Children) -> Self:
        return structure[0]

    def __repr__(self) -> str:
        return f"Unbounded({self._model}, spacing={self._spacing}, {self._placement})"


def _checked_spacing(spacing: Any) -> tuple[float, ...]:
    if isinstance(spacing, Grid):
        raise TypeError(
            "spacing must be numbers, not a Grid: pass grid.spacing, and give the shape to window()"
        )
    ndim = len(spacing) if checks.is_sequence(spacing) else 1
    if not 1 <= ndim <= _MAX_AXES:
        raise ValueError(f"spacing must have one value for each of 1 to {_MAX_AXES} axes, got {ndim}")
    return checks.per_axis(spacing, "spacing", ndim, partial(checks.real, above=0))


def _checked_index(index: object) -> int:
    number = checks.integer(index, "index")
    if number >= 2**64:
        raise ValueError("index must be below 2**64")
    return number
