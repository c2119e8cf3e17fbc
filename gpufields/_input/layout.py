"""Where a table's header and rows are, and what separates its entries."""

import csv
import difflib
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from .numbers import is_number
from .text import TextLines

#: They are tried in this order. The last stands for any run of blanks.
_SEPARATORS = ("\t", ";", ",", "|", " ")
#: The header is looked for in the first `_MOST_TITLE_LINES` lines, and no line is longer than
#: `_LONGEST_LINE`.
_MOST_TITLE_LINES, _LONGEST_LINE = 200, 2**17


class NoSuchColumns(ValueError):
    """No header has the columns that were asked for."""


class TableLayout(NamedTuple):
    separator: str
    #: The index of the first line with data.
    first: int
    #: How many entries a row has, and which of them were asked for.
    width: int
    chosen: list[int]


def find_layout(text: TextLines, columns: Sequence[str]) -> TableLayout:
    if (sizes := text.sizes).max() > _LONGEST_LINE:
        raise ValueError(f"line {sizes.argmax() + 1} is too long for a row of a table: save it as CSV")
    names = _gslib_names(text)
    lines = text.head(len(names) + 2 * _MOST_TITLE_LINES)
    if names:
        first_words = [name.split()[0] for name in names]  # units or remarks may follow a name
        chosen = _chosen(names, columns) or _chosen(first_words, columns) or _by_number(columns, len(names))
        if chosen:
            return _with_separator_of_rows(lines, TableLayout(" ", 2 + len(names), len(names), chosen))
    rows = [
        (k, each, entries_of(line, each))
        for k, line in enumerate(lines[:_MOST_TITLE_LINES])
        for each in _SEPARATORS
    ]
    if all(name.isdecimal() for name in columns):
        return _without_names(rows, columns)
    headers = [
        _with_separator_of_rows(lines, TableLayout(each, k + 1, len(entries), chosen))
        for k, each, entries in rows
        if (chosen := _chosen(entries, columns))
    ]
    if not headers:
        raise _no_such_columns(columns, names or _likeliest_header(rows, columns))
    # A title may mention the columns too, so the header is the first such line with numbers below it.
    header = next((each for each in headers if _has_numbers_below(lines, each)), headers[0])
    for k, separator, entries in rows:
        if k < header.first and separator == header.separator and _is_data(entries, header, all):
            raise ValueError(f"line {k + 1} holds data above the header: move it, or delete it")
    return header


def _with_separator_of_rows(lines: list[str], header: TableLayout) -> TableLayout:
    """A header may have another separator than the rows, as GSLIB's and that of `numpy.savetxt` do."""
    below = [line for line in lines[header.first : header.first + _MOST_TITLE_LINES] if line.strip()]
    below = [line for line in below if not line.lstrip().startswith("#")]

    def fits(separator: str) -> bool:
        rows = [entries_of(line, separator) for line in below]
        has_numbers = any(len(entries) == header.width and _is_data(entries, header, all) for entries in rows)
        return has_numbers and all(len(entries) <= header.width for entries in rows)

    has_own = any(header.separator in line for line in below) and header.separator != " "
    if has_own or fits(header.separator):
        return header
    return header._replace(separator=next(filter(fits, _SEPARATORS), header.separator))


def entries_of(line: str, separator: str) -> list[str]:
    """The line's entries, without those that are empty at its end."""
    line = blanks_as_spaces(line) if separator == " " else line
    entries = [
        entry.strip() for entry in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    ]
    while entries and not entries[-1]:
        entries.pop()
    return entries[1:] if entries[:1] == ["#"] and separator == " " else entries


def blanks_as_spaces(line: str) -> str:
    return line.replace("\t", " ").strip()


def _gslib_names(lines: TextLines) -> list[str]:
    """After a title come their count, perhaps with a grid's sizes, and then a name on each line."""
    words = lines[1].split() if len(lines) > 2 else []
    if not (words and words[0].isdecimal()) or is_number((lines[2].split() or ["0"])[0]):
        return []
    names = [line.strip() for line in lines.head(2 + int(words[0]))[2:]]
    are_names = all(name and not is_number(name.split()[0]) for name in names)
    return names if are_names and len(names) == int(words[0]) else []


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().lstrip("#").strip(" '").split())


def _chosen(names: list[str], columns: Sequence[str]) -> list[int] | None:
    """Letter case counts only between names that differ in nothing else."""
    folded = list(map(_folded, names))
    matches = [[k for k, name in enumerate(folded) if name == _folded(column)] for column in columns]
    if not all(matches):
        return None
    chosen = []
    for column, found in zip(columns, matches):
        found = found if len(found) == 1 else [k for k in found if names[k] == column]
        if len(found) != 1:
            raise ValueError(
                f"several columns are named {column!r}: rename one, or give the columns by number"
            )
        chosen += found
    return chosen


def _by_number(columns: Sequence[str], width: int) -> list[int] | None:
    are_numbers = all(name.isdecimal() and 1 <= int(name) <= width for name in columns)
    return [int(name) - 1 for name in columns] if are_numbers else None


def _without_names(rows: list[tuple[int, str, list[str]]], columns: Sequence[str]) -> TableLayout:
    """The data start at the first line with a number in any of those columns."""
    for k, separator, entries in rows:
        if chosen := _by_number(columns, len(entries)):
            layout = TableLayout(separator, k, len(entries), chosen)
            if _is_data(entries, layout, any):
                return layout
    raise ValueError(f"no line has numbers in columns {', '.join(columns)}, which count from 1")


def _is_data(entries: list[str], layout: TableLayout, quantifier: Callable[[Iterable[bool]], bool]) -> bool:
    return len(entries) > max(layout.chosen) and quantifier(is_number(entries[k]) for k in layout.chosen)


def _has_numbers_below(lines: list[str], header: TableLayout) -> bool:
    below = (
        entries_of(line, header.separator) for line in lines[header.first : header.first + _MOST_TITLE_LINES]
    )
    return _is_data(next(filter(None, below), []), header, any)


def _likeliest_header(rows: list[tuple[int, str, list[str]]], columns: Sequence[str]) -> list[str]:
    wanted = set(map(_folded, columns))

    def score(entries: list[str]) -> tuple[int, int]:
        return len(wanted & set(map(_folded, entries))), sum(not is_number(entry) for entry in entries)

    return max((entries for _, _, entries in rows), key=score, default=[])


def _no_such_columns(columns: Sequence[str], names: list[str]) -> ValueError:
    if not names:
        return ValueError("it is empty")
    known = {_folded(name): name for name in names}
    absent = next((column for column in columns if _folded(column) not in known), columns[0])
    close = difflib.get_close_matches(_folded(absent), known, 1)
    hint = f" (is it {known[close[0]]!r}?)" if close else ""
    listed = ", ".join(name[:30] for name in names[:20]) + ", ..." * (len(names) > 20)
    encoding = "" if absent.isascii() else ", or name the file's encoding"
    return NoSuchColumns(
        f"no header has the column {absent!r}{hint}. It seems to have: {listed}. Correct the name, or give "
        f"the columns by number from 1{encoding}"
    )
