"""From a file's bytes to its lines, in whatever encoding it was saved."""

import codecs
import re
from pathlib import Path

import numpy as np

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
    b"PK\x03\x04": "a ZIP archive, or a workbook of another kind",
    b"\xd0\xcf\x11\xe0": "an old or encrypted workbook",
    b"\x1f\x8b": "compressed",
}


class TextLines:
    """The lines of a text. They stay in one piece, since a million strings would take long to make."""

    def __init__(self, utf8: bytes) -> None:
        self.data = utf8 if utf8.endswith(b"\n") else utf8 + b"\n"
        ends = np.flatnonzero(np.frombuffer(self.data, np.uint8) == ord("\n")) + 1
        self._starts = np.concatenate([[0], ends])

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, index: int) -> str:
        return self.data[self._starts[index] : self._starts[index + 1] - 1].decode()

    def head(self, count: int) -> list[str]:
        return [self[index] for index in range(min(count, len(self)))]

    @property
    def sizes(self) -> np.ndarray:
        """The bytes of each line, its end included."""
        return np.diff(self._starts)

    def joined(self, indices: np.ndarray) -> bytes:
        """Those lines, each with its end. The indices rise."""
        if indices[-1] - indices[0] == len(indices) - 1:
            return self.data[self._starts[indices[0]] : self._starts[indices[-1] + 1]]
        is_chosen = np.zeros(len(self), bool)
        is_chosen[indices] = True
        return np.frombuffer(self.data, np.uint8)[np.repeat(is_chosen, self.sizes)].tobytes()


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise type(error)(f"{path} cannot be read: {error.strerror}") from None
    if len(data) > MOST_BYTES:
        raise ValueError(
            f"{path} is over the limit of {MOST_BYTES // 2**20} MiB: keep only the columns that you need"
        )
    return data


def lines_of(data: bytes, encoding: str | None) -> TextLines:
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise ValueError(f"it is {kind}: save the table as CSV or .xlsx")
    if not (data.isascii() and 0 not in data and encoding is None):
        data = _as_utf8(data, encoding)
    data = data.rstrip(b"\x00\x1a")  # DOS marked a file's end
    if b"\r" in data:
        data = re.sub(b"\r+\n", b"\n", data) if b"\r\r" in data else data.replace(b"\r\n", b"\n")
    return TextLines(data.replace(b"\r", b"\n"))


def _as_utf8(data: bytes, encoding: str | None) -> bytes:
    try:
        text = data.decode(encoding) if encoding else _decoded(data)
    except LookupError:
        raise ValueError(
            f"the encoding must be one that Python knows, such as cp1251; got {encoding!r}"
        ) from None
    except UnicodeError as error:
        raise ValueError(f"it cannot be decoded ({error}): save it as UTF-8") from None
    return text.replace("\ufeff", "").encode(errors="replace")


def _decoded(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    at_even, at_odd = (data[0::2].count(0), data[1::2].count(0))
    if abs(at_even - at_odd) > len(data) / 4:  # mostly digits, in two bytes each
        return data.decode("utf-16-le" if at_odd > at_even else "utf-16-be")
    try:
        return data.decode()
    except UnicodeDecodeError:  # numbers read the same in every code page, and a name that does not is missed
        return data.decode("cp1252", errors="replace")
