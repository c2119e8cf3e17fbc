"""From entries to numbers. A file has one decimal mark, and where it could be either, nothing is guessed."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

_WORDS_FOR_MISSING = {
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
_SPACES = " '\u00a0\u2009\u202f\u2019"


class Entry(NamedTuple):
    text: str
    #: Counted from 1.
    line: int
    column: str

    def __str__(self) -> str:
        return f"line {self.line}: {self.column} is {self.text!r}"

    @property
    def is_missing(self) -> bool:
        return self.text.casefold() in _WORDS_FOR_MISSING


def _pattern(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{grouping}{_SPACES}]\d{{3}})+|\d*"
    return re.compile(rf"([+-]?)(?=[{mark}]?\d)({whole})(?:[{mark}](\d*))?(?:[eEdD]([+-]?\d+))?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {mark: re.compile(rf"[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII) for mark in ".,"}


def number(text: str, mark: str) -> float | None:
    match = _PATTERNS[mark].fullmatch(text.replace("\u2212", "-"))
    if not match:
        return None
    sign, whole, fraction, exponent = match.groups("")
    digits = whole if whole.isdigit() else re.sub(r"\D", "", whole)
    return float(f"{sign}0{digits}.{fraction}e{exponent or 0}")


def is_number(text: str) -> bool:
    return any(number(text, mark) is not None for mark in _PATTERNS)


def is_plain(text: str, mark: str) -> bool:
    """Whether it is a number as programs write them, with no marks for thousands."""
    return bool(_PLAIN[mark].fullmatch(text))


def value_of(entry: Entry, mark: str) -> float:
    """NaN if it is missing."""
    value = math.nan if entry.is_missing else number(entry.text, mark)
    if value is None:
        raise _not_a_number(entry, mark)
    return value


def decimal_mark(entries: Sequence[Entry], separator: str, given: str | None) -> str:
    """Unless it is given, the entries and the file's separator decide it. Raises unless all are numbers."""
    present = [entry for entry in entries if not entry.is_missing]
    readings = {mark: [number(entry.text, mark) for entry in present] for mark in given or _PATTERNS}
    for entry, *alternatives in zip(present, *readings.values()):
        if all(value is None for value in alternatives):
            raise _not_a_number(entry, given)
    return given or _mark(present, readings, separator)


def _not_a_number(entry: Entry, mark: str | None) -> ValueError:
    if entry.text[0] in "<>\u2264\u2265":
        return ValueError(
            f"{entry}, a limit rather than a value: put a number in its place, or delete the row"
        )
    marked = f" with the decimal mark {mark!r}" if mark else ""
    return ValueError(f"{entry}, which is not a number{marked}: correct it, or delete the row")


def _mark(entries: list[Entry], readings: dict[str, list[float | None]], separator: str) -> str:
    # For each mark, the first entry that rules it out.
    against = {mark: entries[values.index(None)] for mark, values in readings.items() if None in values}
    if len(against) == 2:
        raise ValueError(f"{against['.']}, but on {against[',']}: use one decimal mark throughout")
    either = [entry for entry, a, b in zip(entries, *readings.values()) if None not in (a, b) and a != b]
    mark = "," if "." in against or (not against and separator == ";") else "."
    # Such an entry has one mark before three digits, as in 1.234. That is thousands only if others show so.
    other = "." if mark == "," else ","
    doubtful = [entry for entry in either if other in entry.text]
    has_groups = any(
        other in entry.text and (mark in entry.text or entry.text.count(other) > 1) for entry in entries
    )
    if doubtful and not has_groups:
        raise ValueError(
            f"{doubtful[0]}, where the mark could be decimal or for thousands: say which is decimal, with "
            "--decimal or decimal="
        )
    return mark
