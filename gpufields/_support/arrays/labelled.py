"""Work point by point on xarray and Dask arrays, keeping their labels and their laziness."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ..machine.extras import optional
from .libraries import as_real_array, device_scope, is_traced, library, to_numpy
from .protocol import Array

#: The attributes that name a code for "no value", and those of packed values.
_CODES, _PACKING = ("_FillValue", "missing_value", "nodata"), ("scale_factor", "add_offset")
#: The attributes outside whose limits a value is missing.
_RANGES = ("valid_range", "valid_min", "valid_max")


#: An `xarray.DataArray`, or where the function says so, any array. xarray is imported only if it is used.
Labelled: TypeAlias = Any


def decoded(labelled: Labelled) -> Labelled:
    """Unpack it, and put NaN for the codes that its attributes name, as xarray does on opening a file.

    Values outside a file's valid range become NaN too, which xarray leaves undone.
    """
    attributes, values = labelled.attrs, _within_valid_range(labelled)
    codes = [code for key in _CODES for code in np.ravel(attributes.get(key, []))]
    if codes := [code for code in codes if isinstance(code, np.number) and not np.isnan(code)]:
        values = values.where(~values.isin(np.array(codes).astype(values.dtype)))
    if (packing := (attributes.get("scale_factor", 1), attributes.get("add_offset", 0))) != (1, 0):
        values = values * float(packing[0]) + float(packing[1])
    if values is labelled:
        return labelled
    values.attrs = {key: value for key, value in attributes.items() if key not in _CODES + _PACKING + _RANGES}
    return values


def as_stored(labelled: Labelled) -> tuple[Labelled, float, float]:
    """The numbers in the file that xarray unpacked an array from, with their scale and offset."""
    encoding = labelled.encoding
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    if (scale, offset) == (1, 0):
        return labelled, scale, offset
    stored = (labelled.astype(float) - offset) / scale
    return stored.round() if np.dtype(encoding.get("dtype")).kind in "iu" else stored, scale, offset


def _within_valid_range(labelled: Labelled) -> Labelled:
    """Mask only an array straight from a file. Arithmetic keeps the attributes, but drops the encoding."""
    attributes, encoding = labelled.attrs, labelled.encoding
    if "dtype" not in encoding or not attributes.keys() & _RANGES:
        return labelled
    limits = attributes.get("valid_range", [attributes.get("valid_min"), attributes.get("valid_max")])
    low, high = np.ravel(limits)
    is_packed = np.dtype(encoding["dtype"]).kind in "iu"
    # CF gives the limits as stored, but some archives give those of packed integers unpacked, as floats.
    are_unpacked = is_packed and any(isinstance(limit, float | np.floating) for limit in (low, high))
    values = labelled if are_unpacked else as_stored(labelled)[0]
    if low is not None and high is not None and high < low and is_packed:  # unsigned, but saved as signed
        high = int(high) + 256 ** np.dtype(encoding["dtype"]).itemsize
    return labelled.where(
        (values >= (-np.inf if low is None else low)) & (values <= (np.inf if high is None else high))
    )


def unlabelled(x: Labelled) -> Any:
    """The array inside an `xarray.DataArray`, which may be lazy or on a device."""
    return decoded(x).data if library(x) == "xarray" and hasattr(x, "data") else x


def relabelled(result: Array, fields: Labelled, step: str) -> Labelled:
    """`result` with the labels of `fields`, if any. The attribute `transforms` lists each step taken."""
    if library(fields) != "xarray":
        return result
    labelled = fields.copy(deep=False, data=result)
    steps = [fields.attrs["transforms"], step] if "transforms" in fields.attrs else [step]
    # A file's codes, dtype and scaling suited the old values.
    kept = {key: value for key, value in fields.attrs.items() if key not in _CODES + _PACKING + _RANGES}
    labelled.attrs, labelled.encoding = kept | {"transforms": "; ".join(steps)}, {}
    return labelled


def pointwise(step: str, function: Callable[..., Array], fields: Labelled, *others: Array) -> Labelled:
    """`function` of real fields, and of `others` that broadcast to them, on the fields' device."""
    values = as_real_array(unlabelled(fields), "fields")
    if library(values) == "dask":
        return relabelled(_lazily(function, values, others), fields, step)
    with device_scope(values):
        return relabelled(function(values, *others), fields, step)


def _lazily(function: Callable[..., Array], fields: Labelled, others: tuple[Array, ...]) -> Labelled:
    dask_array = optional("dask.array", "dask")
    blocks = [fields]
    for other in others:
        if is_traced(other):
            raise TypeError("a Dask array cannot carry a gradient or a traced value: give concrete arrays")
        other = dask_array.asarray(other if library(other) == "dask" else to_numpy(other))
        blocks.append(dask_array.broadcast_to(other, fields.shape).rechunk(fields.chunks))
    # A call on empty arrays gives the dtype, and finds a bad argument now rather than in a task.
    meta = function(*(dask_array.utils.meta_from_array(x) for x in blocks))
    return dask_array.map_blocks(function, *blocks, meta=meta)
