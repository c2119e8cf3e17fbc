"""Columns of numbers from a CSV, TSV, GSLIB or Excel file. Nothing is dropped or misread in silence."""

import contextlib
import csv
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._domains.columns import is_longitude
from . import codes, workbook
from .layout import Layout, NoSuchColumns, cells_of, find_layout
from .rows import Cell, read_cells, read_numbers
from .text import decode_lines

#: The largest file that is read. The 46,000 data that conditioning takes fill far less.
_MAX_BYTES = 32 * 2**20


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
    """The first `coordinates` columns hold locations, which may well equal one of `missing`."""
    with _naming_errors(path):
        lines, layout = _open(path, columns, encoding)
        if len(set(layout.chosen)) < len(columns):
            raise ValueError(f"the columns {', '.join(columns)} must all differ")
        names = [f"column {name}" if name.isdecimal() else name for name in columns]
        indices, values = read_numbers(lines, layout, names, decimal)
        is_missing = _are_missing(values, names, missing, not_missing, coordinates)
        is_kept = ~is_missing.any(axis=1)
        dropped = indices[~is_kept] + 1
        if dropped.size and not drop_missing:
            row, column = np.argwhere(is_missing)[0]
            cells = next(read_cells(lines, layout, names, range(indices[row], len(lines))))
            raise _missing_value(cells[column], values[row, column], len(dropped))
        if not is_kept.any():
            raise ValueError("it has no row with a value in each of those columns")
        if _holds_totals(lines[indices[-1]], values):
            raise ValueError(f"line {indices[-1] + 1} holds the totals of the rows above it: delete it")
        values = values[is_kept] if dropped.size else values
        for name, data in zip(names[coordinates:], values.T[coordinates:]):
            codes.refuse_possible_codes(data, name, not_missing)
    listed = ", ".join(map(str, dropped[:20])) + ", ..." * (len(dropped) > 20)
    remark = f"{path}: left out {len(dropped)} row(s) with a missing value, on line(s) {listed}"
    return Table(np.ascontiguousarray(values), indices[is_kept] + 1, [remark] if dropped.size else [])


def column_names(path: Path, encoding: str | None) -> list[str]:
    """The header of a table of numbers; or the columns' numbers, if it has none."""
    with _naming_errors(path):
        try:
            lines, layout = _open(path, ["1", "2"], encoding)
        except ValueError:
            lines, layout = _open(path, ["1"], encoding)
    above = (cells_of(line, layout.separator) for line in reversed(lines[: layout.start]))
    header = [name.lstrip("# ") for name in next(filter(None, above), [])]
    return header if len(header) == layout.width else [str(k + 1) for k in range(layout.width)]


@contextlib.contextmanager
def _naming_errors(path: Path) -> Iterator[None]:
    """Start the message of any error with the file's name."""
    try:
        yield
    except OSError as error:
        raise type(error)(f"{path} cannot be read: {error.strerror}") from None
    except csv.Error:
        raise ValueError(f"{path} has a line too long for a row of a table: save it as CSV") from None
    except ValueError as error:
        kind = NoSuchColumns if isinstance(error, NoSuchColumns) else ValueError
        raise kind(f"{path}: {error}") from None


def _open(path: Path, columns: Sequence[str], encoding: str | None) -> tuple[list[str], Layout]:
    with path.open("rb") as file:
        data = file.read(_MAX_BYTES + 1)
    if len(data) > _MAX_BYTES:
        raise ValueError(
            f"it is over the limit of {_MAX_BYTES // 2**20} MiB: keep only the columns that you need"
        )
    if workbook.is_workbook(data):
        return workbook.find_sheet(data, columns)
    lines = decode_lines(data, encoding)
    try:
        return lines, find_layout(lines, columns)
    except ValueError:
        if any("\x00" in line for line in lines):
            raise ValueError("it is not text: save the table as CSV") from None
        raise


def _holds_totals(last_line: str, values: np.ndarray) -> bool:
    if len(values) <= 2 or not re.search(r"\b(tota+l|sum|somme|suma|gesamt)", last_line, re.IGNORECASE):
        return False
    return np.allclose(values[-1], np.nansum(values[:-1], axis=0), rtol=1e-3, atol=0)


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


def _missing_value(cell: Cell, value: float, n_rows: int) -> ValueError:
    more = f", as on {n_rows - 1} more line(s)" if n_rows > 1 else ""
    if_real = ""
    if not np.isnan(value):
        cell = cell._replace(text=f"{value:.10g}")
        if_real = f" If it is a measurement, give {codes.option('not_missing', value)}."
    return ValueError(
        f"{cell}, which marks a missing value{more}: fill it in, or leave such rows out with "
        f"--drop-missing or drop_missing=True.{if_real}"
    )
