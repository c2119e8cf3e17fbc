"""Data at points: the arguments of `condition`, checked."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._domains.columns import in_variable_order
from ..._models.base import Variables
from ..._support.arguments import checks
from ..._support.arguments.rows import name_rows, refuse
from ..._support.arrays import Array, Shape, is_traced, like, namespace
from ..._support.arrays.ops import ArrayOps
from .places import Places
from .values import as_values, visible


@dataclass(frozen=True, eq=False)
class PointData:
    """All but the values. An *entry* is one of those, and several variables have one each in a row."""

    #: These have the values' shape.
    is_measured: np.ndarray
    error_variance: np.ndarray
    #: The mean that the user gave at each entry, less what is read there from the prior's.
    mean_offset: np.ndarray
    #: These have a row for each point: where it is in cells, and the drift's functions.
    cells: np.ndarray
    drift: np.ndarray

    @classmethod
    def read(
        cls,
        ops: ArrayOps,
        variables: Variables,
        cells: np.ndarray,
        values: object,
        errors: object,
        mean_offset: np.ndarray,
        drift: np.ndarray,
    ) -> tuple[Self, Array]:
        """The data, and their values."""
        shape = mean_offset.shape
        checked = _shaped(ops, in_variable_order(values, variables, "values"), shape)
        seen = visible(ops, checked) if variables else None
        is_measured = np.ones(shape, bool) if seen is None else ~np.isnan(seen)
        errors = _read_errors(in_variable_order(errors, variables, "error_variance"), is_measured)
        data = cls(is_measured, errors, mean_offset, cells, drift)
        return data, data.read_values(ops, variables, checked)

    def read_values(self, ops: ArrayOps, variables: Variables, values: object) -> Array:
        checked = _shaped(ops, in_variable_order(values, variables, "values"), self.is_measured.shape)
        if (seen := visible(ops, checked)) is not None:
            is_bad = _in_any_column(self.is_measured & ~np.isfinite(seen))
            refuse(is_bad, "values are NaN or infinite in {}: drop or correct them")
            is_new = _in_any_column(~self.is_measured & ~np.isnan(seen))
            refuse(is_new, "values has numbers in {}, which had gaps: condition anew, or put NaN there")
        return checked

    def followed_by(self, other: Self) -> Self:
        return replace(
            self, **{name: np.concatenate([x, getattr(other, name)]) for name, x in vars(self).items()}
        )

    def places(self) -> Places:
        """Of the measured entries, in order."""
        rows, *variable = np.nonzero(self.is_measured)
        return Places.of(self.cells[rows], variable[0] if variable else 0)

    def drift_at_places(self, on_grid: np.ndarray) -> np.ndarray:
        return self.drift[np.nonzero(self.is_measured)[0]]

    def name(self, entries: np.ndarray) -> str:
        return name_rows(np.unique(entries // math.prod(self.is_measured.shape[1:])))

    def __str__(self) -> str:
        return f"{len(self.cells)} points"


def _in_any_column(flags: np.ndarray) -> np.ndarray:
    return np.asarray(flags.any(axis=tuple(range(1, flags.ndim))))


def _shaped(ops: ArrayOps, given: object, shape: Shape) -> Array:
    if isinstance(given, list | tuple) and (traced := next(filter(is_traced, given), None)) is not None:
        given = namespace(traced).stack([x if is_traced(x) else like(x, traced) for x in given])
    values = as_values(ops, given, "values")
    is_alike = values.shape == (*shape, 1) or (shape[0] == 1 and values.shape == shape[1:])
    if tuple(values.shape) != shape and not is_alike and (shape[0] or math.prod(values.shape)):
        layout = "one for each of points"
        if len(shape) > 1:
            layout = (
                "a row for each of points and a column for each variable, with NaN where it was not measured"
            )
        raise ValueError(f"values must have shape {shape}, {layout}; got {tuple(values.shape)}")
    # A view of a PyTorch parameter could not be copied with its module.
    return values if tuple(values.shape) == shape else values.reshape(shape)


def _read_errors(error_variance: object, is_measured: np.ndarray) -> np.ndarray:
    errors, shape = checks.host_array(error_variance, "error_variance"), is_measured.shape
    if len(shape) > 1 and errors.shape == shape[:1] != shape[1:]:
        errors = errors[:, None]
    allowed = [shape] if len(shape) == 1 else [shape, shape[1:], (shape[0], 1)]
    if errors.shape not in ((), *allowed):
        shapes = " or ".join(map(str, allowed))
        raise ValueError(f"error_variance must be a scalar or have shape {shapes}, got {errors.shape}")
    errors = np.where(is_measured, errors, 0.0)
    is_bad = _in_any_column(~(np.isfinite(errors) & (errors >= 0)))
    refuse(is_bad, "error_variance must be finite and not negative, unlike {}")
    return errors
