"""Checking the `mean` argument of a sampler, and adding it to the field map `ξ ↦ mean + A ξ`.

A mean is *traced* if JAX or autograd is following it, and *live* if it is a PyTorch parameter, which is read
again at each draw.
"""

import math
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np

from .._backends.maps import FieldMap
from .._domains.base import Domain
from .._domains.columns import in_variable_order
from .._domains.labels import plain_fields
from .._models.base import Variables
from .._support.arguments import checks
from .._support.arrays import (
    Array,
    LibraryArray,
    Precision,
    along,
    as_real_array,
    device_scope,
    fingerprint,
    is_abstract,
    is_traced,
    library,
    namespace,
    to_numpy,
)
from .._support.arrays.ops import ArrayOps
from .._support.arrays.parameters import is_live

#: The variance of the fields: one number, one per variable, or `None` if it is not known.
Variance: TypeAlias = float | tuple[float, ...] | None
#: The largest allowed spacing of floating-point numbers near the mean, in standard deviations of the field.
#: Rounding then adds less than 1e-5 of the variance.
_MAX_RELATIVE_SPACING = 0.01


@dataclass(frozen=True, eq=False)
class Mean:
    """A checked `mean` argument."""

    #: The mean as a float or an array. `None` means that the field map holds the only copy.
    given: LibraryArray | None

    @classmethod
    def checked(
        cls, mean: object, grid: Domain, variables: Variables | None, ops: ArrayOps, dtype: Precision
    ) -> Self:
        if type(mean) is float:  # the usual case skips the slower checks below
            check_finite(abs(mean), dtype)
            return cls(mean)
        if library(mean) == "xarray":
            mean = plain_fields(mean, grid, variables, "mean")
            # Drop leading axes of length 1, such as the band axis of a raster.
            mean = mean.reshape(mean.shape[mean.shape[: -grid.ndim].count(1) :])
        values = as_real_array(in_variable_order(mean, variables, "mean"), "mean")
        if is_traced(values):
            ops.require_tracing("the mean", values)
        elif is_live(values) and not ops.follows(values):  # a PyTorch parameter that needs no gradient
            values = to_numpy(values)
        if not is_abstract(values):
            _check_values(ops.detached(values) if is_traced(values) else values, ops, dtype)
        return cls(values if values.shape or is_traced(values) or is_live(values) else float(values))

    def kept(self) -> Self:
        """The form that a sampler stores. A plain array is dropped, as the caller might later change it."""
        return self if is_live(self.given) or isinstance(self.given, float) else replace(self, given=None)

    def put_in(self, field_map: FieldMap, grid: Domain, ops: ArrayOps) -> FieldMap:
        """Return the field map with this mean, as a scalar or broadcast to the full shape of a field."""
        assert self.given is not None
        dtype, variables = field_map.dtype, field_map.variables
        if not np.ndim(self.given):
            number = self.given if isinstance(self.given, float) else ops.asarray(self.given, dtype)
            return replace(field_map, mean=ops.scalar(number, dtype))
        values, shape = ops.asarray(self.given, dtype), (*variables, *grid.shape)
        if tuple(values.shape) == variables:
            if variables == shape[-1:] != (1,):
                raise ValueError(
                    f"a mean of shape {variables} could be for the variables or for the grid's last axis: "
                    f"give it all {len(shape)} axes, with size 1 where it is constant"
                )
            values = along(values, 0, len(shape))
        checks.broadcasts(values.shape, shape, "mean")
        trend = ops.xp.reshape(values + ops.zeros(shape, dtype), field_map.shape)  # a copy, at full size
        ops.settle()
        return replace(field_map, mean=trend)

    def check_resolution(self, field_map: FieldMap, variance: Variance, ops: ArrayOps) -> None:
        """Raise if adding the mean would round away the fields. `field_map` is the result of `put_in`."""
        if isinstance(self.given, float):
            check_resolution(self.given, variance, field_map.dtype, "mean")
        elif not is_abstract(mean := ops.detached(field_map.mean)):
            rows = ops.xp.reshape(mean, (math.prod(field_map.variables) if np.ndim(mean) else 1, -1))
            largest = to_numpy(ops.xp.max(ops.xp.abs(rows), axis=1))
            check_resolution(largest, variance, field_map.dtype, "mean")

    def as_argument(self, field_map: FieldMap, grid: Domain) -> float | LibraryArray:
        """A `mean` argument that would reproduce this mean in a new sampler."""
        if self.given is not None:
            return self.given
        held = field_map.mean
        return namespace(held).reshape(held, (*field_map.variables, *grid.shape)) if np.ndim(held) else held

    def described(self, field_map: FieldMap) -> float | list[float] | str:
        """The mean for a file's attributes: a number, one per variable, or else a hash of the array."""
        if isinstance(self.given, float):
            return self.given
        if field_map.variables and np.ndim(field_map.mean):
            rows = to_numpy(field_map.mean).reshape(*field_map.variables, -1)
            if (rows == rows[:, :1]).all():  # a constant per variable
                return list(map(float, rows[:, 0]))
        return f"an array, not recorded here ({fingerprint(field_map.mean)})"


def check_resolution(offset: float | np.ndarray, variance: Variance, dtype: Precision, name: str) -> None:
    """Raise if floats near `offset` are too coarse for fields of that variance. Both may be per variable."""
    for size, own_variance in np.broadcast(np.abs(offset), 0.0 if variance is None else variance):
        spacing, deviation = np.spacing(np.dtype(dtype).type(size)), math.sqrt(own_variance)
        if size and 0 < _MAX_RELATIVE_SPACING * deviation < spacing:
            raise ValueError(
                f"{name} reaches {size:.6g}, where {dtype} numbers are {spacing:.3g} apart, which would "
                f"round fields with a standard deviation of {deviation:.3g}: "
                + ("use dtype='float64', or " if dtype == "float32" else "")
                + "draw without that offset and add it afterwards"
            )


def picklable(mean: float | LibraryArray | None) -> float | LibraryArray | None:
    """The mean in a form that can be pickled.

    A PyTorch parameter is kept as it is, so that a copied module's sampler reads the copied parameter.
    """
    if mean is None or isinstance(mean, float) or (is_live(mean) and mean.is_leaf):
        return mean
    if is_traced(mean):
        raise TypeError(
            "mean was computed from a parameter, which a copy of this sampler could not follow: pass the "
            "parameter itself, or detach() it"
        )
    return to_numpy(mean)


def _check_values(values: Array, ops: ArrayOps, dtype: Precision) -> None:
    if np.ma.is_masked(values) or not math.prod(values.shape):
        raise ValueError("mean must have a value at every grid point")
    xp = namespace(values)
    with ops.eager(), device_scope(values):
        check_finite(float(xp.max(xp.abs(values))), dtype)


def check_finite(largest: float, dtype: Precision) -> None:
    if not largest <= float(np.finfo(dtype).max):
        raise ValueError(f"mean must be finite in {dtype}, but it reaches {largest}")
