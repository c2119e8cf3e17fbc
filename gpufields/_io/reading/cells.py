"""Converting the lines below a header to numbers.

pandas converts the complete rows of plain numbers. The lines that it leaves are read cell by cell, which
allows for comments, missing values and marks for thousands, and finds the cause of an error.
"""

import contextlib
import csv
import io
import re
from collections.abc import Iterator, Sequence

import numpy as np

from ..._support.machine.extras import optional
from .layout import OTHER_MARK, Layout, csv_reader, is_number, parse_number

#: The lines that pandas reads at once. One odd cell leaves only its own block to be read cell by cell.
_BLOCK_LINES = 2**15
_MISSING_WORDS = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "nd", "n.d.", "--", *"-.?*"}
#: A comment starts with #. So do a spreadsheet's errors, such as #N/A, #REF! and #DIV/0!, which are data.
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/\d]+[!?]$)")


def read_numbers(
    lines: list[str], layout: Layout, names: Sequence[str], decimal: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The index of each row's line, and its values, with NaN for a word such as NA."""
    usual, objections = "," if layout.separator == ";" else ".", []
    for mark in decimal or usual + OTHER_MARK[usual]:
        values, cells = _plain_numbers(lines, layout, mark), dict[str, str]()
        is_row = np.isfinite(values).all(axis=1)
        unread = layout.start + np.flatnonzero(~is_row[layout.start :])
        for index, k, text in read_cells(lines, layout, unread.tolist()):
            cell = cells.setdefault(text, f"line {index + 1}: {names[k]} is {text!r}")
            if (value := _value(text, mark, cell)) is None:
                objections.append(cell)
                break
            values[index, k], is_row[index] = value, True
        else:
            if not decimal:
                _refuse_ambiguous_marks(cells, mark, layout.is_workbook)
            # Each column stays contiguous, which speeds up the search for missing-value codes.
            return np.flatnonzero(is_row), values.T.compress(is_row, axis=1).T
    if decimal:
        raise ValueError(f"{cell}, which is not a number with the decimal mark {decimal!r}: correct it")
    raise ValueError(f"{', but on '.join(sorted(objections))}: use one decimal mark throughout")


def _plain_numbers(lines: list[str], layout: Layout, mark: str) -> np.ndarray:
    """The chosen columns as pandas reads them, with NaN on each line that needs a closer look."""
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
    """For each chosen cell on those lines: the index of its line, its place in `chosen`, and its text."""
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


def _value(text: str, mark: str, cell: str) -> float | None:
    """The number in a cell, or `None` if it is one only with the other decimal mark."""
    if text.casefold() in _MISSING_WORDS:
        return np.nan
    if (value := parse_number(text, mark)) is not None or is_number(text):
        return value
    if text[0] in "<>\u2264\u2265":
        raise ValueError(f"{cell}, a limit rather than a value: put a number in its place, or delete the row")
    encoding = "" if text.isascii() else ", or name the file's encoding"
    raise ValueError(f"{cell}, which is not a number: correct it, or delete the row{encoding}")


def _refuse_ambiguous_marks(cells: dict[str, str], mark: str, is_workbook: bool) -> None:
    """The point in 1.234 marks thousands only if a cell such as 1.234,5 or 1.234.567 shows so.

    A workbook has no separator to suggest the decimal mark, so there the decimal reading needs evidence too.
    `cells` has the description of the first cell with each text.
    """
    suspects = [text for text in cells if OTHER_MARK[mark] in text and is_number(text)]
    if is_workbook and not suspects:
        suspects = [text for text in cells if mark in text and is_number(text)]
    if suspects and all(parse_number(text, OTHER_MARK[mark]) is not None for text in suspects):
        raise ValueError(
            f"{cells[suspects[0]]}, where the mark could be decimal or for thousands: say which is decimal, "
            "with --decimal or decimal="
        )
