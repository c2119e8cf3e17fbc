"""Helpers for xarray and Dask arrays: decoding missing and packed values, and elementwise functions.

Files that follow the CF conventions mark missing values with a fill value or a valid range, and may pack
values as `stored * scale_factor + add_offset`. Results keep an xarray's labels and a Dask array's laziness.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ..machine.extras import optional
from .libraries import as_real_array, device_scope, is_traced, library, to_numpy
from .protocol import Array

#: The attributes that give the fill value, which marks missing entries.
_FILL_KEYS = ("_FillValue", "missing_value", "nodata")
#: The attributes that say how to unpack stored values.
_PACKING_KEYS = ("scale_factor", "add_offset")
#: The attributes that give the valid range. Values outside it are missing.
_RANGE_KEYS = ("valid_range", "valid_min", "valid_max")
#: All the attributes that describe stored values, and are wrong for decoded or transformed ones.
_STORAGE_KEYS = _FILL_KEYS + _PACKING_KEYS + _RANGE_KEYS
#: An `xarray.DataArray`, or any array where a function's docstring says so. It is `Any`, as xarray is
#: optional.
Labelled: TypeAlias = Any


def decoded(labelled: Labelled) -> Labelled:
    """Replace fill values with NaN and unpack the rest, as xarray does on opening a file.

    Values outside the file's valid range become NaN too, which xarray does not do.
    """
    attributes, values = labelled.attrs, _within_valid_range(labelled)
    codes = [code for key in _FILL_KEYS for code in np.ravel(attributes.get(key, []))]
    if codes := [code for code in codes if isinstance(code, np.number) and not np.isnan(code)]:
        values = values.where(~values.isin(np.array(codes).astype(values.dtype)))
    if (packing := (attributes.get("scale_factor", 1), attributes.get("add_offset", 0))) != (1, 0):
        values = values * float(packing[0]) + float(packing[1])
    if values is labelled:
        return labelled
    values.attrs = {key: value for key, value in attributes.items() if key not in _STORAGE_KEYS}
    return values


def as_stored(labelled: Labelled) -> tuple[Labelled, float, float]:
    """Undo xarray's unpacking. Return the values as the file stored them, the scale and the offset."""
    encoding = labelled.encoding
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    if (scale, offset) == (1, 0):
        return labelled, scale, offset
    stored = (labelled.astype(float) - offset) / scale
    return stored.round() if np.dtype(encoding.get("dtype")).kind in "iu" else stored, scale, offset


def _within_valid_range(labelled: Labelled) -> Labelled:
    """Replace values outside the valid range with NaN, if the array comes straight from a file.

    Such an array has a dtype in its `encoding`. Arithmetic drops the encoding, but keeps a range that no
    longer applies.
    """
    attributes, encoding = labelled.attrs, labelled.encoding
    if "dtype" not in encoding or not attributes.keys() & _RANGE_KEYS:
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
    """The decoded array inside an `xarray.DataArray`, which may be lazy or on a device; or else `x`."""
    return decoded(x).data if library(x) == "xarray" and hasattr(x, "data") else x


def relabelled(result: Array, fields: Labelled, step: str) -> Labelled:
    """Give `result` the labels of `fields`, if any, and append `step` to the attribute `transforms`."""
    if library(fields) != "xarray":
        return result
    labelled = fields.copy(deep=False, data=result)
    steps = [fields.attrs["transforms"], step] if "transforms" in fields.attrs else [step]
    # The file's fill value, dtype and packing do not suit the new values.
    kept = {key: value for key, value in fields.attrs.items() if key not in _STORAGE_KEYS}
    labelled.attrs, labelled.encoding = kept | {"transforms": "; ".join(steps)}, {}
    return labelled


def pointwise(step: str, function: Callable[..., Array], fields: Labelled, *others: Array) -> Labelled:
    """Apply the elementwise `function(fields, *others)` on the fields' device, keeping labels and laziness.

    `others` broadcast to `fields`. `step` describes the function, for the attribute `transforms`.
    """
    values = as_real_array(unlabelled(fields), "fields")
    if library(values) == "dask":
        return relabelled(_lazily(function, values, others), fields, step)
    with device_scope(values):
        return relabelled(function(values, *others), fields, step)


def _lazily(function: Callable[..., Array], fields: Labelled, others: tuple[Array, ...]) -> Labelled:
    """Map `function` over the chunks of a Dask array, with `others` broadcast and chunked to match."""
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
