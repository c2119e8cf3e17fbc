"""Reading a sheet of an Excel workbook as lines of text, one per row, with tabs between the cells."""

import contextlib
import io
import warnings
import zipfile
from collections.abc import Sequence
from typing import Any

from ..._support.machine.extras import optional
from .layout import Layout, find_layout

#: The largest unpacked workbook that is read. Its XML is about eight times as long as a CSV file.
_MAX_XML_BYTES = 256 * 2**20


def is_workbook(data: bytes) -> bool:
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_XML_BYTES:
            raise ValueError("it is too large when unpacked: save the columns that you need as CSV")
        return "xl/workbook.xml" in archive.namelist()
    return False


def find_sheet(data: bytes, columns: Sequence[str]) -> tuple[list[str], Layout]:
    """The lines and the layout of the one sheet that has those columns."""
    found, errors = {}, []
    for title, rows in _read_sheets(data).items():
        lines = ["\t".join(map(_text, row)) for row in rows]
        try:
            layout = find_layout(lines, columns)
        except ValueError as error:
            errors += [error] if any(map(any, rows)) else []
            continue
        lines[layout.start :] = ["\t".join(map(_without_decimal_mark, row)) for row in rows[layout.start :]]
        found[title] = lines, layout
    if len(found) > 1:
        titles = ", ".join(map(repr, found))
        raise ValueError(f"the sheets {titles} all have those columns: save the one that you want by itself")
    if not found:
        raise errors[0] if errors else ValueError("it is empty")
    return found.popitem()[1]


def _read_sheets(data: bytes) -> dict[str, list[list[Any]]]:
    load = optional("openpyxl", "io").load_workbook
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no data
            sheets = load(io.BytesIO(data), read_only=True).worksheets
            results = load(io.BytesIO(data), read_only=True, data_only=True).worksheets
            if not sheets:
                raise ValueError("no sheet was found, as happens with the format Strict Open XML")
            return {sheet.title: _values(sheet, saved) for sheet, saved in zip(sheets, results)}
    except Exception as error:  # the archive, the XML and openpyxl each have their own kinds
        raise ValueError(f"this workbook cannot be read ({error}): save the table as CSV") from None


def _values(sheet: Any, results: Any) -> list[list[Any]]:
    """Rows of equal length. A formula gives its saved result, and without one must not pass for empty."""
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
    width = max(map(len, rows), default=0)
    return [row + [None] * (width - len(row)) for row in rows]


def _text(value: object) -> str:
    return "" if value is None else " ".join(str(value).replace('"', "'").split())


def _without_decimal_mark(value: object) -> str:
    """Write 1.234 as 1234e-3, so that the decimal mark of the text cells cannot change a numeric cell."""
    if not isinstance(value, float):
        return _text(value)
    mantissa, _, exponent = repr(value).partition("e")
    whole, _, fraction = mantissa.partition(".")
    return f"{whole}{fraction}e{int(exponent or 0) - len(fraction)}"
