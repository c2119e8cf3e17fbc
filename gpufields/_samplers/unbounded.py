"""`Unbounded`, a stationary field on an infinite grid, any window of which can be drawn on its own.

The noise is a function of position, and the field is its convolution with short kernels on a *pyramid* of
ever coarser grids. A window needs noise only within a margin around it, the *halo*. Large windows are drawn
in pieces, called *tiles*. The algorithm is in `_multiscale.unbounded`.
"""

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
    """A stationary Gaussian random field on an infinite grid, drawn one window at a time.

    A seed and an index identify one realisation, and `window` draws any box of it. Overlapping windows agree
    to round-off, whatever their shapes and order, and on any back end or machine.

    Parameters
    ----------
    model : Model
        `Exponential`, `Gaussian`, `Matern`, `PoweredExponential`, `Cauchy`, `Nugget`, a compactly supported
        model of short range, or a sum of them.
    spacing : float or sequence of float
        The grid spacing along each of 1 to 3 axes. Cell `i` lies at `i * spacing`.
    backend, device, dtype, tol, workers
        The array library, its device, the precision of the fields, the tolerance on the covariance, and the
        limit on threads; see `Sampler`.
    mean : float
        The constant mean of the field.
    max_memory : int or str, optional
        A limit in bytes on the work space, not counting the result. A window that needs more is drawn in
        tiles.

    Raises
    ------
    ValueError
        If the model is not one of those listed.
    EmbeddingError
        If the model needs too wide a margin of noise around each window, or `tol` cannot be met.

    See Also
    --------
    Sampler : Fields on a finite domain, which can also be conditioned on data.

    Notes
    -----
    The covariance is written as a mixture of Gaussians, `C(r) ≈ Σ wⱼ exp(-r² / (2 sⱼ²))`. The narrow
    Gaussians are drawn as white noise convolved with a short kernel, the square root of their spectrum. The
    wide ones are a Gaussian blur of a field on a coarser grid, which is drawn in the same way. The noise
    comes from a counter-based generator that is keyed by position, so every window sees the same noise.
    `report.covariance_error` bounds the error of the covariance between any two cells.

    References
    ----------
    - Salmon, Moraes, Dror and Shaw (2011), Parallel random numbers: as easy as 1, 2, 3, *Proceedings of
      SC11*.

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
        "sample batches batch_shape sample_dependent": (
            "draw with window(seed, corner, shape, index), or to_dask"
        ),
        "noise noise_size from_noise adjoint covary shape variables condition condition_on_raster "
        "condition_on_linear density predict with_values variance estimate_variance": (
            "it is infinite; make a Sampler of its model on grid(corner, shape), for the same distribution"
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
            self._plan: UnboundedPlan = CACHE.get(
                Key(self._key, HOST.identity),
                build=partial(plan_unbounded, self._model, self._spacing, self._tol),
                size=lambda found: found.bytes,
            )
        if not self._is_stored:
            check_resolution(self._mean, self._plan.variance, self._dtype, "mean")
        self._tile_shape((1,) * self.ndim)  # raises if max_memory is too small for even one cell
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
        """The tolerance on the covariance. Changing it changes the field that a seed gives."""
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
        """A summary of the plan: its levels, covariance error bound, and the work space for one cell."""
        found = self._plan
        return Report(
            method="pyramid",
            covariance_error=found.error,
            variance=found.variance,
            details=tuple(found.describe()),
            memory=found.bytes,
            work_memory=windows.work_bytes(self._resources.backend, found, (1,) * self.ndim, self._dtype),
            backend=self.backend,
            dtype=self._dtype,
        )

    def grid(self, corner: IntegerPerAxis, shape: IntegerPerAxis) -> Grid:
        """Return the `Grid` that a window covers, for statistics, plots and labelled output.

        Parameters
        ----------
        corner, shape : int or sequence of int
            The index of the window's first cell, and its number of cells along each axis.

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
        """Draw a rectangular window of one realisation.

        Parameters
        ----------
        seed
            The source of randomness; see `Sampler.sample`. `None` or a `Generator` gives a different
            realisation at each call, so their windows do not match.
        corner : int or sequence of int
            The index of the window's first cell, within 2**40 of the origin.
        shape : int or sequence of int
            The number of cells along each axis.
        index : int
            The number of the realisation. Different indices give independent fields.
        sharding : jax.sharding.NamedSharding, optional
            The division of the window's axes among devices and hosts. Each draws its part without
            communicating.
        out : array, optional
            An array to fill and return; see `Sampler.sample`.

        Returns
        -------
        array
            The values, on the device and with shape `shape`.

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
        index = index if is_traced(index) else _checked_index(index)
        state = open_stream(ops, seed, index, 1, self._dtype).state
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
                tile = windows.tile_of(backend, self._plan, self._key, self._tile_shape(block), self._dtype)
            window = windows.Window(tile, state, block)
            corners = itertools.product(*(range(c, c + n, side) for c, n, side in zip(first, sides, block)))
            offsets = np.array([windows.window_offsets(self._plan, window, each) for each in corners])
            if sharding is None:
                field = windows.draw(backend, window, offsets[0], out)
            else:
                offsets = offsets.reshape(*counts, *offsets.shape[1:])
                field = backend.sharded(sharding).draw_blocks(windows.draw, window, offsets)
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
        """Return a window as a lazy Dask array, whose chunks are drawn independently by the workers.

        Parameters
        ----------
        seed, shape, corner, index
            The seed, the window's shape and first cell, and the number of the realisation; see `window`.
        chunks : optional
            The chunk shape in any form that Dask accepts, such as `(4096, 4096)`.

        Returns
        -------
        dask.array.Array
            The window. The chunks are NumPy arrays on every back end. This needs the `[dask]` extra.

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
        return windows.tile_shape(resources.backend, self._plan, shape, self._dtype, resources.max_memory)

    def _provenance(self) -> Provenance:
        own = {"model": repr(self._model), "spacing": list(self._spacing), "mean": self._mean}
        return own | super()._provenance()

    def _arguments(self) -> Arguments:
        own = {"model": self._model, "spacing": self._spacing, "mean": self._mean, "tol": self._tol}
        return own | super()._arguments()

    def _flattened(self) -> tuple[Children, Structure]:
        """Present this object to JAX as a constant without leaves, since its arrays depend on the window."""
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
        raise ValueError(f"index must be below 2**64, got {number}")
    return number
