"""Whether a first row and a first column of numbers are labels or data."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, TypeAlias

from hvimodel.data.grid import SAMPLE, Grid
from hvimodel.data.layout import Layout, are_years, find_layout, is_count
from hvimodel.data.numbers import is_meant_as_number, is_missing
from hvimodel.data.text import plain_text, quoted, warn

Declared: TypeAlias = Sequence[int | Sequence[Any]]  # each axis's length or labels
Reading: TypeAlias = tuple[Layout, bool]  # and whether the first column holds labels


def choose_reading(grid: Grid, header: bool | None, labels: bool | None, axes: Declared | None) -> Reading:
    """What the keywords say; else the one reading that fits the axes; else the likelier, with a warning if in doubt."""
    layout = find_layout(grid, header)
    if labels and len(layout.columns) == 1:
        raise grid.error("labels=true leaves no numbers, as there is only one column", layout.first_row)
    row, layouts, verdict = layout.first_row, [layout], None
    if header is None and layout.names is None and row + 1 < len(grid.rows):
        first = layout.cells(grid, row)
        below = [cells[layout.columns.start : layout.columns.stop] for cells in grid.sample()[row + 1 :]]
        verdict = _judge(first, [cells for cells in below if len(cells) == len(first)], labels)
        if verdict or any(_are_declared(names, axes) for names in (first, first[1:])):
            layouts.insert(verdict in (None, "data"), replace(layout, first_row=row + 1, names=tuple(first)))
    readings = [(each, skip) for each in layouts for skip in _sides(grid, each, labels, axes)]
    if axes is not None and len(fitting := [each for each in readings if _fits(grid, *each, axes)]) == 1:
        return fitting[0]
    if verdict == "neither":
        cause = f"row {grid.lines[row]} may be a header whose names are numbers, or data"
        raise grid.error(cause, row, hint="say which, with header=true or header=false in load(...)")
    if verdict:
        reading = "a header, but may be data" if verdict == "header" else "data, but may be a header"
        place = f"{grid.path}: row {grid.lines[row]}, {quoted(grid.rows[row])},"
        warn(f"{place} is read as {reading}. Say which, with header=true or header=false in load(...).")
    layout, skip = readings[0]
    if skip and (layout, False) in readings and layout.names and set(layout.side(grid)) != set(layout.names[1:]):
        column = f"{grid.path}: the column {quoted(layout.names[0])}"
        warn(f"{column} is read as labels, but may be data. Say which, with labels=true or labels=false in load(...).")
    return layout, skip


def _judge(first: list[str], below: list[list[str]], labels: bool | None) -> str | None:
    """The likelier of "header" and "data", or "neither", for a row that looks like labels. None for any other."""
    has_corner = len(first) > 1 and (labels or not is_meant_as_number(first[0]))
    names, body = first[has_corner:], [cells[has_corner:] for cells in below]
    cells = [cell for each in body for cell in each]
    has_decimals = not any(cell.lstrip("-").isdecimal() for cell in cells)  # as pandas writes every float
    is_dated = are_years(names) and names == sorted(set(names)) and not are_years(cells)
    is_counted = is_count(names) and (names == ["0"] or len(names) > 1) and not are_years(names)
    if not has_corner:
        if is_counted and names[0] == "0" and len(names) > 2 and has_decimals:
            return "neither"
        return "data" if is_dated or is_counted else None
    if sorted(names) == sorted(each[0] for each in below) or (is_dated and len(names) > 1 and is_count(names)):
        return "header"
    if not (is_dated or is_counted):
        return "data" if len(names) > 2 and _is_evenly_spaced(names) else None
    is_like_others = any(len(each) > 1 and (are_years(each) or is_count(each)) for each in body)
    if len(names) > (1 if is_dated else 4) and not is_like_others:
        return "neither"
    # A first cell such as "p1" above "p2" is one of the labels.
    if is_like_others or len({re.sub(r"\d+|^.$", "0", each[0]) for each in (first, *below[:1])}) == 1:
        return "data"
    if is_dated:  # 2000 is as likely a quantity, and so is 2030 among hundreds or thousands
        is_apart = not names[0].endswith("00") and not any(re.match(r"\d{3,4}\b", cell) for cell in cells)
        return "header" if is_apart else "data"
    return "header" if len(names) > 2 or has_decimals else "data"


def _is_evenly_spaced(cells: list[str]) -> bool:
    is_whole = all(cell.isdecimal() and len(cell) < 10 for cell in cells)
    return is_whole and len(steps := {int(b) - int(a) for a, b in pairwise(cells)}) == 1 and min(steps) > 0


def _sides(grid: Grid, layout: Layout, labels: bool | None, axes: Declared | None) -> list[bool]:
    """Whether the first column holds labels: the likelier answer, and then the other if it is possible."""
    if labels is not None or len(layout.columns) == 1:
        return [bool(labels)]
    side, names = layout.side(grid, SAMPLE), layout.names or ()
    if not names and len(side) == 1 and side[0][:1].isdigit():
        return [False]  # a lone row's mistyped first number
    words = sum(not is_meant_as_number(cell) and not is_missing(cell) for cell in side)
    if names[:1] == ("",) or 2 * words > len(side):
        return [True]
    if names and not is_meant_as_number(names[0]) and all(map(is_meant_as_number, names[1:])):
        is_keyed = all(map(str.isdecimal, side)) and len(set(side)) == len(side)  # under zone,1,2,3, not base,2030
        return [is_keyed, not is_keyed]
    return [False, True] if is_count(side) or are_years(side) or _are_declared(layout.side(grid), axes) else [False]


def _are_declared(keys: Sequence[str], axes: Declared | None) -> bool:
    return any(not isinstance(axis, int) and set(axis) == set(map(plain_text, keys)) for axis in axes or ())


def _fits(grid: Grid, layout: Layout, skip: bool, axes: Declared) -> bool:
    rows = (len(grid.rows) - layout.first_row, layout.side(grid) if skip else None)
    columns = (len(layout.columns) - skip, layout.names and layout.names[skip:])
    found = [rows] if columns[0] == 1 else [columns] if rows[0] == 1 else [rows, columns]
    return len(found) == len(axes) and all(
        length == axis if isinstance(axis, int) else _are_declared(keys, [axis]) if keys else length == len(axis)
        for (length, keys), axis in zip(found, axes, strict=True)
    )
