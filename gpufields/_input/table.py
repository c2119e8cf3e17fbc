"""Columns of numbers from a CSV, TSV or GSLIB file. Nothing is dropped or misread in silence."""

import csv
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._machine.extras import optional
from .layout import Layout, blanks_as_spaces, find_layout
from .numbers import Cell, are_codes, numbers
from .text import read_lines

#: Cells of the whole table, as pandas holds it.
_MOST_CELLS = 2**25


class Table(NamedTuple):
    #: With a row for each datum.
    values: np.ndarray
    #: Counted from 1: the line of each row, and those that were left out for a missing value.
    lines: np.ndarray
    dropped: list[int]

    def describe_dropped(self) -> str:
        listed = ", ".join(map(str, self.dropped[:20])) + ", ..." * (len(self.dropped) > 20)
        return f"left out {len(self.dropped)} row(s) with a missing value, on line(s) {listed}"


def read_table(
    path: Path, columns: Sequence[str], decimal: str | None, encoding: str | None, drop_missing: bool
) -> Table:
    lines = read_lines(path, encoding)
    try:
        layout = find_layout(lines, columns)
        if len(set(layout.chosen)) < len(columns):
            raise ValueError(f"the columns {', '.join(columns)} must all differ")
        names = [f"column {name}" if name.isdecimal() else name for name in columns]
        cells = [
            Cell(row[k], line, name)
            for line, row in _rows(lines, layout)
            for k, name in zip(layout.chosen, names)
        ]
        return _complete_rows(
            cells, numbers(cells, layout.separator, decimal).reshape(-1, len(columns)), drop_missing
        )
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _rows(lines: list[str], layout: Layout) -> Iterator[tuple[int, list[str]]]:
    """Each with its line's number. Empty rows and comments hold no data."""
    separator, line = layout.separator, layout.first + 1
    body = [blanks_as_spaces(text) if separator == " " else text for text in lines[layout.first :]]
    for raw in _split(body, separator, line):
        own, row = line, [cell.strip() for cell in raw if isinstance(cell, str)]
        long_cells = [cell for cell in raw if isinstance(cell, str) and "\n" in cell]
        line += 1 + sum(cell.count("\n") for cell in long_cells)
        if not any(row) or (row[0].startswith("#") and (row[0] == "#" or not any(row[1:]))):
            continue
        if any(cell.count(separator) >= layout.width - 1 for cell in long_cells):
            raise ValueError(
                f"line {own} opens a quotation that runs over other rows: close it, or delete the quote"
            )
        if len(row) < layout.width or any(row[layout.width :]):
            hint = (
                "; decimal commas need semicolons between the cells"
                if separator == "," and len(row) > layout.width
                else ""
            )
            raise ValueError(
                f"line {own} has {len(row)} cells where others have {layout.width}: correct it{hint}"
            )
        yield own, row


def _split(body: list[str], separator: str, first_line: int) -> list[list[object]]:
    """Cells that a row lacks are not strings."""
    pandas = optional("pandas", "io")
    if not any(body):
        return []
    width = 1 + max(len(text.split()) if separator == " " else text.count(separator) for text in body)
    if width * len(body) > _MOST_CELLS:
        raise ValueError(f"it has over {_MOST_CELLS} cells: keep only the rows and columns that you need")
    try:
        frame = pandas.read_csv(
            io.StringIO("\n".join(body) + "\n"),
            sep=separator,
            names=range(2 * width),  # a row may go on after a cell of several lines
            index_col=False,
            dtype=object,
            engine="python",
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (pandas.errors.ParserError, csv.Error):
        line = next((k for k, text in enumerate(body) if _has_stray_quote(text, separator)), 0)
        raise ValueError(f"line {first_line + line} has a stray quote: close it, or delete it") from None
    return list(frame.to_numpy().tolist())


def _has_stray_quote(line: str, separator: str) -> bool:
    try:
        next(csv.reader([line], delimiter=separator, skipinitialspace=True, strict=True), None)
    except csv.Error:
        return True
    return False


def _complete_rows(cells: list[Cell], values: np.ndarray, drop_missing: bool) -> Table:
    lines = np.array([cell.line for cell in cells[:: values.shape[1]]], int)
    is_missing = np.isnan(values) | np.transpose([are_codes(column) for column in values.T]).reshape(
        values.shape
    )
    is_kept = ~is_missing.any(axis=1)
    if not (drop_missing or is_kept.all()):
        cell = cells[int(is_missing.argmax())]
        more = f", as on {(~is_kept).sum() - 1} more line(s)" if (~is_kept).sum() > 1 else ""
        code = "" if cell.is_missing else " If it is a measurement, change its last digit."
        raise ValueError(
            f"{cell}, which marks a missing value{more}: fill it in, or leave such rows out with "
            f"--drop-missing or drop_missing=True.{code}"
        )
    if not is_kept.any():
        raise ValueError("it has no row with a value in each of those columns")
    return Table(values[is_kept], lines[is_kept], lines[~is_kept].tolist())
