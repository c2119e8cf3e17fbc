"""Converting the lines below a header to numbers."""

import contextlib
import csv
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .layout import OTHER_MARK, Layout, csv_reader, is_number, parse_number

_MISSING_WORDS = re.compile(r"|#?n/a|n\.[ad]\.|na|nd|nan|null|none|--?|[.?*]", re.IGNORECASE)
#: A comment starts with #. So do a spreadsheet's errors, such as #N/A, #REF! and #DIV/0!, which are data.
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/\d]+[!?]$)")


class Table(NamedTuple):
    #: One row per datum, and one column per name.
    values: np.ndarray
    #: The line on which each row starts, counted from 1.
    lines: np.ndarray
    names: Sequence[str]

    def describe(self, index: int, text: str) -> str:
        """The place and the text of the cell with that flat index, for an error message."""
        row, column = divmod(index, len(self.names))
        return f"line {self.lines[row]}: {self.names[column]} is {text!r}"


def read_numbers(
    lines: list[str], layout: Layout, names: Sequence[str], decimal: str | None
) -> tuple[Table, list[str]]:
    """The chosen columns, with NaN for a word such as NA; and the cells' texts, unless all are plain."""
    mark = decimal or ("," if layout.separator == ";" else ".")
    with contextlib.suppress(ValueError):
        values = _plain_numbers(lines[layout.start :], layout, mark)
        return Table(values, np.arange(layout.start, len(lines)) + 1, names), []
    starts, texts = _split_rows(lines, layout)
    table, objections = Table(np.empty((len(starts), len(names))), np.array(starts, int), names), []
    for trial in mark + ("" if decimal else OTHER_MARK[mark]):
        numbers = [math.nan if _MISSING_WORDS.fullmatch(x) else parse_number(x, trial) for x in texts]
        if None not in numbers:
            if not decimal and (text := _ambiguous_number(texts, trial, layout.is_workbook)):
                raise ValueError(
                    f"{table.describe(texts.index(text), text)}, where the mark could be decimal or for "
                    "thousands: say which is decimal, with --decimal or decimal="
                )
            table.values.flat[:] = np.array(numbers)
            return table, texts
        text = texts[index := numbers.index(None)]
        objections.append(cell := table.describe(index, text))
        if text[0] in "<>\u2264\u2265":
            raise ValueError(f"{cell}, a limit rather than a value: put a number there, or delete the row")
        if not is_number(text):
            encoding = "" if text.isascii() else ", or name the file's encoding"
            raise ValueError(f"{cell}, which is not a number: correct it, or delete the row{encoding}")
    if decimal:
        raise ValueError(f"{cell}, which is not a number with the decimal mark {decimal!r}: correct it")
    raise ValueError(f"{', but on '.join(sorted(objections))}: use one decimal mark throughout")


def _plain_numbers(lines: list[str], layout: Layout, mark: str) -> np.ndarray:
    """The fast path: NumPy's parser. Raises `ValueError` unless every line is a full row of plain numbers."""
    text = "".join(lines)
    if not layout.is_workbook and text.strip() and '"' not in text and "#" not in text:
        if mark == ",":  # with the marks exchanged, a point is an error
            lines = "\n".join(lines).translate(str.maketrans(".,", ",.")).split("\n")
        dtype = [(str(k), float if k in layout.chosen else "U1") for k in range(layout.width)]
        rows = np.loadtxt(lines, dtype, comments=None, delimiter=layout.separator.strip(" ") or None, ndmin=1)
        values = np.array([rows[str(k)] for k in layout.chosen]).T
        if len(values) == len(lines) and np.isfinite(values).all():
            return values
    raise ValueError("some line needs a closer look")


def _split_rows(lines: list[str], layout: Layout) -> tuple[list[int], list[str]]:
    """The line on which each row starts, and all rows' chosen cells. Empty rows and comments are skipped."""
    reader, starts, texts = csv_reader(lines[layout.start :], layout.separator, strict=True), [], []
    while (line := layout.start + reader.line_num + 1) <= len(lines):
        try:
            row = list(map(str.strip, next(reader)))
        except csv.Error:
            raise ValueError(f"line {line} has a stray quote: close it, or delete it") from None
        if not any(row) or (_COMMENT.match(row[0]) and (row[0] == "#" or not any(row[1:]))):
            continue
        if any("\n" in text and text.count(layout.separator) >= layout.width - 1 for text in row):
            raise ValueError(f"line {line} opens a quotation that runs over other rows: close or delete it")
        if len(row) < layout.width or any(row[layout.width :]):
            may_be_decimal = layout.separator == "," and len(row) > layout.width
            hint = "; decimal commas need semicolons between the cells" if may_be_decimal else ""
            raise ValueError(
                f"line {line} has {len(row)} cells where others have {layout.width}: correct it{hint}"
            )
        starts.append(line)
        texts += [row[k] for k in layout.chosen]
    return starts, texts


def _ambiguous_number(texts: list[str], mark: str, is_workbook: bool) -> str | None:
    """A number such as 1.234 that was read with thousands, although no cell such as 1.234,5 shows them.

    A workbook has no separator to suggest the decimal mark, so there the decimal reading needs evidence too.
    """
    other = OTHER_MARK[mark]
    suspects = [text for text in texts if other in text and is_number(text)]
    if is_workbook and not suspects:
        suspects = [text for text in texts if mark in text and is_number(text)]
    return suspects[0] if suspects and all(parse_number(x, other) is not None for x in suspects) else None
