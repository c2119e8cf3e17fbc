"""Data on the grid, or on blocks of it: the arguments of `condition_on_raster`, checked."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._domains.base import Domain, Locator
from ..._domains.columns import in_variable_order
from ..._domains.labels import plain_fields
from ..._models.base import Variables
from ..._support.arguments import checks
from ..._support.arguments.rows import listed
from ..._support.arrays import Array, Shape, along, library
from ..._support.arrays.ops import ArrayOps
from .places import Places
from .values import as_values, visible


@dataclass(frozen=True, eq=False)
class RasterData:
    """All but the values. An *entry* is one of those. Several variables have a first axis."""

    #: These have the raster's shape.
    is_measured: np.ndarray
    error_variance: np.ndarray
    block: Shape

    @classmethod
    def read(
        cls, ops: ArrayOps, grid: Domain, variables: Variables, raster: object, errors: object, block: object
    ) -> tuple[Self, Array]:
        """The data, and their values."""
        sides = checks.per_axis(1 if block is None else block, "block", grid.ndim, checks.size)
        coarse = grid.locator.coarsened(sides)
        values = _shaped(ops, raster, coarse, variables)
        seen = visible(ops, values)
        is_measured = np.ones(values.shape, bool) if seen is None else ~np.isnan(seen)
        data = cls(is_measured, _read_errors(errors, is_measured, coarse, variables), sides)
        return data, data.read_values(ops, grid, variables, values)

    def read_values(self, ops: ArrayOps, grid: Domain, variables: Variables, raster: object) -> Array:
        values = _shaped(ops, raster, grid.locator.coarsened(self.block), variables)
        seen = visible(ops, values)
        if seen is not None and (is_new := ~self.is_measured & ~np.isnan(seen)).any():
            raise ValueError(
                f"raster has numbers in {self.name(np.flatnonzero(is_new))}, which had gaps: condition anew, "
                "or put NaN there"
            )
        if seen is not None and (is_bad := self.is_measured & ~np.isfinite(seen)).any():
            raise ValueError(
                f"raster is NaN or infinite in {self.name(np.flatnonzero(is_bad))}, where there are data: "
                "correct them, or condition anew with NaN there"
            )
        return values

    @property
    def mean_offset(self) -> np.ndarray:
        """As for points; but the prior's mean covers every cell."""
        return np.zeros(self.is_measured.shape)

    def places(self, locator: Locator) -> Places:
        """Of the measured entries, in order."""
        index, axes = np.nonzero(self.is_measured), len(self.block)
        firsts = tuple(x * side for x, side in zip(index[-axes:], self.block))
        cells = locator.cells_of(np.asarray(np.ravel_multi_index(firsts, locator.domain.shape)))
        return Places.of(
            cells, index[0] if len(index) > axes else 0, self.block if max(self.block) > 1 else None
        )

    def drift_at_places(self, on_grid: np.ndarray) -> np.ndarray:
        """The mean of each function over each block."""
        counts = self.is_measured.shape[-len(self.block) :]
        split = on_grid.reshape(*(n for pair in zip(counts, self.block) for n in pair), on_grid.shape[1])
        means = split.mean(axis=tuple(range(1, 2 * len(counts), 2)))
        return means[np.nonzero(self.is_measured)[-len(counts) :]]

    def name(self, entries: np.ndarray) -> str:
        return _name_cells(entries, self.is_measured.shape)

    def __str__(self) -> str:
        kind = "cells" if max(self.block) == 1 else f"means of {' x '.join(map(str, self.block))} cells"
        return f"{self.is_measured.sum()} {kind}"


def _name_cells(entries: np.ndarray, shape: Shape) -> str:
    return listed(
        "cell", np.stack(np.unravel_index(entries, shape), axis=1).squeeze(1 if len(shape) == 1 else ())
    )


def in_grid_layout(x: Any, grid: Domain, variables: Variables, name: str) -> Any:
    """An xarray in the grid's own layout, without a raster's one band; anything else as it is."""
    if library(x) != "xarray":
        return x
    x = plain_fields(x, grid, variables, name)
    return x[0] if not variables and x.shape[: -grid.ndim] == (1,) else x


def _shaped(ops: ArrayOps, raster: object, grid: Domain, variables: Variables) -> Array:
    values = as_values(ops, in_grid_layout(raster, grid, variables, "raster"), "raster")
    shape = (len(variables), *grid.shape) if variables else grid.shape
    if tuple(values.shape) != shape:
        hint = "; a variable that it lacks is all NaN" if variables else "; give block= for a coarser one"
        if grid.ndim > 1 and tuple(values.shape) == shape[::-1]:
            hint = ". The grid's first axis comes first: transpose it, and check which way its rows run"
        raise ValueError(f"raster must have shape {shape}, got {tuple(values.shape)}{hint}")
    return values


def _read_errors(given: object, is_measured: np.ndarray, grid: Domain, variables: Variables) -> np.ndarray:
    if getattr(given, "ndim", 0) == 1:
        given = in_variable_order(given, variables, "error_variance")
    errors = checks.host_array(in_grid_layout(given, grid, variables, "error_variance"), "error_variance")
    if variables and errors.shape == (len(variables),):
        errors = along(errors, 0, is_measured.ndim)
    checks.broadcasts(errors.shape, is_measured.shape, "error_variance")
    errors = np.where(is_measured, errors, 0.0)
    if (is_bad := ~(np.isfinite(errors) & (errors >= 0))).any():
        cells = _name_cells(np.flatnonzero(is_bad), errors.shape)
        raise ValueError(f"error_variance must be finite and not negative, unlike {cells}")
    return errors
