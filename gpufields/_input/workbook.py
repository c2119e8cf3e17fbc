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

#: The values of a sheet's cells.
Rows = list[list[Any]]
#: A sheet's XML is about this many times as long as its text.
_MARKUP = 8
#: The header of a sheet is looked for in this many rows.
_MAX_HEAD_ROWS = 400


def is_workbook(data: bytes) -> bool:
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(io.BytesIO(data)) as archive:
        return "xl/workbook.xml" in archive.namelist()
    return False


def lines_of(data: bytes, columns: Sequence[str]) -> TextLines:
    """The lines of the one sheet that has those columns."""
    sheets = {name: rows for name, rows in _sheets(data).items() if any(map(any, rows))}
    suitable = {}
    for name, rows in sheets.items():
        with contextlib.suppress(ValueError):
            suitable[name] = _with_tabs(
                rows, find_layout(_with_tabs(rows[:_MAX_HEAD_ROWS], _MAX_HEAD_ROWS), columns).first
            )
    if len(suitable) > 1:
        raise ValueError(
            f"the sheets {', '.join(map(repr, suitable))} all have those columns: save the one that you want "
            "by itself"
        )
    return next(iter(suitable.values()), None) or _with_tabs(next(iter(sheets.values()), []), _MAX_HEAD_ROWS)


def _sheets(data: bytes) -> dict[str, Rows]:
    openpyxl = optional("openpyxl", "io")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MARKUP * MOST_BYTES:
            raise ValueError("it is too large a workbook: save the columns that you need as CSV")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # on styles and extensions, which hold no data
            formulas, results = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only).worksheets
                for data_only in (False, True)
            )
            if not formulas:
                raise ValueError("no sheet was found, as happens with the format Strict Open XML")
            return {sheet.title: _values(sheet, saved) for sheet, saved in zip(formulas, results)}
    except Exception as error:  # the archive, the XML and openpyxl each have their own kinds
        raise ValueError(f"this workbook cannot be read ({error}): save the table as CSV") from None


def _values(sheet: Any, results: Any) -> Rows:
    """A formula gives its saved result. If it has none, it must not pass for an empty cell."""
    for each in sheet, results:
        each.reset_dimensions()  # some programs record them wrongly, which would cut the sheet short
    rows, formulas = [], set()
    for i, row in enumerate(sheet.rows):
        rows.append([cell.value for cell in row])
        formulas |= {(i, j) for j, cell in enumerate(row) if cell.data_type == "f"}
    for i, row in enumerate(results.rows if formulas else ()):
        for j, cell in enumerate(row):
            is_unsaved = (i, j) in formulas and cell.value is None and cell.data_type == "n"
            rows[i][j] = "a formula with no saved result" if is_unsaved else cell.value
    return rows


def _with_tabs(rows: Rows, header_rows: int) -> TextLines:
    width = max(map(len, rows), default=0)
    lines = (
        "\t".join([_text(value, k >= header_rows) for value in row] + [""] * (width - len(row)))
        for k, row in enumerate(rows)
    )
    return TextLines("\n".join(lines).encode(errors="replace"))


def _text(value: object, is_datum: bool) -> str:
    """A number is written with no decimal mark, as 1234e-3, so that no text cell can change how it reads."""
    if is_datum and isinstance(value, float):
        mantissa, _, exponent = repr(value).partition("e")
        whole, _, fraction = mantissa.partition(".")
        return f"{whole}{fraction}e{int(exponent or 0) - len(fraction)}"
    return "" if value is None else " ".join(str(value).replace('"', "'").split())
