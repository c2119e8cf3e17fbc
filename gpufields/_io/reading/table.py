"""Reads columns of numbers from a CSV, TSV, GSLIB or Excel file.

Anything missing or ambiguous raises an error that names the line, and dropped rows are listed in a warning.
"""

import contextlib
import csv
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._support.arguments.types import PathLike
from .cells import read_cells, read_numbers
from .codes import MissingCodes
from .layout import cells_of
from .lines import read_lines


class Table(NamedTuple):
    """The requested columns of a file, and the line that each row came from."""

    #: An array of shape `(rows, columns)`.
    values: np.ndarray
    #: The line on which each row starts, counted from 1.
    lines: np.ndarray


def read_table(
    path: PathLike,
    columns: Sequence[str],
    decimal: str | None,
    encoding: str | None,
    codes: MissingCodes,
    n_coordinates: int = 0,
) -> Table:
    """Read the columns, which are given by name or by number from 1. `io.read_table` describes the options.

    The first `n_coordinates` columns hold locations. A valid location may equal a missing-value code, so
    those columns are checked less strictly.
    """
    with _errors_with_path(path):
        lines, layout = read_lines(path, columns, encoding)
        if len(set(layout.chosen)) < len(columns):
            raise ValueError(f"the columns {', '.join(columns)} must all differ")
        names = [f"column {name}" if name.isdecimal() else name for name in columns]
        indices, values = read_numbers(lines, layout, names, decimal)
        is_missing = codes.in_table(values, names, n_coordinates)
        is_kept = ~is_missing.any(axis=1)
        dropped = indices[~is_kept] + 1
        if dropped.size and not codes.drop_missing:
            row, column = np.argwhere(is_missing)[0]
            value, cells = values[row, column], read_cells(lines, layout, range(indices[row], len(lines)))
            text = next(text for _, k, text in cells if k == column) if np.isnan(value) else f"{value:.10g}"
            more = f", as on {len(dropped) - 1} more line(s)" if len(dropped) > 1 else ""
            remedy = "" if np.isnan(value) else f" If it is a measurement, give not_missing=[{text}]."
            raise ValueError(
                f"line {dropped[0]}: {names[column]} is {text!r}, which marks a missing value{more}: fill it "
                f"in, or leave such rows out with drop_missing=True.{remedy}"
            )
        if not is_kept.any():
            raise ValueError("the table has no row with a value in each of those columns")
        if _is_totals_row(lines[indices[-1]], values):
            raise ValueError(f"line {indices[-1] + 1} holds the totals of the rows above it: delete it")
        values = values[is_kept] if dropped.size else values
        for name, column in zip(names[n_coordinates:], values.T[n_coordinates:]):
            codes.check_suspected_codes(column, name)
    if dropped.size:
        listed = ", ".join(map(str, dropped[:20])) + ", ..." * (len(dropped) > 20)
        message = f"{path}: left out {len(dropped)} row(s) with a missing value, on line(s) {listed}"
        warnings.warn(message, stacklevel=3)
    return Table(np.ascontiguousarray(values), indices[is_kept] + 1)


def column_names(path: PathLike, encoding: str | None) -> list[str]:
    """The column names in a table's header, or "1", "2", ... if it has no header."""
    with _errors_with_path(path):
        try:
            lines, layout = read_lines(path, ["1", "2"], encoding)
        except ValueError:
            lines, layout = read_lines(path, ["1"], encoding)
    above = (cells_of(line, layout.separator) for line in reversed(lines[: layout.start]))
    header = [name.lstrip("# ") for name in next(filter(None, above), [])]
    return header if len(header) == layout.width else [str(k + 1) for k in range(layout.width)]


@contextlib.contextmanager
def _errors_with_path(path: PathLike) -> Iterator[None]:
    """Start the message of any error with the file's name."""
    try:
        yield
    except OSError as error:
        raise type(error)(f"{path} cannot be read: {error.strerror}") from None
    except csv.Error:
        raise ValueError(f"{path} has a line too long for a row of a table: save it as CSV") from None
    except ValueError as error:
        error.args = (f"{path}: {error}",)
        raise


def _is_totals_row(last_line: str, values: np.ndarray) -> bool:
    """Whether the last line has a word such as "total", and its values are the sums of the rows above."""
    if len(values) <= 2 or not re.search(r"\b(tota+l|sum|somme|suma|gesamt)", last_line, re.IGNORECASE):
        return False
    return np.allclose(values[-1], np.nansum(values[:-1], axis=0), rtol=1e-3, atol=0)
