"""An Excel workbook, as the lines of a table with tabs between its entries. A line is a row of the sheet."""

import contextlib
import io
import warnings
import zipfile
from collections.abc import Sequence
from typing import Any

from .._machine.extras import optional
from .layout import find_layout
from .text import MOST_BYTES, TextLines

#: A sheet's XML is about this many times as long as its text.
_MARKUP = 8


def is_workbook(data: bytes) -> bool:
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(io.BytesIO(data)) as archive:
        return "xl/workbook.xml" in archive.namelist()
    return False


def lines_of(data: bytes, columns: Sequence[str], mark: str) -> TextLines:
    """The lines of the one sheet that has those columns. Numbers are written with that decimal mark."""
    sheets = {
        name: TextLines(text.encode(errors="replace"))
        for name, text in _sheets(data, mark).items()
        if text.strip()
    }
    suitable = []
    for name, lines in sheets.items():
        with contextlib.suppress(ValueError):
            find_layout(lines, columns)
            suitable.append(name)
    if len(suitable) > 1:
        raise ValueError(
            f"the sheets {', '.join(map(repr, suitable))} all have those columns: save the one that you want "
            "by itself"
        )
    return sheets[suitable[0]] if suitable else next(iter(sheets.values()), TextLines(b""))


def _sheets(data: bytes, mark: str) -> dict[str, str]:
    openpyxl = optional("openpyxl", "io")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MARKUP * MOST_BYTES:
            raise ValueError("it is too large a workbook: save the columns that you need as CSV")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # on styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return {sheet.title: _with_tabs(sheet, mark) for sheet in book.worksheets}
    except Exception as error:  # the archive, the XML and openpyxl each have their own kinds
        raise ValueError(f"this workbook cannot be read ({error}): save the table as CSV") from None


def _with_tabs(sheet: Any, mark: str) -> str:
    sheet.reset_dimensions()  # some programs record them wrongly, which would cut the sheet short
    rows = [[_text(value, mark) for value in row] for row in sheet.iter_rows(values_only=True)]
    width = max(map(len, rows), default=0)
    return "\n".join("\t".join(row + [""] * (width - len(row))) for row in rows)


def _text(value: object, mark: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", mark)
    return "" if value is None else " ".join(str(value).replace('"', "'").split())
