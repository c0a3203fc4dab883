"""A grid as a matrix of numbers, with its header and first column as labels."""

from typing import Any

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.data import limits
from hvimodel.data.grid import SPACES, UNSAVED, Grid
from hvimodel.data.headers import Declared, choose_reading
from hvimodel.data.labelled import LabelledArray, first_repeat
from hvimodel.data.layout import Layout, check_no_total
from hvimodel.data.text import plain_text, quoted

_BLOCK_CELLS = 100_000


def grid_array(grid: Grid, header: bool | None, labels: bool | None, axes: Declared | None) -> LabelledArray:
    layout, skip = choose_reading(grid, header, labels, axes)
    grid.find_mark(layout.first_row, layout.columns.start + skip)
    rows, width = range(layout.first_row, len(grid.rows)), len(layout.columns) - skip
    limits.check_dense((len(rows), width), grid.path)
    values = np.empty((len(rows), width))
    step = max(1, _BLOCK_CELLS // width)
    for start in range(0, len(rows), step):
        block = rows[start : start + step]
        plain = _plain_block(grid, layout, block, skip)
        values[start : start + step] = _careful_block(grid, layout, block, skip) if plain is None else plain
    check_no_total(grid, layout)
    keys = (_row_labels(grid, layout) if skip else None, _column_labels(grid, layout, skip))
    if width == 1:
        return LabelledArray(values[:, 0], keys[:1] if len(rows) > 1 or skip else keys[1:])
    return LabelledArray(values[0], keys[1:]) if len(rows) == 1 else LabelledArray(values, keys)


def _plain_block(grid: Grid, layout: Layout, block: range, skip: int) -> Floats | None:
    """NumPy's fast reader, for rows of nothing but ordinary finite numbers. None if there is anything else."""
    rows = grid.rows[block.start : block.stop]
    if grid.mark == ",":
        if grid.separator == ",":
            return None
        rows = [row.replace(".", "?").replace(",", ".") for row in rows]
    margins = (column for column in range(len(grid.cells(block.start))) if column not in layout.columns)
    converters: dict[int | str, Any] = dict.fromkeys(margins, _empty_cell)
    if skip:
        converters[layout.columns.start] = lambda label: 0.0
    delimiter = None if grid.separator == SPACES else grid.separator
    if delimiter is None and not all(map(str.isascii, rows)):
        return None  # NumPy would split at a no-break space, which groups thousands
    try:
        values = np.loadtxt(rows, delimiter=delimiter, comments=None, quotechar='"', converters=converters, ndmin=2)
    except ValueError:
        return None
    values = values[:, layout.columns.start + skip : layout.columns.stop]
    return values if values.shape == (len(block), len(layout.columns) - skip) and np.isfinite(values).all() else None


def _empty_cell(cell: str) -> float:
    if cell.strip():
        raise ValueError(cell)
    return 0.0


def _careful_block(grid: Grid, layout: Layout, block: range, skip: int) -> list[list[float]]:
    columns = layout.columns[skip:]
    return [
        [grid.number(cell, row, column) for column, cell in zip(columns, layout.cells(grid, row)[skip:], strict=True)]
        for row in block
    ]


def _row_labels(grid: Grid, layout: Layout) -> tuple[str, ...]:
    labels = tuple(map(plain_text, layout.side(grid)))
    if "" in labels:
        raise grid.cell_error("is empty, but holds the row's label", layout.first_row + labels.index(""), 0)
    if UNSAVED in labels:
        raise grid.gap_error(UNSAVED, layout.first_row + labels.index(UNSAVED), layout.columns.start)
    if (label := first_repeat(labels)) is not None:
        row = layout.first_row + labels.index(label, labels.index(label) + 1)
        hint = "rows need distinct labels; for a long table, use table(...) and pivot(...)"
        raise grid.cell_error(f"repeats the label {quoted(label)}", row, layout.columns.start, hint)
    return labels


def _column_labels(grid: Grid, layout: Layout, skip: int) -> tuple[str, ...] | None:
    if layout.names is None:
        return None
    names = tuple(map(plain_text, layout.names[skip:]))
    header, columns = layout.first_row - 1, layout.columns[skip:]
    if "" in names:
        raise grid.cell_error("is empty, but holds the column's name", header, columns[names.index("")])
    if (name := first_repeat(names)) is not None:
        column = columns[names.index(name, names.index(name) + 1)]
        raise grid.cell_error(f"repeats the name {quoted(name)}", header, column)
    return names
