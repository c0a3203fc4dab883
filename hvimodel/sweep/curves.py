"""A sweep as curves. Importing this module imports matplotlib."""

from collections import defaultdict
from itertools import islice, product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hvimodel.errors import OptionError
from hvimodel.result.files import PICTURE_SUFFIXES, check_target
from hvimodel.result.plots import Picture, caption

Rows = list[dict[str, Any]]

_MAX_PANELS = 9
_PANELS_ACROSS = 3
_MAX_CURVES = 10  # in a panel, which has that many colours
_MAX_TICKS = 12


def draw(rows: Rows, columns: list[str], path: Path | None) -> Figure:
    if path is not None:
        check_target(path, PICTURE_SUFFIXES)
    if not rows:
        raise OptionError("this sweep has no rows to plot")
    heading = columns[: columns.index("solve.seed") + 1]
    counts = {name: len({row[name] for row in rows}) for name in heading}
    varied = [name for name in heading if counts[name] > 1]
    across = max([name for name in varied if name != "solve.seed"] or varied or heading[:1], key=counts.__getitem__)
    families: dict[str, Rows] = defaultdict(list)
    for row in rows:
        families[", ".join(f"{name} = {_short(row[name])}" for name in varied if name != across)].append(row)
    values = list(dict.fromkeys(row[across] for row in rows))
    are_numbers = not any(isinstance(value, str) for value in values)
    places = {value: value if are_numbers else at for at, value in enumerate(values)}

    quantities = _quantities(columns[len(heading) :])
    count = max(1, min(len(quantities), _MAX_PANELS))
    height = -(-count // _PANELS_ACROSS)
    width = -(-count // height)
    figure = Picture(figsize=(0.6 + 4.0 * width, 0.5 + 3.0 * height), layout="constrained")
    for number, (name, entries) in enumerate(islice(quantities.items(), count), 1):
        axes = figure.add_subplot(height, width, number)
        _panel(axes, name, entries, families, across, places)
        if not are_numbers:
            ticks = range(0, len(values), -(-len(values) // _MAX_TICKS))
            titles = [caption(_short(values[at])) for at in ticks]
            axes.set_xticks(ticks, titles, rotation=30, ha="right", parse_math=False)
    optimal = sum(row["solve.status"] == "optimal" for row in rows)
    notes = [f"{optimal:,} of {len(rows):,} points optimal"]
    notes += ["a cross marks any other"] * (optimal < len(rows))
    notes += [f"the first {count} of {len(quantities):,} quantities"] * (len(quantities) > count)
    figure.suptitle("; ".join(notes), x=0.01, ha="left", fontweight="bold", fontsize=10)
    figure.write(path)
    return figure


def _quantities(columns: list[str]) -> dict[str, list[str]]:
    """The columns of each reported array. The levels' figures come first, as they are what is traded off."""
    found: dict[str, list[str]] = defaultdict(list)
    for column in sorted(columns, key=lambda name: not name.startswith(("objective.", "price."))):
        if not column.startswith(("solve.", "residual.", "best.")):
            found[column.partition("[")[0]].append(column)
    return found


def _panel(
    axes: Axes, name: str, entries: list[str], families: dict[str, Rows], across: str, places: dict[Any, Any]
) -> None:
    lines, titles = [], []
    for entry, family in islice(product(entries, families), _MAX_CURVES):
        rows = sorted(families[family], key=lambda row: places[row[across]])
        x = np.array([places[row[across]] for row in rows], dtype=float)
        y = np.array([row.get(entry) for row in rows], dtype=float)  # None becomes NaN, and so a gap
        doubtful = np.array([row["solve.status"] != "optimal" for row in rows])
        lines += axes.plot(x, np.where(doubtful, np.nan, y), marker=".")
        if doubtful.any():
            axes.plot(x[doubtful], y[doubtful], "x", color=lines[-1].get_color())
        titles.append(", ".join(caption(part) for part in (entry if len(entries) > 1 else "", family) if part))
    if len(lines) > 1:
        for text in axes.legend(lines, titles, fontsize=7).get_texts():
            text.set_parse_math(False)
    low, high = axes.get_ylim()
    if high - low < 1e-5 * max(1.0, abs(high)):
        axes.set_ylim(low - 0.05 * max(1.0, abs(high)), high + 0.05 * max(1.0, abs(high)))  # or noise would fill it
    total = len(entries) * len(families)
    some = f" ({len(lines)} of {total:,} curves)" if total > len(lines) else ""
    axes.set_title(caption(name) + some, parse_math=False)
    axes.set_xlabel(caption(across), parse_math=False)
    axes.grid(alpha=0.3)


def _short(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)
