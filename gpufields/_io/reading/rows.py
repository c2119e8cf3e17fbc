"""Converting the lines below a header to numbers.

pandas converts the complete rows of plain numbers. The lines that it leaves are read cell by cell, which
allows for comments, missing values and marks for thousands, and finds the cause of an error.
"""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._support.machine.extras import optional
from .layout import Layout, csv_reader
from .numbers import OTHER_MARK, is_number, parse_number

#: The lines that pandas reads at once. One odd cell leaves only its own block to be read cell by cell.
_BLOCK_LINES = 2**15
_MISSING_WORDS = {
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "nan",
    "null",
    "none",
    "nd",
    "n.d.",
    "-",
    "--",
    ".",
    "?",
    "*",
}
#: A comment starts with #. So do a spreadsheet's errors, such as #N/A, #REF! and #DIV/0!, which are data.
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/\d]+[!?]$)")


class Cell(NamedTuple):
    text: str
    #: The number of the line on which its row starts, from 1.
    line: int
    column: str

    def __str__(self) -> str:
        return f"line {self.line}: {self.column} is {self.text!r}"


class _WrongMark(ValueError):
    """A cell is a number only with the other decimal mark. The message describes the cell."""


def read_numbers(
    lines: list[str], layout: Layout, names: Sequence[str], decimal: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The index of each row's line, and its values, with NaN for a word such as NA."""
    usual = "," if layout.separator == ";" else "."
    objections = []
    for mark in [decimal] if decimal else [usual, OTHER_MARK[usual]]:
        try:
            return _read_with_mark(lines, layout, names, mark, is_stated=bool(decimal))
        except _WrongMark as error:
            objections.append(str(error))
    if decimal:
        raise ValueError(
            f"{objections[0]}, which is not a number with the decimal mark {decimal!r}: correct it"
        )
    raise ValueError(f"{', but on '.join(sorted(objections))}: use one decimal mark throughout")


def _read_with_mark(
    lines: list[str], layout: Layout, names: Sequence[str], mark: str, is_stated: bool
) -> tuple[np.ndarray, np.ndarray]:
    values = np.full((len(lines), len(names)), np.nan, order="F")
    for start in range(layout.start, len(lines), _BLOCK_LINES):
        block = slice(start, start + _BLOCK_LINES)
        try:
            values[block] = _plain_numbers(lines[block], layout, mark)
        except ValueError:  # some cell is not a plain number, or some row is too long
            continue
        except csv.Error:  # a quotation spans lines, so the later blocks may start inside one
            break
    is_row = np.isfinite(values).all(axis=1)
    unread = layout.start + np.flatnonzero(~is_row[layout.start :])
    grouped = []
    for cells in read_cells(lines, layout, names, unread.tolist()):
        index = cells[0].line - 1
        values[index], is_row[index] = [_value(cell, mark) for cell in cells], True
        grouped += [cell for cell in cells if OTHER_MARK[mark] in cell.text and is_number(cell.text)]
    if not is_stated:
        _refuse_ambiguous_thousands(grouped, mark)
    # Each column stays contiguous, which speeds up the search for missing-value codes.
    return np.flatnonzero(is_row), values.T.compress(is_row, axis=1).T


def _plain_numbers(lines: list[str], layout: Layout, mark: str) -> np.ndarray:
    """The chosen columns as pandas reads them, with NaN on each line that needs a closer look."""
    pandas, separator = optional("pandas", "io"), layout.separator
    # pandas takes the width from the first row, so a row of zeros goes first. It pads short rows with
    # empty cells, so an extra cell "0" marks the true end of each row.
    width = max(layout.width, len(next(csv_reader(lines, separator))))
    text = f"{separator}0\n".join([separator.join("0" * width), *lines, ""])
    if '"' in text and sum(1 for _ in csv_reader(lines, separator, strict=True)) < len(lines):
        raise csv.Error("a quoted cell spans lines")
    missing_words = [*_MISSING_WORDS, *map(str.upper, _MISSING_WORDS), "NaN"]
    rounds_correctly = tuple(map(int, pandas.__version__.split(".")[:2])) >= (3, 1)
    frame = pandas.read_csv(
        io.BytesIO(text.replace("\x00", "?").encode()),  # pandas would end a cell at NUL
        sep=r"\s+" if separator == " " else separator,
        header=None,
        dtype=dict.fromkeys(layout.chosen, float),
        decimal=mark,
        skipinitialspace=True,
        skip_blank_lines=False,
        keep_default_na=False,
        na_values={k: missing_words if k in layout.chosen else [""] for k in range(width + 1)},
        low_memory=False,
        **{} if rounds_correctly else {"float_precision": "round_trip"},
    )
    # A row has the right width if its end mark is all that lies beyond the table's columns.
    is_plain = frame.notna().to_numpy()[1:, layout.width :].sum(axis=1) == 1
    if "#" in text:
        is_plain &= ["#" not in line for line in lines]
    return np.where(is_plain[:, None], frame[layout.chosen].to_numpy()[1:], np.nan)


def read_cells(
    lines: list[str], layout: Layout, names: Sequence[str], indices: Sequence[int]
) -> Iterator[list[Cell]]:
    """The chosen cells of each row on those lines. Empty rows and comments are skipped."""
    reader = csv_reader((lines[index] for index in indices), layout.separator, strict=True)
    while reader.line_num < len(indices):
        line = indices[reader.line_num] + 1
        try:
            row = next(reader)
        except csv.Error:
            raise ValueError(f"line {line} has a stray quote: close it, or delete it") from None
        texts = [text.strip() for text in row]
        is_comment = any(texts) and _COMMENT.match(texts[0]) and (texts[0] == "#" or not any(texts[1:]))
        if is_comment or not any(texts):
            continue
        if any("\n" in text and text.count(layout.separator) >= layout.width - 1 for text in row):
            raise ValueError(
                f"line {line} opens a quotation that runs over other rows: close it, or delete it"
            )
        if len(texts) < layout.width or any(texts[layout.width :]):
            may_be_decimal = layout.separator == "," and len(texts) > layout.width
            hint = "; decimal commas need semicolons between the cells" if may_be_decimal else ""
            raise ValueError(
                f"line {line} has {len(texts)} cells where others have {layout.width}: correct it{hint}"
            )
        yield [Cell(texts[k], line, name) for k, name in zip(layout.chosen, names)]


def _value(cell: Cell, mark: str) -> float:
    if (value := parse_number(cell.text, mark)) is not None:
        return value
    if cell.text.casefold() in _MISSING_WORDS:
        return np.nan
    if is_number(cell.text):
        raise _WrongMark(cell)
    if cell.text[0] in "<>\u2264\u2265":
        raise ValueError(f"{cell}, a limit rather than a value: put a number in its place, or delete the row")
    encoding = "" if cell.text.isascii() else ", or name the file's encoding"
    raise ValueError(f"{cell}, which is not a number: correct it, or delete the row{encoding}")


def _refuse_ambiguous_thousands(grouped: list[Cell], mark: str) -> None:
    """The point in 1.234 marks thousands only if a cell such as 1.234,5 or 1.234.567 shows so."""
    other = OTHER_MARK[mark]
    doubtful = next((cell for cell in grouped if parse_number(cell.text, other) is not None), None)
    if doubtful and not any(mark in cell.text or cell.text.count(other) > 1 for cell in grouped):
        raise ValueError(
            f"{doubtful}, where the mark could be decimal or for thousands: say which is decimal, with "
            "--decimal or decimal="
        )
