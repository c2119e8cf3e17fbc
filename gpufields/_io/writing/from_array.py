"""The content of a file, from an array of the user's."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._domains.base import Domain
from ..._domains.grid import batch_shape
from ..._domains.labels import Axis
from ..._support.arrays import LibraryArray, Shape, library, to_numpy
from ..._support.arrays.labelled import Labelled
from .content import Content, layer_names
from .xarray import to_xarray


def content_of(
    data: Any,
    grid: Domain,
    name: str,
    attributes: dict[str, Any],
    variables: tuple[Hashable, ...],
    batch: Axis | None,
    start: int,
) -> Content:
    if library(data) != "dask":
        data = np.ma.filled(data.astype(float), np.nan) if np.ma.isMaskedArray(data) else to_numpy(data)
    if data.dtype.kind not in "biuf":
        raise TypeError(f"fields must hold real numbers, got dtype {data.dtype}")
    stored = {"bool": "uint8", "float16": "float32"}.get(data.dtype.name, data.dtype.name)
    leading = batch_shape(data, grid)
    if variables and leading[-1:] != (len(variables),):
        raise ValueError(
            f"fields must have an axis before the grid's with one entry for each of the names "
            f"{list(variables)}, got shape {data.shape}"
        )
    counts = leading[: len(leading) - bool(variables)]
    if len(counts) > 1:
        raise ValueError(f"fields may have one axis that counts them, got shape {data.shape}: reshape them")

    batch = batch if counts else None  # a list of names has taken that axis

    def label(values: np.ndarray) -> Labelled:
        names = [str(each) for each in variables] or None
        labelled = to_xarray(values, grid, name=name, variables=names, start=start).assign_attrs(attributes)
        return (
            labelled.rename(sample=batch.name).assign_coords({batch.name: tuple(batch)})
            if batch
            else labelled
        )

    return Content(
        shape=data.shape,
        dtype=np.dtype(stored),
        grid=grid,
        read=lambda index: np.asarray(data[index], stored),
        label=label,
        attributes=attributes | ({"start": start} if start else {}),
        layers=partial(layer_names, name, _field_labels(batch, counts, start), variables),
        has_count=bool(counts),
    )


def without_labels(fields: Any, ndim: int) -> tuple[LibraryArray, Axis | None, tuple[str | int, ...]]:
    """The values, the labels that count the fields, and the variables. The grid's axes must be last."""
    variables = tuple(fields["variable"].values.tolist()) if "variable" in fields.dims else ()
    others = [dim for dim in fields.dims[:-ndim] if dim != "variable"]
    batch = None
    if len(others) == 1 and others[0] in fields.coords:
        batch = Axis(others[0], fields[others[0]].values, portable(fields[others[0]].attrs))
    return fields.transpose(*others, ...).data, batch, variables


def portable(attributes: dict[str, Any]) -> dict[str, Any]:
    """Those that every format can hold, and that do not describe the old file."""
    kept = {
        key: value for key, value in attributes.items() if key not in ("grid_mapping", "coordinates", "_CRS")
    }
    plain = {
        key: value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        for key, value in kept.items()
    }
    return {
        key: value if type(value) in (str, int, float, list) else str(value) for key, value in plain.items()
    }


def _field_labels(batch: Axis | None, counts: Shape, start: int) -> Sequence[Hashable] | None:
    """A number by itself would be taken for the index of a sample, so it follows its dimension's name."""
    if batch is None:
        return range(start, start + counts[0]) if counts else None
    if batch.coordinates.dtype.kind == "M":
        return list(np.datetime_as_string(batch.coordinates, "auto"))
    needs_name = batch.name not in ("sample", "band") and batch.coordinates.dtype.kind in "iuf"
    return [f"{batch.name}_{label!s}" if needs_name else str(label) for label in batch.coordinates]
