"""One sheet of an Excel workbook as a grid."""

import csv
import datetime
import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from hvimodel.data import limits
from hvimodel.data.checks import reading
from hvimodel.data.grid import UNSAVED, Grid
from hvimodel.data.labelled import label_text, nearest_hint
from hvimodel.data.text import file_kind, quoted
from hvimodel.errors import DataError
from hvimodel.extras import require

EXCEL = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")
CELLS = 20_000_000
SHEET_HINT = 'table("FILE", "SHEET") reads another sheet'
_LAST_ROW = 2**20
_BARE_FORMULA = re.compile(rb"(?:</f>|<f\b[^<>]*/>)\s*(?:<v\s*/>|<v></v>)?\s*</c>")


def read_sheet(path: str | Path, sheet: str | None) -> Grid:
    """The named sheet, or the first visible one. A formula gives the value that was last saved with it."""
    if file_kind(path) not in EXCEL[:2]:
        raise DataError(f"cannot read {path}: of spreadsheets, only .xlsx is read", hint="save it as .xlsx or .csv")
    openpyxl = require("openpyxl", "reading .xlsx")
    with reading(path, "a readable Excel workbook") as file:
        archive = zipfile.ZipFile(file)
        unpacked = sum(member.file_size for member in archive.infolist())
        limits.check_bytes(unpacked, limits.UNPACKED_TEXT_BYTES, f"{path}, unpacked,")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        chosen = _choose(book, sheet, path)
        others = () if sheet else tuple(name for name in book.sheetnames if name != chosen.title)
        chosen.reset_dimensions()  # the declared size is often wrong
        rows = chosen.iter_rows(values_only=True)
        if _may_lack_values(archive):
            rows = _marked_rows(chosen, openpyxl.load_workbook(file, read_only=True, keep_links=False)[chosen.title])
        return replace(_grid(rows, chosen.title, str(path)), other_sheets=others)


def _choose(book: Any, name: str | None, path: str | Path) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is None:
        return next((sheet for sheet in sheets.values() if sheet.sheet_state == "visible"), book.worksheets[0])
    for title, sheet in sheets.items():
        if title.casefold() == str(name).casefold():  # as in Excel
            return sheet
    raise DataError(f"{path} has no sheet {quoted(str(name))}", hint=nearest_hint(str(name), sheets, "sheets"))


def _may_lack_values(archive: zipfile.ZipFile) -> bool:
    """A program may write formulas and not work them out. Only then is it worth reading a sheet twice."""
    return any(_BARE_FORMULA.search(archive.read(name)) for name in archive.namelist() if name.endswith(".xml"))


def _marked_rows(values: Any, formulas: Any) -> Iterator[tuple[Any, ...]]:
    """A formula without a value would pass for an empty cell, and a row or edge column of them be skipped."""
    formulas.reset_dimensions()
    for saved, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        yield tuple(
            # A formula that gave "" has the type of text.
            UNSAVED if cell.value is None and cell.data_type == "n" and twin.data_type == "f" else cell.value
            for cell, twin in zip(saved, written, strict=True)
        )


def _grid(sheet: Iterable[tuple[Any, ...]], title: str, path: str) -> Grid:
    rows: list[list[str]] = []
    lines, width, seen = [], 0, 0
    for line, values in enumerate(sheet, 1):
        seen += len(values)
        if line > _LAST_ROW or max(seen, len(rows) * width) > CELLS:
            raise DataError(f"{path} has a sheet past the limit of {CELLS:,} cells")
        if values.count(None) < len(values) and any(cells := [_text(value) for value in values]):
            rows.append(cells)
            lines.append(line)
            width = max(width, len(cells))
    if not rows:
        raise DataError(f"the sheet {quoted(title)} of {path} is empty", hint=SHEET_HINT)
    limits.check_dense((len(rows), width), path, CELLS)
    return Grid(path, [_joined(cells + [""] * (width - len(cells))) for cells in rows], lines, ",", mark="")


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, int | float):
        return label_text(value)
    return "" if value is None else str(value).strip()


def _joined(cells: list[str]) -> str:
    csv.writer(row := io.StringIO()).writerow(cells)
    return row.getvalue().removesuffix("\r\n")
