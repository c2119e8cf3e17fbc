"""Decoding a file's bytes into lines of text."""

import math

from ..._support.machine.extras import optional

_UTF_FAMILY = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
#: The encodings that are recognised. Given a free choice, the detector takes some Western tables for Big5.
#: ASCII is listed because the detector prefers UTF-8 to cp1252 only after it has tried ASCII.
_ENCODINGS = ["ascii", *_UTF_FAMILY, "cp1252"]
#: The first bytes of files that are often mistaken for tables.
_BINARY_FORMATS = {
    b"PK\x03\x04": "a ZIP archive, or a workbook of another kind",
    b"\xd0\xcf\x11\xe0": "an old or encrypted workbook",
    b"\x1f\x8b": "compressed",
}


def decode_lines(data: bytes, encoding: str | None) -> list[str]:
    for signature, kind in _BINARY_FORMATS.items():
        if data.startswith(signature):
            raise ValueError(f"it is {kind}: save the table as CSV or .xlsx")
    try:
        text = data.decode(encoding) if encoding else _detect_and_decode(data)
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"the encoding {encoding!r} fails ({error}): give another, such as cp1251") from None
    text = text.replace("\ufeff", "").rstrip("\x00\x1a\r\n")  # DOS ends a file with 0x1a
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.split("\n")


def _detect_and_decode(data: bytes) -> str:
    # A table is not prose, so no encoding is rejected for giving too many symbols.
    match = optional("charset_normalizer", "io").from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf)
    if not match:
        raise ValueError("it is not text in UTF or cp1252: save the table as CSV, or name its encoding")
    return str(match.best())
