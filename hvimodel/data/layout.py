"""Where a grid's header, labels and data are."""

import math
import re
from collections import Counter
from dataclasses import dataclass

from hvimodel.data.grid import SPACES, Grid
from hvimodel.data.numbers import is_meant_as_number, is_missing, parse_number, parse_plain
from hvimodel.data.text import quoted
from hvimodel.errors import DataError

_TOTAL = re.compile(r"(grand )?totals?:?|sum:?|summe:?|gesamt:?|totaa?le?:?", re.IGNORECASE)
_YEARS = range(1900, 2101)


@dataclass(frozen=True)
class Layout:
    first_row: int  # of the data; a header is the row before it
    columns: range  # without the empty ones on either side
    names: tuple[str, ...] | None = None  # one for each column; "" over a column of row labels

    def cells(self, grid: Grid, row: int) -> list[str]:
        """A data row's cells in these columns."""
        cells = grid.cells(row)
        if len(cells) < self.columns.stop or any(cells[self.columns.stop :]) or any(cells[: self.columns.start]):
            filled = [column for column, cell in enumerate(cells) if cell and column not in self.columns]
            count = max(_used(cells), min(len(cells), self.columns.stop)) - self.columns.start
            note = "if this is a note, start it with # and a space" if grid.is_set_apart(max(row - 1, 0)) else None
            raise grid.cell_error(
                f"{'lies outside the table' if filled else 'is missing'}: the row has {count} "
                f"cell{'s' * (count != 1)}, and the table {len(self.columns)} columns",
                row,
                filled[0] if filled else len(cells),
                "a number or text that holds the separator needs quotation marks" if filled else note,
            )
        return cells[self.columns.start : self.columns.stop]

    def side(self, grid: Grid, most: int | None = None) -> list[str]:
        """The first cell of each data row, or of the first `most`."""
        left = self.columns.start
        return ["".join(grid.cells(row, left + 1)[left:]) for row in range(self.first_row, len(grid.rows))[:most]]


def find_layout(grid: Grid, header: bool | None) -> Layout:
    """Unless `header` says which it is, a first row that can be data is data."""
    sample = grid.sample()
    left = min(next((column for column, cell in enumerate(cells) if cell), len(cells)) for cells in sample)
    rows = [cells[left : _used(cells)] for cells in sample]
    filled = [cells for cells in rows if cells]
    if not filled:
        raise DataError(f"{grid.path} is empty")
    counts = Counter(map(len, [cells for cells in filled if _holds_numbers(cells)] or filled))
    width = max(counts, key=lambda length: (counts[length], length))
    top = next(row for row in range(len(rows)) if len(rows[row]) >= width and not _is_title(grid, rows, row, width))
    if header is not False and _is_header(grid, rows, top):
        names, first_row = rows[top], top + 1
    elif header is not False and _is_short_header(grid, rows, top - 1, width):
        names, first_row, top = ["", *rows[top - 1]], top, top - 1
    elif header:
        names, first_row = rows[top], top + 1
    else:
        names, first_row = None, top
    for row in range(top):
        if _belongs_to_table(grid, rows, row, top, has_header=names is not None):
            return Layout(row, range(left, left + width))  # reading it will name the gap
    if first_row == len(grid.rows):
        raise grid.error("there is a header but no data below it", top)
    return Layout(first_row, range(left, left + len(names or range(width))), tuple(names) if names else None)


def check_no_total(grid: Grid, layout: Layout) -> None:
    """A spreadsheet's last row often adds up the others, and would count everything twice."""
    last = len(grid.rows) - 1
    cells = layout.cells(grid, last)
    label = next((cell for cell in cells if _TOTAL.fullmatch(cell)), None)
    if label is None or last - layout.first_row < 2:
        return
    sums = [0.0] * len(cells)
    for row in range(layout.first_row, last):
        values = (parse_number(cell, grid.mark or "") or 0.0 for cell in layout.cells(grid, row))
        sums = [total + value for total, value in zip(sums, values, strict=True)]
    stated = (parse_number(cell, grid.mark or "") for cell in cells)
    if any(value and math.isclose(value, total, rel_tol=0.01) for value, total in zip(stated, sums, strict=True)):
        cause = f"row {grid.lines[last]}, {quoted(label)}, adds up the rows above it"
        raise grid.error(cause, last, hint="remove the row, or rename it if it is data")


def _used(cells: list[str]) -> int:
    """The number of cells up to the last that holds something."""
    return next((count for count in range(len(cells), 0, -1) if cells[count - 1]), 0)


def _holds_numbers(cells: list[str]) -> bool:
    return any(map(is_meant_as_number, cells)) or all(map(is_missing, cells[1:] or cells))


def _is_title(grid: Grid, rows: list[list[str]], row: int, width: int) -> bool:
    """Whether a row that is wide enough to be the header is prose."""
    cells = rows[row]
    if row + 1 == len(rows) or not any(len(below) >= width for below in rows[row + 1 :]):
        return False
    if grid.separator == SPACES and len(cells) > width:
        return 2 * sum(map(is_meant_as_number, cells)) < len(cells)
    if _holds_numbers(cells) and (is_meant_as_number(cells[0]) or not grid.is_set_apart(row)):
        return False
    above_header = len(rows[row + 1]) >= width and not _holds_numbers(rows[row + 1])
    numbers_follow = row + 2 < len(rows) and _holds_numbers(rows[row + 2])
    is_longer = len(cells) > len(rows[row + 1]) and bool(rows[row + 1] and rows[row + 1][0])
    # In a single column, the row below may be a faulty first number instead.
    is_alone = width == 1 and not re.search(r"(?<![^\W\d])\d", "".join(rows[row + 1]))
    return above_header and numbers_follow and (grid.is_set_apart(row) or is_longer or is_alone)


def _is_header(grid: Grid, rows: list[list[str]], row: int) -> bool:
    """Whether a row can only be a header: it holds no numbers, or has an empty cell above row labels."""
    cells, below = rows[row], [each for each in rows[row + 1 :] if each]
    if not _holds_numbers(cells):
        return True
    if not below or len(cells) < 2 or cells[0]:
        return False
    names, side = cells[1:], [each[0] for each in below]
    is_index = is_count(side) and (is_count(names) or are_years(names) or not is_meant_as_number(names[0]))
    return grid.is_quoted(row) or is_index or names == side or not all(map(is_meant_as_number, side))


def _is_short_header(grid: Grid, rows: list[list[str]], row: int, width: int) -> bool:
    """R leaves out the name over the row labels."""
    if row < 0 or len(rows[row]) != width - 1 or len(grid.cells(row)) >= len(grid.cells(row + 1)):
        return False
    side = [cells[0] for cells in rows[row + 1 :] if cells]
    has_labels = grid.is_quoted(row + 1) or not any(map(is_meant_as_number, side))
    if _holds_numbers(rows[row]):
        return has_labels and all(map(is_meant_as_number, rows[row]))
    could_be_prose = width == 2 or grid.separator == SPACES
    if grid.is_set_apart(row) and (could_be_prose or not has_labels):
        return False
    if has_labels:
        return True
    is_index = all(cell.isdecimal() for cell in side) and len(set(side)) == len(side)
    if is_index and could_be_prose:
        raise grid.error(
            f"row {grid.lines[row]} may be a title, or a header that has no name for a first column of labels",
            row,
            hint='put an empty row below a title, or "" before the names in a header',
        )
    return is_index


def _belongs_to_table(grid: Grid, rows: list[list[str]], row: int, top: int, has_header: bool) -> bool:
    """Whether a narrow row above the table is a faulty part of it, rather than a title or a note."""
    cells = [cell for cell in rows[row] if cell]
    if cells and all(is_meant_as_number(cell) or is_missing(cell) for cell in cells):
        return True
    if has_header or any(grid.is_set_apart(above) for above in range(row, top)):
        return False
    return len(cells) > 1 and (grid.separator != SPACES or all(map(is_meant_as_number, cells[1:])))


def is_count(cells: list[str]) -> bool:
    """Whether the cells count up from 0, 1 or a year."""
    start = parse_plain(cells[0]) if cells else None
    if start is None or not (start in (0, 1) or start in _YEARS):
        return False
    return cells == [str(int(start) + step) for step in range(len(cells))]


def are_years(cells: list[str]) -> bool:
    return all(len(cell) == 4 and cell.isdecimal() and int(cell) in _YEARS for cell in cells)
