"""Detects the layout of a text table: its header, its first data row and the separator between cells.

The module also defines which texts count as numbers, since data rows are recognised by their numbers.
"""

import csv
import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

#: Cell separators, in the order in which they are tried. " " stands for any run of spaces and tabs.
_SEPARATORS = ("\t", ";", ",", "|", " ")
#: The number of lines searched for the header, and the number below it used to detect the separator.
_SEARCHED_LINES = 200
#: Maps each decimal mark to the other one, which may then separate thousands.
OTHER_MARK = {".": ",", ",": "."}
#: Spaces and apostrophes that separate thousands, whichever mark is decimal.
_THOUSANDS_SEPARATORS = " '\u00a0\u2009\u202f\u2019"
#: The `str.translate` table, for each decimal mark, that respells a number as in Python: with a decimal
#: point, a hyphen for minus, "e" for Fortran's exponent "D", and underscores only between thousands.
_TO_PYTHON = {
    a: str.maketrans(f"{a}\u2212dD_{b}{_THOUSANDS_SEPARATORS}", ".-ee?_" + "_" * len(_THOUSANDS_SEPARATORS))
    for a, b in OTHER_MARK.items()
}
#: Matches a respelt number: a sign, digits that may be in groups of three, a fraction and an exponent.
_NUMBER = re.compile(r"[-+]?(?=\.?\d)([1-9]\d?\d?(_\d\d\d)+|\d*)(\.\d*)?([eE][-+]?\d+)?")


class NoSuchColumns(ValueError):
    """No header line contains all the requested columns."""


class Layout(NamedTuple):
    """Where a table's data are among its lines, and how a line splits into cells."""

    separator: str
    #: The index of the first line below the header.
    start: int
    #: The number of cells in a row.
    width: int
    #: The indices of the requested columns.
    chosen: list[int]
    #: Whether the lines were made from an Excel sheet.
    is_workbook: bool = False

    def count_numbers(self, line: str) -> int:
        """The number of requested columns that hold a number on this line."""
        cells = cells_of(line, self.separator)
        return sum(is_number(cells[k]) for k in self.chosen) if len(cells) > max(self.chosen) else 0


def parse_number(text: str, mark: str) -> float | None:
    """The value of the text with that decimal mark, or None if it is not a number."""
    return float(number[0]) if (number := _NUMBER.fullmatch(text.translate(_TO_PYTHON[mark]))) else None


def is_number(text: str) -> bool:
    """Whether the text is a number with either decimal mark."""
    return any(parse_number(text, mark) is not None for mark in OTHER_MARK)


def csv_reader(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    """A `csv.reader` of lines that have no line endings."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    ended = (line + "\n" for line in lines)
    return csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=strict)


def cells_of(line: str, separator: str) -> list[str]:
    """Split a line into cells, dropping trailing empty cells and the leading # of `numpy.savetxt`."""
    cells = [cell.strip() for cell in next(csv_reader([line], separator))]
    while cells and not cells[-1]:
        cells.pop()
    return cells[1:] if separator == " " and cells[:1] == ["#"] else cells


def find_layout(lines: list[str], columns: Sequence[str]) -> Layout:
    """Find the layout of a table that has the columns, which are given by name or by number from 1.

    The GSLIB format is tried first. Otherwise each of the first lines is tried as the header, with each
    separator.
    """
    names = _gslib_names(lines)
    first_words = [name.split()[0] for name in names]  # units or remarks may follow a name
    if chosen := _column_indices(columns, names) or _column_indices(columns, first_words):
        return _with_row_separator(lines, Layout(" ", 2 + len(names), len(names), chosen))
    candidates = [
        (index, separator, cells_of(line, separator))
        for index, line in enumerate(lines[:_SEARCHED_LINES])
        for separator in _SEPARATORS
    ]
    layouts = (
        Layout(separator, index, len(cells), chosen)
        for index, separator, cells in candidates
        if (chosen := _column_indices(columns, cells))
    )
    if all(map(str.isdecimal, columns)):  # the table then starts at the first line with a number there
        if layout := next((each for each in layouts if each.count_numbers(lines[each.start])), None):
            return layout
        raise ValueError(f"no line has numbers in columns {', '.join(columns)}, which count from 1")

    def starts_with_numbers(layout: Layout) -> bool:
        rows = (lines[k] for k in range(layout.start, len(lines)) if cells_of(lines[k], layout.separator))
        return layout.count_numbers(next(rows, "")) > 0

    headers = [_with_row_separator(lines, each._replace(start=each.start + 1)) for each in layouts]
    if not headers:
        raise _missing_column_error(columns, [names] if names else [cells for _, _, cells in candidates])
    # A title may mention the columns too, so the header is the first such line with numbers below it.
    layout = max(headers, key=starts_with_numbers)
    for index, line in enumerate(lines[: layout.start]):
        if layout.count_numbers(line) == len(columns):
            raise ValueError(f"line {index + 1} holds data above the header: move it, or delete it")
    return layout


def _with_row_separator(lines: list[str], layout: Layout) -> Layout:
    """The layout with the separator that the data rows use.

    That may differ from the header's separator, as in GSLIB and `numpy.savetxt` files.
    """
    below = [
        x for x in lines[layout.start : layout.start + _SEARCHED_LINES] if not x.lstrip().startswith("#")
    ]
    if layout.separator != " " and any(layout.separator in line for line in below):
        return layout
    trials = (layout._replace(separator=separator) for separator in (layout.separator, *_SEPARATORS))
    return max(trials, key=lambda trial: sum(map(trial.count_numbers, below)))


def _gslib_names(lines: list[str]) -> list[str]:
    """The column names of a GSLIB file, or an empty list if the lines are not in that format.

    A GSLIB file has a title, a line that starts with the number of columns, and then one line per name.
    """
    words = lines[1].split() if len(lines) > 2 else []
    count = int(words[0]) if words and words[0].isdecimal() else 0
    names = [line.strip() for line in lines[2 : 2 + count]]
    are_names = all(name and not is_number(name.split()[0]) for name in names)
    return names if are_names and len(names) == count else []


def _normalised(name: str) -> str:
    """A column name in a form that ignores letter case, spacing, quotes and a leading #."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().lstrip("#").strip(" '").split())


def _column_indices(columns: Sequence[str], names: list[str]) -> list[int] | None:
    """The index in `names` of each requested column, or `None` if one is absent.

    Letter case matters only between names that are otherwise equal.
    """
    if all(map(str.isdecimal, columns)):
        return [int(x) - 1 for x in columns] if all(1 <= int(x) <= len(names) for x in columns) else None
    normalised = list(map(_normalised, names))
    if not set(map(_normalised, columns)) <= set(normalised):
        return None
    for column in columns:
        if normalised.count(_normalised(column)) > 1 and names.count(column) != 1:
            raise ValueError(f"several columns are named {column!r}: rename one, or give them by number")
    return [names.index(x) if x in names else normalised.index(_normalised(x)) for x in columns]


def _missing_column_error(columns: Sequence[str], headers: list[list[str]]) -> ValueError:
    """An error that names an absent column and lists the cells of the most likely header line."""

    def header_score(cells: list[str]) -> tuple[int, int]:
        matches = set(map(_normalised, columns)) & set(map(_normalised, cells))
        return len(matches), sum(not is_number(cell) for cell in cells)

    names = max(headers, key=header_score, default=[])
    if not any(headers):
        return ValueError("the file is empty")
    known = {_normalised(name): name for name in names}
    absent = next(column for column in columns if _normalised(column) not in known)
    close = difflib.get_close_matches(_normalised(absent), known, 1)
    hint = f" (is it {known[close[0]]!r}?)" if close else ""
    listed = ", ".join(name[:30] for name in names[:20]) + ", ..." * (len(names) > 20)
    encoding = "" if (absent + listed).isascii() else ", or name the file's encoding"
    return NoSuchColumns(
        f"no header has the column {absent!r}{hint}. It seems to have: {listed}. Correct the name, or give "
        f"the columns by number from 1{encoding}"
    )
