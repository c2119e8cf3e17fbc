"""Columns of numbers from a CSV, TSV, GSLIB or Excel file. Nothing is dropped or misread in silence."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._geometry.labels import is_longitude
from . import codes, workbook
from .layout import NoSuchColumns, TableLayout, entries_of, find_layout
from .rows import Reader
from .text import TextLines, lines_of, read_bytes


class Table(NamedTuple):
    #: It has a row for each datum.
    values: np.ndarray
    #: Counted from 1: the line of each row.
    lines: np.ndarray
    #: Messages about the rows that were left out.
    remarks: list[str]


def read_table(
    path: Path,
    columns: Sequence[str],
    *,
    decimal: str | None,
    encoding: str | None,
    drop_missing: bool = False,
    missing: Sequence[float] = (),
    not_missing: Sequence[float] = (),
    coordinates: int = 0,
) -> Table:
    """The first columns may be known as `coordinates`. There, one of `missing` may well be a place."""
    data = read_bytes(path)
    try:
        lines = _lines(data, columns, encoding)
        names = [f"column {name}" if name.isdecimal() else name for name in columns]
        reader = Reader(lines, _layout(lines, columns), names)
        indices, values = reader.numbers(decimal)
        is_missing = _are_missing(values, names, missing, not_missing, coordinates)
        is_kept = ~is_missing.any(axis=1)
        if not (drop_missing or is_kept.all()):
            raise _missing_value(reader, indices, values, is_missing, len(lines))
        if not is_kept.any():
            raise ValueError("it has no row with a value in each of those columns")
        _check_no_totals(lines, indices[-1], values)
        values = values if is_kept.all() else values[is_kept]
        for name, column in zip(names[coordinates:], values.T[coordinates:]):
            codes.refuse_possible_codes(column, name, not_missing)
    except ValueError as error:
        raise (NoSuchColumns if isinstance(error, NoSuchColumns) else ValueError)(
            f"{path}: {error}"
        ) from None
    remarks = [f"{path}: {remark}" for remark in _dropped(indices[~is_kept] + 1)]
    return Table(np.ascontiguousarray(values), indices[is_kept] + 1, remarks)


def column_names(path: Path, encoding: str | None) -> list[str]:
    """The header of a table of numbers; or the columns' numbers, if it has none."""
    data = read_bytes(path)
    try:
        try:
            layout = _layout(lines := _lines(data, ["1", "2"], encoding), ["1", "2"])
        except ValueError:
            layout = _layout(lines := _lines(data, ["1"], encoding), ["1"])
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    above = (entries_of(line, layout.separator) for line in reversed(lines.head(layout.first)))
    header = [name.lstrip("# ") for name in next(filter(None, above), [])]
    if len(header) == layout.width:
        return header
    return [str(k + 1) for k in range(layout.width)]


def _check_no_totals(lines: TextLines, last: int, values: np.ndarray) -> None:
    is_labelled = re.search(r"\b(tota+l|sum|somme|suma|gesamt)", lines[last], re.IGNORECASE)
    if is_labelled and len(values) > 2 and np.allclose(values[-1], np.nansum(values[:-1], axis=0), 1e-3, 0):
        raise ValueError(f"line {last + 1} holds the totals of the rows above it: delete it")


def _lines(data: bytes, columns: Sequence[str], encoding: str | None) -> TextLines:
    if workbook.is_workbook(data):
        return workbook.lines_of(data, columns)
    return lines_of(data, encoding)


def _layout(lines: TextLines, columns: Sequence[str]) -> TableLayout:
    try:
        layout = find_layout(lines, columns)
    except ValueError:
        if 0 in lines.data:
            raise ValueError("it is not text: save the table as CSV") from None
        raise
    if len(set(layout.chosen)) < len(columns):
        raise ValueError(f"the columns {', '.join(columns)} must all differ")
    return layout


def _are_missing(
    values: np.ndarray,
    names: Sequence[str],
    missing: Sequence[float],
    not_missing: Sequence[float],
    coordinates: int,
) -> np.ndarray:
    is_missing = np.isnan(values)
    for k, column in enumerate(values.T):
        is_given = np.isin(column, missing)
        if k < coordinates:
            is_given &= codes.lie_apart(column, column[~(is_given | is_missing[:, k])])
        is_missing[:, k] |= is_given
        is_real = np.isin(column, not_missing) | (is_longitude(names[k]) and abs(column) <= 180)
        is_missing[:, k] |= codes.are_usual_codes(column, is_missing[:, k]) & ~is_real
    return is_missing


def _missing_value(
    reader: Reader, indices: np.ndarray, values: np.ndarray, is_missing: np.ndarray, lines: int
) -> ValueError:
    row, column = np.unravel_index(is_missing.argmax(), is_missing.shape)
    entry = next(reader.rows(range(indices[row], lines))).entries[column]
    others = is_missing.any(axis=1).sum() - 1
    more = f", as on {others} more line(s)" if others else ""
    code = ""
    if not entry.is_missing:
        entry = entry._replace(text=f"{values[row, column]:.10g}")
        code = f" If it is a measurement, give {codes.option('not_missing', values[row, column])}."
    return ValueError(
        f"{entry}, which marks a missing value{more}: fill it in, or leave such rows out with "
        f"--drop-missing or drop_missing=True.{code}"
    )


def _dropped(lines: np.ndarray) -> list[str]:
    listed = ", ".join(map(str, lines[:20])) + ", ..." * (len(lines) > 20)
    return [f"left out {len(lines)} row(s) with a missing value, on line(s) {listed}"] if len(lines) else []
