"""`table`: a file with a header to named columns."""

import re
from pathlib import Path

import numpy as np

from hvimodel.data import limits
from hvimodel.data.excel import EXCEL, SHEET_HINT, read_sheet
from hvimodel.data.grid import UNSAVED, Grid, read_grid
from hvimodel.data.labelled import nearest_hint
from hvimodel.data.layout import check_no_total, find_layout
from hvimodel.data.numbers import is_meant_as_number, is_missing
from hvimodel.data.text import file_kind, plain_text, quoted
from hvimodel.errors import DataError

_TRUTH = {"true": "1", "false": "0"}  # as a workbook or a data frame gives the same column


class Table:
    """Named columns. A column is judged when it is asked for, so a gap in an unused one does no harm."""

    def __init__(self, grid: Grid) -> None:
        layout = find_layout(grid, header=True)
        if layout.names is None or all(map(is_meant_as_number, layout.names)):
            row = layout.first_row - (layout.names is not None)
            raise grid.error("a table needs a header row of names", row, hint="for bare numbers, use load(...)")
        self.names: tuple[str, ...] = layout.names
        self._grid, self._layout = grid, layout
        self._rows = range(layout.first_row, len(grid.rows))
        self._cells = list(zip(*(layout.cells(grid, row) for row in self._rows), strict=True))
        self._columns: dict[int, np.ndarray] = {}
        self._check_one_header()
        grid.find_mark(layout.first_row, layout.columns.start)
        check_no_total(grid, layout)

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, name: str) -> np.ndarray:
        if not isinstance(name, str):
            raise DataError("a table is indexed by a column's name", hint='pick the column first: plants["cost"][0]')
        return self.column(name)

    def column(self, name: str) -> np.ndarray:
        """Numbers or text. Failing an exact match, the name's case, spaces and underscores do not count."""
        matches = [index for index, each in enumerate(self.names) if each == name]
        matches = matches or [index for index, each in enumerate(self.names) if _folded(each) == _folded(name)]
        if not matches:
            hint = nearest_hint(name, self.names, "columns")
            if self._grid.other_sheets:
                hint += f" ({SHEET_HINT}: {', '.join(map(quoted, self._grid.other_sheets[:12]))})"
            raise DataError(f"{self._grid.path} has no column {quoted(name)}", hint=hint)
        if len(matches) > 1:
            column = self._layout.columns[matches[1]]
            raise self._grid.cell_error(f"repeats the name {quoted(name)}", self._layout.first_row - 1, column)
        if matches[0] not in self._columns:
            self._columns[matches[0]] = self._read(matches[0])
        return self._columns[matches[0]]

    def _read(self, index: int) -> np.ndarray:
        cells, column = self._cells[index], self._layout.columns[index]
        distinct = set(cells)
        if (words := {cell.lower() for cell in distinct if not is_missing(cell)}) and words <= _TRUTH.keys():
            cells = tuple(_TRUTH.get(cell.lower(), cell) for cell in cells)
            distinct = set(cells)
        if _is_numeric(distinct):
            return np.array([self._grid.number(cell, row, column) for row, cell in zip(self._rows, cells, strict=True)])
        for gap in ("", UNSAVED):
            if gap in distinct:
                raise self._grid.gap_error(gap, self._rows[cells.index(gap)], column)
        # NumPy pads every text to the longest.
        limits.check_dense((len(cells), max(map(len, cells))), f"the text of column {quoted(self.names[index])}")
        return np.array(list(map(plain_text, cells)))

    def _check_one_header(self) -> None:
        if len(self) < 3 or any(is_meant_as_number(cells[0]) for cells in self._cells):
            return
        above_numbers = [cells[0] for cells in self._cells if all(map(is_meant_as_number, cells[1:]))]
        if len(above_numbers) > 1 and not all(map(is_missing, above_numbers)):
            cause = f"row {self._grid.lines[self._rows[0]]} has text above columns of numbers, like a second header"
            raise self._grid.error(cause, self._rows[0], hint="keep one row of names, and no row of units or groups")


def read_table(path: str | Path, sheet: str | None = None, *, encoding: str | None = None) -> Table:
    """The language's `table`: a file's columns, by the names in its header.

    Parameters
    ----------
    path : path
        Delimited text, or an .xlsx workbook.
    sheet : str, optional
        The sheet of a workbook. By default, the first visible one.
    encoding : str, optional
        The code page of a file that is not UTF-8 or UTF-16, such as "cp1250".
    """
    if file_kind(path) in EXCEL:
        return Table(read_sheet(path, sheet))
    if sheet is not None:
        raise DataError(f"{path} is not an Excel workbook, so it has no sheet {quoted(str(sheet))}")
    return Table(read_grid(path, limits.TABLE_BYTES, encoding))


def _folded(name: str) -> str:
    return re.sub(r"[\s_]+", "", name).casefold()


def _is_numeric(cells: set[str]) -> bool:
    """Whether a column is meant as numbers, faults and all. Names such as "depot", "1" and "007" are text."""
    numbers = {cell for cell in cells if is_meant_as_number(cell)}
    words = {cell for cell in cells - numbers if not is_missing(cell)}
    if not all(cell.isdecimal() for cell in numbers):
        return len(numbers) >= len(words)
    if any(len(cell) > 1 and cell[0] == "0" for cell in numbers):
        return False
    if words:  # "12 kg" or "about 12" among numbers is a fault; "12a" or "N12" is a name
        return len(numbers) >= len(words) and all(re.search(r"\d\s|[\s~<>]\d|\d[.,]\d", word) for word in words)
    return bool(numbers) or cells != {"NA"}
