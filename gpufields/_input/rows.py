"""From the lines below a header to numbers, checking every row without reading each one by itself.

Lines that differ only in their digits have one *pattern*, and pass or fail the same checks. So the first line
of each pattern is checked for all of them. Where its numbers are plainly written, pandas converts them all.
"""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._machine.extras import optional
from .layout import TableLayout, blanks_as_spaces
from .numbers import Entry, decimal_mark, is_plain, value_of
from .text import TextLines

#: Marks for thousands come every three digits, so all longer runs of digits are alike.
_LONG_RUN = 4
#: Lines whose patterns are found at once. Their temporaries stay in a core's cache.
_BLOCK = 2**12
#: UTF-8 has no such byte.
_DROPPED = b"\xff"
#: A comment starts with #. So do a spreadsheet's errors, such as #N/A, #REF! and #DIV/0!, which are data.
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/\d]+[!?]$)")


class Row(NamedTuple):
    #: The index of its first line, among the file's.
    start: int
    #: Those that were asked for.
    entries: list[Entry]


class Reader:
    def __init__(self, lines: TextLines, layout: TableLayout, names: Sequence[str]) -> None:
        self._lines, self._layout, self._names = lines, layout, names

    def numbers(self, mark: str | None) -> tuple[np.ndarray, np.ndarray]:
        """The index of each row's line, and its values: NaN for a word such as NA."""
        first, separator = self._layout.first, self._layout.separator
        indices, leaders = np.arange(first, len(self._lines)), _first_of_each_pattern(self._lines, first)
        distinct = indices[leaders == indices].tolist()
        # Once an entry may span lines, no line can be judged by itself.
        by_pattern = not any(_leaves_a_quote_open(self._text(index), separator) for index in distinct)
        rows = list(self.rows(distinct if by_pattern else indices.tolist()))
        mark = decimal_mark([entry for row in rows for entry in row.entries], separator, mark)
        if not by_pattern:
            return np.array([row.start for row in rows], int), self._values(rows, mark)

        # Patterns with plain numbers in the same columns are converted together.
        groups: dict[tuple[int, ...], int] = {}
        group_of_leader = np.full(len(self._lines), -1)
        for row in rows:
            group_of_leader[row.start] = groups.setdefault(self._plain_columns(row, mark), len(groups))
        group_of_line = group_of_leader[leaders]
        indices, group_of_line = indices[group_of_line >= 0], group_of_line[group_of_line >= 0]
        values = np.empty((len(indices), len(self._names)), order="F")
        for columns, group in groups.items():
            is_member = group_of_line == group if len(groups) > 1 else slice(None)
            values[is_member] = self._converted(indices[is_member], columns, mark)
        return indices, values

    def rows(self, indices: Sequence[int]) -> Iterator[Row]:
        """Those that start on these lines. Empty rows and comments hold no data."""
        layout = self._layout
        texts = (self._text(index) + "\n" for index in indices)
        reader = csv.reader(texts, delimiter=layout.separator, skipinitialspace=True, strict=True)
        while reader.line_num < len(indices):
            index = indices[reader.line_num]
            try:
                raw = next(reader)
            except csv.Error:
                raise ValueError(f"line {index + 1} has a stray quote: close it, or delete it") from None
            entries = [entry.strip() for entry in raw]
            is_comment = (
                any(entries) and _COMMENT.match(entries[0]) and (entries[0] == "#" or not any(entries[1:]))
            )
            if any(entries) and not is_comment:
                self._check_width(raw, index + 1)
                yield Row(
                    index, [Entry(entries[k], index + 1, name) for k, name in zip(layout.chosen, self._names)]
                )

    def _text(self, index: int) -> str:
        line = self._lines[index]
        return blanks_as_spaces(line) if self._layout.separator == " " else line

    def _check_width(self, entries: list[str], line: int) -> None:
        separator, width = self._layout.separator, self._layout.width
        if any("\n" in entry and entry.count(separator) >= width - 1 for entry in entries):
            raise ValueError(
                f"line {line} opens a quotation that runs over other rows: close it, or delete the quote"
            )
        if len(entries) < width or any(entry.strip() for entry in entries[width:]):
            may_be_decimal = separator == "," and len(entries) > width
            hint = "; decimal commas need semicolons between the cells" if may_be_decimal else ""
            raise ValueError(
                f"line {line} has {len(entries)} cells where others have {width}: correct it{hint}"
            )

    def _plain_columns(self, row: Row, mark: str) -> tuple[int, ...]:
        """Those with a value; but none unless pandas would read the line as we do."""
        line = self._lines[row.start]
        has_odd_blanks = any(character.isspace() for character in set(line) - {" ", "\t"})
        present = [k for k, entry in enumerate(row.entries) if not entry.is_missing]
        is_clear = not has_odd_blanks and "\x00" not in line
        return (
            tuple(present) if is_clear and all(is_plain(row.entries[k].text, mark) for k in present) else ()
        )

    def _converted(self, indices: np.ndarray, columns: tuple[int, ...], mark: str) -> np.ndarray:
        """The values on lines with those plain columns."""
        pandas, separator = optional("pandas", "io"), self._layout.separator
        if not columns or separator == mark:
            return self._values(list(self.rows(indices.tolist())), mark)
        chosen = [self._layout.chosen[k] for k in columns]
        rounds_correctly = tuple(map(int, pandas.__version__.split(".")[:2])) >= (3, 1)
        frame = pandas.read_csv(
            io.BytesIO(self._lines.joined(indices)),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            usecols=chosen,
            dtype=float,
            decimal=mark,
            na_filter=False,
            skipinitialspace=True,
            **{} if rounds_correctly else {"float_precision": "round_trip"},
        )
        values = np.full((len(indices), len(self._names)), np.nan, order="F")
        for k, column in zip(columns, chosen):
            values[:, k] = frame[column]
        return values

    def _values(self, rows: list[Row], mark: str) -> np.ndarray:
        return np.reshape(
            [value_of(entry, mark) for row in rows for entry in row.entries], (-1, len(self._names))
        )


def _first_of_each_pattern(lines: TextLines, first: int) -> np.ndarray:
    """For each line from `first` on, the index of the first that differs from it only in its digits."""
    firsts: dict[bytes, int] = {}
    leaders = np.empty(len(lines), int)
    for start in range(first, len(lines), _BLOCK):
        block = range(start, min(start + _BLOCK, len(lines)))
        patterns = _patterns(lines.joined(np.arange(block.start, block.stop)))
        leaders[block.start : block.stop] = np.fromiter(
            map(firsts.setdefault, patterns, block), int, len(block)
        )
    return leaders[first:]


def _patterns(lines: bytes) -> list[bytes]:
    """Each line with 9 for each digit, and long runs of them cut short."""
    padded = np.frombuffer(b"\n" * _LONG_RUN + lines, np.uint8)
    digits = padded - np.uint8(ord("0")) < 10
    text, is_digit = padded[_LONG_RUN:], digits[_LONG_RUN:]
    is_surplus = is_digit.copy()
    for back in range(1, _LONG_RUN + 1):
        is_surplus &= digits[_LONG_RUN - back : -back]
    # A zero that starts a number stays, since it shows that the mark in 0,125 is not for thousands.
    continues = digits[_LONG_RUN - 1 : -1] | (padded[_LONG_RUN - 1 : -1] == ord("."))
    becomes_nine = is_digit & (continues | (text != ord("0")))
    marks = becomes_nine.view(np.uint8) * ord("9") | is_surplus.view(np.uint8) * ord(_DROPPED)
    return np.maximum(text, marks).tobytes().translate(None, _DROPPED).split(b"\n")


def _leaves_a_quote_open(line: str, separator: str) -> bool:
    try:
        next(csv.reader([line], delimiter=separator, skipinitialspace=True, strict=True), None)
    except csv.Error:
        return True
    return False
