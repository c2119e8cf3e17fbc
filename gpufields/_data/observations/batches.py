"""Batches: the checked data of one call of `condition` or `condition_on_raster`.

A batch holds everything except the values, so that new values can reuse the set-up of kriging. Values may be
*traced*, that is, followed by JAX or autograd. A transform such as `jax.jit` also hides their contents.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from ..._domains.base import Domain
from ..._domains.columns import in_variable_order
from ..._models.base import Variables
from ..._support.arguments import checks
from ..._support.arguments.rows import listed, name_rows
from ..._support.arrays import Array, Shape, along, is_traced, library, like, namespace, to_numpy
from ..._support.arrays.ops import ArrayOps
from .places import Places
from .values import as_values, in_grid_layout, visible


@dataclass(frozen=True, eq=False)
class Batch(ABC):
    """The base class for a kind of data. The values are a separate array, with NaN in any gaps.

    The dataclass fields of each subclass are part of the stored format.
    """

    #: Whether each value is a datum rather than a gap.
    is_measured: np.ndarray = field(default_factory=lambda: np.zeros(0, bool), kw_only=True)
    #: The variance of each value's measurement error. `read` gives both arrays the values' shape.
    error_variance: np.ndarray = field(default_factory=lambda: np.zeros(0), kw_only=True)

    #: The name of the argument that holds the values.
    argument: ClassVar[str]
    #: The error message for data that are not finite, with `{}` where they are named.
    not_finite: ClassVar[str]

    @abstractmethod
    def shaped(self, ops: ArrayOps, domain: Domain, variables: Variables, given: object) -> Array:
        """The user's values as a checked array."""

    @abstractmethod
    def shaped_errors(self, domain: Domain, variables: Variables, given: object) -> np.ndarray:
        """The user's error variances as a checked array that broadcasts to the values."""

    @abstractmethod
    def located(self, domain: Domain, drift_on_grid: np.ndarray) -> tuple[Places, np.ndarray]:
        """The location of each datum, in C order, and the drift functions there."""

    @abstractmethod
    def name(self, entries: np.ndarray) -> str:
        """Describe these indices into the flattened values for an error message, such as "rows 3 and 7"."""

    def read(
        self, ops: ArrayOps, domain: Domain, variables: Variables, given: object, error_variance: object
    ) -> tuple[Self, Array]:
        """Check the `given` values and their error variances, and return the complete batch and its values.

        NaN is a gap in a raster, or among several variables at a point. Hidden values are taken to have none.
        """
        values = self.shaped(ops, domain, variables, given)
        seen = visible(ops, values) if values.ndim > 1 or isinstance(self, RasterData) else None
        is_measured = np.ones(values.shape, bool) if seen is None else ~np.isnan(seen)
        errors = np.where(is_measured, self.shaped_errors(domain, variables, error_variance), 0.0)
        batch = replace(self, is_measured=is_measured, error_variance=errors)
        is_valid = np.isfinite(errors) & (errors >= 0)
        batch.refuse(~is_valid, "error_variance must be finite and not negative, unlike {}")
        batch.check(ops, values)
        return batch, values

    def shaped_rows(self, ops: ArrayOps, domain: Domain, variables: Variables, given: Any) -> Array:
        """Like `shaped`, but also accept a leading axis that gives each field its own values."""
        shape, is_labelled = _shape_of(given), library(given) == "xarray"
        # An xarray's axes may come in any order, and a first one of length 1 is a raster's band.
        rest, expected = shape[1:], self.is_measured.shape
        if not (sorted(rest) == sorted(expected) and shape[0] != 1 if is_labelled else rest == expected):
            return self.shaped(ops, domain, variables, given)
        if not shape[0]:
            raise ValueError(f"{self.argument} must have at least one row, got shape {shape}")
        if not (is_labelled or isinstance(given, list | tuple)):
            return as_values(ops, given, self.argument)
        rows = [self.shaped(ops, domain, variables, row) for row in given]  # each may have labels
        if any(map(is_traced, rows)):
            return ops.xp.stack([ops.asarray(row, ops.widest_dtype()) for row in rows])
        return np.stack([to_numpy(row) for row in rows])

    def check(self, ops: ArrayOps, values: Array) -> None:
        """Raise unless the values are finite at the data and NaN in the gaps. Hidden values are skipped."""
        if (seen := visible(ops, values)) is not None:
            self.refuse(self.is_measured & ~np.isfinite(seen), self.not_finite)
            self.refuse(
                ~self.is_measured & ~np.isnan(seen),
                f"{self.argument} has numbers in {{}}, which had gaps: condition anew, or put NaN there",
            )

    def refuse(self, is_bad: np.ndarray, message: str) -> None:
        """Raise `message` if any entry `is_bad`, with `{}` replaced by a description of those entries."""
        if is_bad.any():
            entries = np.unique(np.flatnonzero(is_bad) % self.is_measured.size)  # whichever field they are in
            raise ValueError(message.format(self.name(entries)))


@dataclass(frozen=True, eq=False)
class PointData(Batch):
    """Data at points. The values have a row per point, and a column per variable if there are several."""

    #: Per value, the mean that the user gave there, minus the interpolated prior mean.
    mean_offset: np.ndarray
    #: The location of each point, with shape `(points, ndim)`. On a grid, the unit is a cell.
    cells: np.ndarray
    #: The drift functions, with shape `(points, functions)`.
    drift: np.ndarray

    argument = "values"
    not_finite = "values are NaN or infinite in {}: drop or correct them"

    def shaped(self, ops: ArrayOps, domain: Domain, variables: Variables, given: object) -> Array:
        given, shape = in_variable_order(given, variables, "values"), self.mean_offset.shape
        if isinstance(given, list | tuple) and (traced := next(filter(is_traced, given), None)) is not None:
            given = namespace(traced).stack([x if is_traced(x) else like(x, traced) for x in given])
        values = as_values(ops, given, "values")
        is_alike = values.shape == (*shape, 1) or (shape[0] == 1 and values.shape == shape[1:])
        if tuple(values.shape) != shape and not is_alike and (shape[0] or math.prod(values.shape)):
            layout = "one value per point"
            if len(shape) > 1:
                layout = "a row per point and a column per variable, with NaN where it was not measured"
            raise ValueError(f"values must have shape {shape}, {layout}; got {tuple(values.shape)}")
        # A view of a PyTorch parameter could not be copied with its module.
        return values if tuple(values.shape) == shape else values.reshape(shape)

    def shaped_errors(self, domain: Domain, variables: Variables, given: object) -> np.ndarray:
        given, shape = in_variable_order(given, variables, "error_variance"), self.mean_offset.shape
        errors = checks.host_array(given, "error_variance")
        if len(shape) > 1 and errors.shape == shape[:1] != shape[1:]:
            errors = errors[:, None]
        allowed = [shape] if len(shape) == 1 else [shape, shape[1:], (shape[0], 1)]
        if errors.shape not in ((), *allowed):
            shapes = " or ".join(map(str, allowed))
            raise ValueError(f"error_variance must be a scalar or have shape {shapes}, got {errors.shape}")
        return errors

    def located(self, domain: Domain, drift_on_grid: np.ndarray) -> tuple[Places, np.ndarray]:
        rows, *variable = np.nonzero(self.is_measured)
        return Places.of(self.cells[rows], variable[0] if variable else 0), self.drift[rows]

    def name(self, entries: np.ndarray) -> str:
        return name_rows(np.unique(entries // math.prod(self.is_measured.shape[1:])))

    def followed_by(self, other: Self) -> Self:
        """One batch with these points and then those of `other`."""
        return replace(
            self, **{name: np.concatenate([x, getattr(other, name)]) for name, x in vars(self).items()}
        )

    def __str__(self) -> str:
        return f"{len(self.cells)} points"


@dataclass(frozen=True, eq=False)
class RasterData(Batch):
    """Data at the domain's own points, or averages over blocks of them.

    The values have one entry per block, after a leading axis of variables if there are several.
    """

    #: The number of grid points in a block, per axis. All ones means point support.
    block: Shape

    argument = "raster"
    not_finite = (
        "raster is NaN or infinite in {}, where there are data: correct them, or condition anew with NaN "
        "there"
    )

    def shaped(self, ops: ArrayOps, domain: Domain, variables: Variables, given: object) -> Array:
        grid = domain.locator.coarsened(self.block)
        values = as_values(ops, in_grid_layout(given, grid, variables, "raster"), "raster")
        shape = (len(variables), *grid.shape) if variables else grid.shape
        if tuple(values.shape) != shape:
            hint = "; fill an unmeasured variable with NaN" if variables else "; give block= if it is coarser"
            if grid.ndim > 1 and tuple(values.shape) == shape[::-1]:
                hint = ". The grid's first axis comes first: transpose it, and check which way its rows run"
            raise ValueError(f"raster must have shape {shape}, got {tuple(values.shape)}{hint}")
        return values

    def shaped_errors(self, domain: Domain, variables: Variables, given: object) -> np.ndarray:
        grid, name = domain.locator.coarsened(self.block), "error_variance"
        if getattr(given, "ndim", 0) == 1:
            given = in_variable_order(given, variables, name)
        errors = checks.host_array(in_grid_layout(given, grid, variables, name), name)
        if variables and errors.shape == (len(variables),):
            errors = along(errors, 0, grid.ndim + 1)
        checks.broadcasts(errors.shape, (len(variables), *grid.shape) if variables else grid.shape, name)
        return errors

    def located(self, domain: Domain, drift_on_grid: np.ndarray) -> tuple[Places, np.ndarray]:
        """The drift of a block is the mean of each function over it."""
        index, axes = np.nonzero(self.is_measured), domain.ndim
        firsts = tuple(x * side for x, side in zip(index[-axes:], self.block))
        cells = domain.locator.cells_of(np.asarray(np.ravel_multi_index(firsts, domain.shape)))
        variable, block = index[0] if len(index) > axes else 0, self.block if max(self.block) > 1 else None
        sides = (n for pair in zip(self.is_measured.shape[-axes:], self.block) for n in pair)
        means = drift_on_grid.reshape(*sides, drift_on_grid.shape[1]).mean(axis=tuple(range(1, 2 * axes, 2)))
        return Places.of(cells, variable, block), means[index[-axes:]]

    def name(self, entries: np.ndarray) -> str:
        shape = self.is_measured.shape
        return listed(
            "cell", np.stack(np.unravel_index(entries, shape), axis=1) if len(shape) > 1 else entries
        )

    def __str__(self) -> str:
        kind = "cells" if max(self.block) == 1 else f"means of {' x '.join(map(str, self.block))} cells"
        return f"{self.is_measured.sum()} {kind}"


def _shape_of(given: object) -> Shape:
    """The shape of an array, or of nested lists of arrays that may be traced."""
    if isinstance(given, list | tuple):
        return (len(given), *(_shape_of(given[0]) if given else ()))
    return tuple(getattr(given, "shape", ()))
