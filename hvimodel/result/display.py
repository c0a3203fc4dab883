"""Summaries for people: the same tables as plain text and as HTML."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from html import escape
from itertools import islice
from operator import call

import numpy as np

from hvimodel.arrays import Floats, Labels, Shape
from hvimodel.errors import printable
from hvimodel.result.record import (
    Key,
    LevelSummary,
    Quantity,
    Record,
    axis_keys,
    entry_keys,
    has_point,
    key_parts,
    key_width,
    quantities,
)

MAX_ROWS = 30
MAX_COLUMNS = 12
_BEHAVIOUR_ROWS = 200
_DIGITS = 7  # one more than `optimal` promises


@dataclass(frozen=True)
class Table:
    """The first row is the header. The first columns are text, and the others are aligned like numbers."""

    rows: list[list[str]]
    notes: list[str] = field(default_factory=list)
    text_columns: int = 1


Block = str | Table


def as_text(blocks: Iterable[Block]) -> str:
    return "\n\n".join(printable(block) if isinstance(block, str) else _table_text(block) for block in blocks)


def as_html(blocks: Iterable[Block]) -> str:
    parts = []
    for block in blocks:
        if isinstance(block, str):
            parts.append("<p>" + escape(block).replace("\n", "<br>") + "</p>")
            continue
        rows = (
            "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for tag, row in zip(["th"] + ["td"] * (len(block.rows) - 1), block.rows, strict=True)
        )
        parts += ["<table>", *rows, "</table>", *(f"<p>{escape(note)}</p>" for note in block.notes)]
    # The classes stop notebooks from typesetting a label that holds dollar signs.
    return '<div class="tex2jax_ignore mathjax_ignore">' + "".join(parts) + "</div>"


def summary(record: Record) -> Iterator[Block]:
    yield "\n".join([f"{record.status}: {record.message}", *(f"warning: {text}" for text in record.warnings)])
    if has_point(record.status):
        yield from _values(record)
        yield _levels(record.levels)
    work = record.solver
    yield f"{work.method}: {work.iterations:,} iterations, {work.epochs:,.1f} epochs, {work.seconds:.2f} s"


def level_title(index: int, count: int) -> str:
    return "lower" if index == 0 else "upper" if count == 2 else f"upper {index}"


def numbers(values: Floats) -> list[str]:
    """The entries in row order. Those below the accuracy of the largest are rounding noise, and print as 0."""
    flat = values.ravel()
    noise = 1e-9 * np.abs(flat[np.isfinite(flat)]).max(initial=1e-3)
    return ["?" if math.isnan(value) else "0" if abs(value) < noise else f"{value:.{_DIGITS}g}" for value in flat]


def entry_title(keys: Iterable[Key]) -> str:
    return ", ".join(map(str, key_parts(keys)))


def capped(header: list[str], rows: Iterable[list[str]], count: int, most: int = MAX_ROWS) -> Table:
    """A table of the first few of `count` rows."""
    notes = [f"... {count - most:,} more rows"] if count > most else []
    return Table([header, *islice(rows, most)], notes)


def _levels(levels: Sequence[LevelSummary]) -> Table:
    figures = ["objective", "best", "price"] if any(level.has_allowance for level in levels) else ["objective"]
    rows = [["level", *figures, "residual", "monotone"]]
    for index, level in enumerate(levels):
        shown = (_lone(getattr(level, name)) for name in figures)
        rows.append([level_title(index, len(levels)), *shown, _rough(level.residual), level.monotone])
    return Table(rows)


def _values(record: Record) -> Iterator[Block]:
    yield from (_behaviour(player, places) for player, places in record.behaviour.items())
    # Behaviour says all that a game's strategies, and the constraints that define them, would.
    said = ("x", "y", "dual(x_plan)", "dual(y_plan)") if record.behaviour else ()
    shown = [quantity for quantity in quantities(record) if quantity.key not in said]
    scalars = [quantity for quantity in shown if quantity.values.ndim == 0]
    # Vectors over one labelled set read best side by side.
    groups: dict[object, list[Quantity]] = {}
    for quantity in shown:
        if quantity.values.ndim:
            shared = quantity.values.ndim == 1 and quantity.labels[0]
            groups.setdefault(shared or quantity.key, []).append(quantity)
    yield from map(_arrays, groups.values())
    if scalars:
        yield "\n".join(f"{quantity.key} = {numbers(quantity.values)[0]}" for quantity in scalars)
    if record.players:
        rows = (
            [name, level_title(player.level, len(record.levels)), _lone(player.objective), _rough(player.regret)]
            for name, player in record.players.items()
        )
        yield capped(["player", "level", "objective", "regret"], rows, len(record.players))


def _arrays(group: list[Quantity]) -> Block:
    first = group[0]
    shape = first.values.shape
    if len(shape) == 1 and first.labels[0] is None:
        shown = numbers(first.values[:MAX_ROWS]) + ([f"... {shape[0] - MAX_ROWS:,} more"] * (shape[0] > MAX_ROWS))
        return f"{first.key} = [{', '.join(shown)}]"
    if len(shape) == 1:
        columns = [numbers(quantity.values[:MAX_ROWS]) for quantity in group]
        names = [quantity.key for quantity in group]
        return _keyed("", shape, first.labels, names, zip(*columns, strict=True))
    count, width = math.prod(shape[:-1]), min(shape[-1], MAX_COLUMNS)
    cells = iter(numbers(first.values.reshape(count, shape[-1])[:MAX_ROWS, :width]))
    names = [entry_title([key]) for key in axis_keys(shape, first.labels)[-1][:width]]
    table = _keyed(first.key, shape[:-1], first.labels[:-1], names, (islice(cells, width) for _ in range(count)))
    if shape[-1] > width:
        table.notes.append(f"... {shape[-1] - width:,} more columns")
    return table


def _keyed(corner: str, shape: Shape, labels: Labels, names: list[str], cells: Iterable[Iterable[str]]) -> Table:
    """A row for each entry of these axes. If one is of tuples, each part of the keys has a column."""
    width = key_width(labels) if key_width(labels) > len(shape) else 1
    titles = (map(str, keys) if width > 1 else [entry_title(keys)] for keys in entry_keys(shape, labels))
    rows = ([*title, *row] for title, row in zip(titles, cells, strict=False))
    return replace(capped([corner, *[""] * (width - 1), *names], rows, math.prod(shape)), text_columns=width)


def _behaviour(player: str, places: dict[str, dict[str, float]]) -> Table:
    rows = [
        [place if position == 0 else "", action, "any" if math.isnan(probability) else _lone(probability)]
        for place, actions in places.items()
        for position, (action, probability) in enumerate(actions.items())
    ]
    return capped([player, "action", "probability"], rows, len(rows), _BEHAVIOUR_ROWS)


def _lone(value: float | None) -> str:
    return "-" if value is None else numbers(np.array(value))[0]


def _rough(value: float) -> str:
    return "?" if math.isnan(value) else "0" if value == 0 else f"{value:.0e}"


def _table_text(table: Table) -> str:
    rows = [[printable(cell).replace("\n", " ") for cell in row] for row in table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.ljust if column < table.text_columns else str.rjust for column in range(len(widths))]
    lines = ["  ".join(map(call, pads, row, widths)).rstrip() for row in rows]
    return "\n".join([*lines, *map(printable, table.notes)])
