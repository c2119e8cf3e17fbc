"""Conversion of the text rows of a table to numbers.

Rows of plain numbers are parsed by pandas, which is fast. The remaining lines are parsed cell by cell, which
handles comments, missing values and thousands separators, and gives errors that name the line. A "mark" is
the decimal mark, "." or ",". A `Layout` says where the rows start and which columns were requested.
"""

import contextlib
import csv
import io
import re
from collections.abc import Iterator, Sequence

import numpy as np

from ..._support.machine.extras import optional
from .layout import OTHER_MARK, Layout, csv_reader, is_number, parse_number

#: The number of lines per call of pandas. A cell that pandas rejects sends only its block to the slow parser.
_BLOCK_LINES = 2**15
#: Cell texts, in lower case, that mean a missing value.
_MISSING_WORDS = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "nd", "n.d.", "--", *"-.?*"}
#: Matches a cell that starts a comment with #, but not a spreadsheet error such as #N/A, #REF! or #DIV/0!.
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/\d]+[!?]$)")


def read_numbers(
    lines: list[str], layout: Layout, names: Sequence[str], decimal: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """Parse the requested columns. Return each row's index in `lines`, and the `(rows, columns)` values.

    A missing-value word such as NA gives NaN. `names` are the column names for error messages. If `decimal`
    is `None`, both decimal marks are tried: the comma first if semicolons separate the cells.
    """
    likely_mark, failures = "," if layout.separator == ";" else ".", []
    for mark in decimal or likely_mark + OTHER_MARK[likely_mark]:
        values, cells = _parse_with_pandas(lines, layout, mark), dict[str, str]()
        is_row = np.isfinite(values).all(axis=1)
        unread = layout.start + np.flatnonzero(~is_row[layout.start :])
        for index, k, text in read_cells(lines, layout, unread.tolist()):
            description = cells.setdefault(text, f"line {index + 1}: {names[k]} is {text!r}")
            if (value := _parse_cell(text, mark, description)) is None:
                failures.append(description)
                break
            values[index, k], is_row[index] = value, True
        else:
            if not decimal:
                _check_marks_unambiguous(cells, mark, layout.is_workbook)
            # Each column stays contiguous, which speeds up the search for missing-value codes.
            return np.flatnonzero(is_row), values.T.compress(is_row, axis=1).T
    if decimal:
        raise ValueError(f"{description}, which is not a number with the decimal mark {mark!r}: correct it")
    raise ValueError(f"{', but on '.join(sorted(failures))}: use one decimal mark throughout")


def _parse_with_pandas(lines: list[str], layout: Layout, mark: str) -> np.ndarray:
    """The requested columns, with one row per line of the file, and NaN where the slow parser is needed."""
    pandas, separator, width = optional("pandas", "io"), layout.separator, layout.width
    values = np.full((len(lines), len(layout.chosen)), np.nan, order="F")
    missing_words = [*_MISSING_WORDS, *map(str.upper, _MISSING_WORDS), "NaN"]
    rounds_correctly = tuple(map(int, pandas.__version__.split(".")[:2])) >= (3, 1)
    for start in () if layout.is_workbook else range(layout.start, len(lines), _BLOCK_LINES):
        block = lines[start : start + _BLOCK_LINES]
        # pandas takes the width from the first row, so a row of zeros goes first. It pads short rows with
        # empty cells, so an extra cell "0" marks the true end of each row.
        columns = max(width, len(next(csv_reader(block[:1], separator))))
        text = f"{separator}0\n".join([separator.join("0" * columns), *block, ""])
        try:
            if '"' in text and sum(1 for _ in csv_reader(block, separator, strict=True)) < len(block):
                break  # a quotation spans lines, so the later blocks may start inside one
        except csv.Error:
            break
        with contextlib.suppress(ValueError):  # some cell is not a plain number, or some row is too long
            frame = pandas.read_csv(
                io.BytesIO(text.replace("\x00", "?").encode()),  # pandas would end a cell at NUL
                sep=r"\s+" if separator == " " else separator,
                header=None,
                dtype=dict.fromkeys(layout.chosen, float),
                decimal=mark,
                skipinitialspace=True,
                skip_blank_lines=False,
                keep_default_na=False,
                na_values={k: missing_words if k in layout.chosen else [""] for k in range(columns + 1)},
                low_memory=False,
                **{} if rounds_correctly else {"float_precision": "round_trip"},
            )[1:]
            # A row has the right width if its end mark is all that lies beyond the table's columns.
            is_plain = frame.notna().to_numpy()[:, width:].sum(axis=1) == 1
            is_plain &= ["#" not in line for line in block] if "#" in text else True
            values[start : start + len(block)] = np.where(is_plain[:, None], frame[layout.chosen], np.nan)
    return values


def read_cells(lines: list[str], layout: Layout, indices: Sequence[int]) -> Iterator[tuple[int, int, str]]:
    """Yield (line index, position in `layout.chosen`, text) for each requested cell on the given lines.

    Blank lines and comments are skipped. A malformed row raises `ValueError`.
    """
    reader = csv_reader((lines[index] for index in indices), layout.separator, strict=True)
    while reader.line_num < len(indices):
        line = indices[reader.line_num] + 1
        try:
            row = next(reader)
        except csv.Error:
            raise ValueError(f"line {line} has a stray quote: close it, or delete it") from None
        texts = [text.strip() for text in row]
        if not any(texts) or (_COMMENT.match(texts[0]) and (texts[0] == "#" or not any(texts[1:]))):
            continue
        if any("\n" in text and text.count(layout.separator) >= layout.width - 1 for text in row):
            raise ValueError(f"line {line} opens a quotation that runs over other rows: close or delete it")
        if len(texts) < layout.width or any(texts[layout.width :]):
            may_be_decimal = layout.separator == "," and len(texts) > layout.width
            hint = "; decimal commas need semicolons between the cells" if may_be_decimal else ""
            raise ValueError(
                f"line {line} has {len(texts)} cells where others have {layout.width}: correct it{hint}"
            )
        yield from ((line - 1, k, texts[column]) for k, column in enumerate(layout.chosen))


def _parse_cell(text: str, mark: str, description: str) -> float | None:
    """The number in a cell: NaN if it is missing, or `None` if it needs the other decimal mark.

    Any other text raises `ValueError`, with a message that starts with `description`.
    """
    if text.casefold() in _MISSING_WORDS:
        return np.nan
    if (value := parse_number(text, mark)) is not None or is_number(text):
        return value
    if text[0] in "<>\u2264\u2265":
        raise ValueError(
            f"{description}, a limit rather than a value: put a number in its place, or delete the row"
        )
    encoding = "" if text.isascii() else ", or name the file's encoding"
    raise ValueError(f"{description}, which is not a number: correct it, or delete the row{encoding}")


def _check_marks_unambiguous(cells: dict[str, str], mark: str, is_workbook: bool) -> None:
    """Raise if the point or comma in a cell such as 1.234 could be decimal or a thousands separator.

    Reading it as a thousands separator needs evidence: a cell such as 1.234,5 or 1.234.567. A workbook has no
    cell separator to suggest the decimal mark, so there the decimal reading needs evidence too. `cells` maps
    each distinct text to a description of the first cell that holds it.
    """
    marked = [text for text in cells if OTHER_MARK[mark] in text and is_number(text)]
    if is_workbook and not marked:
        marked = [text for text in cells if mark in text and is_number(text)]
    if marked and all(parse_number(text, OTHER_MARK[mark]) is not None for text in marked):
        raise ValueError(
            f"{cells[marked[0]]}, where the mark could be decimal or for thousands: say which is decimal, "
            "with decimal="
        )
