"""Delimited text as rows of cells: finds the separator and the decimal mark, and names a cell's place."""

import csv
import re
from bisect import bisect
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from unicodedata import normalize

from hvimodel.data.numbers import is_meant_as_number, is_missing, is_number, parse_number
from hvimodel.data.text import quoted, read_text, warn
from hvimodel.errors import DataError, Position

SAMPLE = 200  # rows from which the layout is judged
SPACES = " "  # as a separator: any run of blanks
UNSAVED = "#FORMULA!"  # the cell of a formula that has no value; like "#REF!", it counts as missing
_SAMPLE_CHARACTERS = 2**20
_QUOTED = re.compile(r'"[^"]*"')
_COMMENT = re.compile(r"#(?:\s|$)|```")
_INVISIBLE = " \t\0\u00a0\u200b\u202f\ufeff"


@dataclass(eq=False)
class Grid:
    """The rows of a file that hold something. Rows are split on demand, since a numeric file never needs it."""

    path: str
    rows: list[str]
    lines: list[int]  # where each row starts in the file
    separator: str
    mark: str | None = None  # the decimal mark, as `parse_number` takes it; None until it is found
    other_sheets: tuple[str, ...] = ()  # of a workbook, if none was asked for by name

    def cells(self, row: int, count: int | None = None) -> list[str]:
        """A row's cells, or its first `count`, without the blanks around them."""
        text = self.rows[row]
        if self.separator == SPACES:
            text = text.replace("\t", " ").strip()
        if '"' in text:
            try:
                cells = next(csv.reader([text], delimiter=self.separator, skipinitialspace=True))
            except csv.Error as error:
                raise self.error(f"cannot split row {self.lines[row]}: {error}", row) from None
        else:
            cells = re.split(" +", text) if self.separator == SPACES else text.split(self.separator, count or -1)
        if text.isascii():
            return [cell.strip(_INVISIBLE) for cell in cells[:count]]
        return [normalize("NFC", cell.strip(_INVISIBLE)) for cell in cells[:count]]

    def sample(self) -> list[list[str]]:
        return [self.cells(row) for row in range(len(_first_rows(self.rows)))]

    def is_quoted(self, row: int) -> bool:
        return self.rows[row].lstrip().startswith('"')

    def is_set_apart(self, row: int) -> bool:
        """Whether an empty row follows."""
        return row + 1 < len(self.rows) and self.lines[row + 1] > self.lines[row] + self.rows[row].count("\n") + 1

    def error(self, cause: str, row: int, column: int = 0, hint: str | None = None) -> DataError:
        text = self.rows[row].partition("\n")[0]
        masked = _QUOTED.sub(lambda match: "q" * len(match[0]), text)
        gaps = re.finditer(r"(?<=\S)[ \t]+" if self.separator == SPACES else re.escape(self.separator), masked)
        starts = [0, *(gap.end() for gap in gaps)]
        offset = starts[column] if column < len(starts) else len(text)
        return DataError(cause, Position(self.path, self.lines[row], offset + 1, text), hint)

    def cell_error(self, fault: str, row: int, column: int, hint: str | None = None) -> DataError:
        return self.error(f"row {self.lines[row]}, column {column + 1} {fault}", row, column, hint)

    def gap_error(self, cell: str, row: int, column: int) -> DataError:
        if cell == UNSAVED:
            hint = "open the workbook in a spreadsheet program and save it, which works the formulas out"
            return self.cell_error("holds a formula with no saved value", row, column, hint)
        fault = f"holds {quoted(cell)}, not a number" if cell else "is empty"
        return self.cell_error(fault, row, column, "fill the gap, or remove the row")

    def number(self, cell: str, row: int, column: int) -> float:
        value = parse_number(cell, self.mark or "")
        if value is not None:
            return value
        if is_missing(cell):
            raise self.gap_error(cell, row, column)
        hint = "write the number alone, as in -1234.5: no unit, percent sign or brackets"
        if not any(map(str.isdigit, cell)):
            hint = "columns of text beside columns of numbers are read by table(...)"
        elif re.fullmatch(r"[-+]?\d+/\d+", cell):
            hint = "write a fraction as a decimal"
        elif re.fullmatch(r"[-+]?\d{1,3}( \d{3})+([.,]\d*)?", cell):
            hint = "remove the space inside the number"
        elif is_number(cell) and not self.mark:
            hint = "the cell is stored as text; convert it to a number"
        elif is_number(cell):
            hint = f"other numbers in this file have a decimal {'comma' if self.mark == ',' else 'point'}"
        raise self.cell_error(f"holds {quoted(cell)}, not a number", row, column, hint)

    def find_mark(self, first_row: int, first_column: int) -> None:
        """Takes the decimal mark from the first number that can be read in only one way."""
        if self.mark is not None:
            return
        doubtful = None
        for row, column, cell in self._marked_cells(first_row, first_column):
            readings = {mark: value for mark in ".," if (value := parse_number(cell, mark)) is not None}
            if len(readings) == 1:
                (self.mark,) = readings
                return
            if len(set(readings.values())) == 2:
                doubtful = doubtful or (row, column, cell)
        self.mark = "," if self.separator == ";" else "."  # semicolons are there to free the comma
        if doubtful and self.mark not in doubtful[2]:
            row, column, cell = doubtful
            raise self.cell_error(
                f"holds {quoted(cell)}, whose mark may be decimal or may group thousands",
                row,
                column,
                f"write {cell}0 if it is decimal, or save the file without thousands separators",
            )

    def _marked_cells(self, first_row: int, first_column: int) -> Iterator[tuple[int, int, str]]:
        comma = '"' if self.separator == "," else ","  # in a comma-separated file, only quotes let one into a cell
        for row in range(first_row, len(self.rows)):
            if "." in self.rows[row] or (comma in self.rows[row] and "," in self.rows[row]):
                for column, cell in enumerate(self.cells(row)[first_column:], first_column):
                    if "." in cell or "," in cell:
                        yield row, column, cell


def read_grid(path: str | Path, limit: int, encoding: str | None) -> Grid:
    rows, lines, comments = _rows(read_text(path, limit, encoding).split("\n"), str(path))
    declared = re.fullmatch(r'"?sep=([,;\t| ])"?', rows[0], re.IGNORECASE) if rows else None  # Excel's convention
    if declared:
        del rows[0], lines[0]
    if not rows:
        raise DataError(f"{path} is empty")
    grid = Grid(str(path), rows, lines, declared[1] if declared else _separator(_first_rows(rows)))
    if grid.separator == "," and not declared:
        _check_lone_commas(grid)
    _restore_numbered_rows(grid, comments)
    return grid


def _restore_numbered_rows(grid: Grid, comments: dict[int, str]) -> None:
    """Among rows with labels, `# 1,2.5` is likelier a row than a comment, and `# north,2.5` may be either."""
    last = grid.cells(len(grid.rows) - 1)
    if len(last) < 2 or is_meant_as_number(last[0]):
        return
    top = 0 if any(map(is_meant_as_number, grid.cells(0)[1:])) else grid.lines[0]  # above a header, all are notes
    kept: dict[int, str] = {}
    skipped: dict[int, str] = {}
    for line, text in comments.items():
        label, *cells = (cell.strip(' "') for cell in _QUOTED.sub("0", text).split(grid.separator))
        is_numbered, has_numbers = label[1:].strip().isdecimal(), any(map(is_number, cells))
        if line > top and len(cells) + 1 == len(last) and (is_numbered or has_numbers):
            (kept if is_numbered and has_numbers else skipped)[line] = text
    for found, reading in ((kept, "read as data, not as a comment"), (skipped, "skipped as a comment")):
        for line, text in list(found.items())[:1]:
            more = f", with {len(found) - 1:,} more like it" * (len(found) > 1)
            fix = "Put its label in quotation marks if it is data, and remove it if it is not."
            warn(f"{grid.path}: row {line}, {quoted(text)}, is {reading}{more}. {fix}")
    if kept:
        rows = sorted([*zip(grid.lines, grid.rows, strict=True), *kept.items()])
        grid.lines, grid.rows = [line for line, _ in rows], [text for _, text in rows]


def _rows(lines: list[str], path: str) -> tuple[list[str], list[int], dict[int, str]]:
    """The rows that hold something, where each starts, and the comments. Joins the lines of a quoted cell."""
    rows, numbers, comments = [], [], {}
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        is_gap = line == '""'  # how a single column's missing value is written
        if not line.strip(' \t,;"\u00a0') and not is_gap:
            continue
        if _COMMENT.match(line):
            comments[number] = line
            continue
        if '"' in line and line.count('"') % 2 and _opens_cell(line):
            pieces = [line]
            for _, piece in numbered:
                pieces.append(piece)
                if piece.count('"') % 2:
                    break
            else:
                where = Position(path, number, line.rfind('"') + 1, line)
                raise DataError("this quotation mark is never closed", where)
            line = "\n".join(pieces)
        rows.append(line)
        numbers.append(number)
    return rows, numbers, comments


def _opens_cell(line: str) -> bool:
    """Whether the line's odd quotation mark starts a cell, unlike the inches in `5" pipe`."""
    return line.replace('""', "").rpartition('"')[0][-1:] in ("", ",", ";", "\t", " ")


def _first_rows(rows: list[str]) -> list[str]:
    count = 1 + bisect(list(accumulate(map(len, rows[:SAMPLE]))), _SAMPLE_CHARACTERS)
    return rows[: min(max(count, 8), SAMPLE)]


def _separator(rows: list[str]) -> str:
    rows = [_QUOTED.sub("q", row[:10_000]).replace(",\t", ",").replace(";\t", ";").rstrip() for row in rows]
    body = rows[len(rows) // 2 :]  # titles are at the top

    def is_usual(flags: Iterable[object]) -> bool:
        return 2 * sum(map(bool, flags)) >= len(body)

    for separator in "\t;":
        if is_usual(separator in row for row in body):
            # Text in a comma-separated file may hold semicolons; then the header tells.
            in_text = separator not in rows[0] and len({row.count(",") for row in rows}) == 1 and "," in rows[0]
            return "," if in_text else separator
    words = [row.split() for row in body]
    is_aligned = len({len(row.split()) for row in rows}) == 1 and len(words[0]) > 1
    if is_usual("," in row for row in body):
        only_decimal = not any(re.search(r"(?<!\d),|,(?!\d)", row) for row in body)
        side_by_side = is_usual(sum(map(is_number, each)) > 1 for each in words)
        under_header = is_aligned and "," not in rows[0]
        return SPACES if only_decimal and (side_by_side or under_header) else ","
    if is_usual("|" in row for row in body):
        return "|"
    if len(rows[0].split()) == 1 and all(re.fullmatch(r"[^\W\d]\S+ \d+", row) for row in rows[1:]):
        return ","  # one column of names such as "plant 1"
    if is_aligned or is_usual(len(each) > 1 and any(map(is_meant_as_number, each)) for each in words):
        return SPACES
    return next((separator for separator in ",;\t" if any(separator in row for row in body)), ",")


def _check_lone_commas(grid: Grid) -> None:
    """One column with decimal commas looks like two columns of whole numbers."""
    rows = [row.strip().replace("\u2212", "-") for row in _first_rows(grid.rows)]
    has_one_name = "," not in _QUOTED.sub("q", rows[0]) and not is_number(rows[0])
    body = rows[has_one_name:]
    if not all(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", row) for row in body) or "," not in "".join(body):
        return
    if any(re.match(r"-0,|0,0\d", row) for row in body):
        grid.separator = ";"
    elif (
        has_one_name
        or any(re.search(r",0\d", row) for row in body)
        or not all("," in row for row in body)
        or (all(row.startswith("0,") for row in body) and any(len(row) > 3 for row in body))
    ):
        row = next(row for row in range(has_one_name, len(rows)) if "," in rows[row])
        counts = "" if all("," in each for each in body) else ", of which some rows lack the second"
        raise grid.error(
            f"{quoted(rows[row])} in row {grid.lines[row]} may have a decimal comma, or be two columns{counts}",
            row,
            hint="add the first line sep=; for decimal commas, or sep=, for two columns",
        )
