"""Reads a table file as lines of text, detecting its encoding.

Each row of an Excel sheet becomes a line with tabs between its cells, so one parser serves both kinds of
file. The caller adds the file's path to error messages.
"""

import contextlib
import io
import math
import warnings
import zipfile
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

from ..._support.arguments.types import PathLike
from ..._support.machine.extras import optional
from .layout import Layout, find_layout

#: The size of the largest file that is read.
_MAX_BYTES = 32 * 2**20
#: The largest unpacked size of a workbook. The factor 8 allows for the bulk of its XML.
_MAX_XML_BYTES = 8 * _MAX_BYTES
_UTF_FAMILY = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
#: The encodings that charset_normalizer may choose from. Unrestricted, it takes some Western tables for Big5.
#: ASCII is listed because the detector prefers UTF-8 to cp1252 only after it has tried ASCII.
_ENCODINGS = ["ascii", *_UTF_FAMILY, "cp1252"]
#: The first bytes of ZIP archives, of old or encrypted workbooks, and of gzip files.
_BINARY_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")


def read_lines(path: PathLike, columns: Sequence[str], encoding: str | None) -> tuple[list[str], Layout]:
    """The lines of a text file or of a workbook's sheet, and the layout that locates the columns in them."""
    with Path(path).expanduser().open("rb") as file:
        data = file.read(_MAX_BYTES + 1)
    if len(data) > _MAX_BYTES:
        raise ValueError(f"the file is over the limit of {_MAX_BYTES >> 20} MiB: remove unused columns")
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_XML_BYTES:
            raise ValueError("the file is too large when unpacked: save the columns that you need as CSV")
        if "xl/workbook.xml" in archive.namelist():
            return _find_sheet(data, columns)
    if data.startswith(_BINARY_SIGNATURES):
        raise ValueError(
            "the file is compressed, or an old or encrypted workbook: save the table as CSV or .xlsx"
        )
    text = _decode(data, encoding).replace("\ufeff", "").rstrip("\x00\x1a\r\n")  # DOS ends a file with 0x1a
    lines = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    try:
        return lines, find_layout(lines, columns)
    except ValueError as error:
        raise ValueError("the file is not text: save it as CSV") if "\x00" in text else error from None


def _decode(data: bytes, encoding: str | None) -> str:
    if encoding:
        try:
            return data.decode(encoding)
        except (LookupError, UnicodeError) as error:
            raise ValueError(f"the encoding {encoding!r} fails ({error}): try one such as cp1251") from None
    # A table is not prose, so no encoding is rejected for giving too many symbols.
    match = optional("charset_normalizer", "io").from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf)
    if not match:
        raise ValueError("the file is not text in UTF or cp1252: save the table as CSV, or name its encoding")
    return str(match.best())


def _find_sheet(data: bytes, columns: Sequence[str]) -> tuple[list[str], Layout]:
    """The lines and the layout of the one sheet that has those columns."""
    load, found, errors = optional("openpyxl", "io").load_workbook, {}, []
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no data
            books = (load(io.BytesIO(data), read_only=True, data_only=x).worksheets for x in (False, True))
            sheets = {sheet.title: _sheet_rows(sheet, results) for sheet, results in zip(*books)}
    except Exception as error:  # zipfile, the XML parser and openpyxl raise unrelated exception types
        raise ValueError(f"this workbook cannot be read ({error}): save the table as CSV") from None
    if not sheets:
        raise ValueError("the workbook has no sheet, as happens with Strict Open XML: save the table as CSV")
    for title, rows in sheets.items():
        try:
            layout = find_layout(["\t".join(map(_cell_text, row)) for row in rows], columns)
            lines = ["\t".join(map(_without_decimal_mark, row)) for row in rows]
            found[title] = lines, layout._replace(is_workbook=True)
        except ValueError as error:
            errors += [error] if any(map(any, rows)) else []
    if len(found) > 1:
        titles = ", ".join(map(repr, found))
        raise ValueError(f"the sheets {titles} all have those columns: save the one that you want by itself")
    if not found:
        raise errors[0] if errors else ValueError("the file is empty")
    return found.popitem()[1]


def _sheet_rows(sheet: Any, results: Any) -> list[list[Any]]:
    """The cell values of a sheet, as rows padded to equal length.

    `sheet` has the formulas, and `results` is the same sheet with their saved results. A formula without a
    saved result becomes a text, so that it is reported rather than mistaken for an empty cell.
    """

    def value(cell: Any, result: Any) -> Any:
        is_unsaved = cell.data_type == "f" and result.value is None and result.data_type == "n"
        return "a formula with no saved result" if is_unsaved else result.value

    for each in sheet, results:
        each.reset_dimensions()  # some programs record a wrong size, which would truncate the sheet
    rows = list(sheet.rows)
    saved = results.rows if any(cell.data_type == "f" for row in rows for cell in row) else rows
    width = max(map(len, rows), default=0)
    return [[*map(value, row, other), *[None] * (width - len(row))] for row, other in zip(rows, saved)]


def _cell_text(value: object) -> str:
    """A cell's value as text without tabs, line breaks or double quotes, which would confuse the parser."""
    return "" if value is None else " ".join(str(value).replace('"', "'").split())


def _without_decimal_mark(value: object) -> str:
    """A cell's text, with a float such as 1.234 written as 1234e-3.

    Numeric cells then parse correctly whichever decimal mark the sheet's text cells use.
    """
    if not isinstance(value, float):
        return _cell_text(value)
    sign, digits, exponent = Decimal(repr(value)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
