"""From a file's bytes to its lines, in whatever encoding it was saved."""

import codecs
import re
from pathlib import Path

#: Far more than the 46,000 data that conditioning takes would fill.
MOST_BYTES = 32 * 2**20
#: The longer marks come first, since UTF-32's starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a ZIP archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x1f\x8b": "compressed",
}


def read_lines(path: Path, encoding: str | None) -> list[str]:
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise type(error)(f"{path} cannot be read: {error.strerror}") from None
    if len(data) > MOST_BYTES:
        raise ValueError(
            f"{path} is over the limit of {MOST_BYTES // 2**20} MiB: keep only the columns that you need"
        )
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise ValueError(f"{path} is {kind}, not text: save the table as CSV")
    try:
        text = data.decode(encoding) if encoding else _decoded(data)
    except LookupError:
        raise ValueError(
            f"the encoding must be one that Python knows, such as cp1251; got {encoding!r}"
        ) from None
    except UnicodeError as error:
        raise ValueError(f"{path} cannot be decoded ({error}): save it as UTF-8") from None
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")  # DOS marked a file's end
    if "\x00" in text:
        raise ValueError(f"{path} is not text: save the table as CSV")
    return re.split("\r*\n|\r", text)


def _decoded(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    at_even, at_odd = data[0::2].count(0), data[1::2].count(0)
    if max(at_even, at_odd) > len(data) / 4:  # mostly digits, in two bytes each
        return data.decode("utf-16-le" if at_odd > at_even else "utf-16-be")
    try:
        return data.decode()
    except UnicodeDecodeError:  # numbers read the same in every code page, and a name that does not is missed
        return data.decode("cp1252", errors="replace")
