"""Pictures of a result. Importing this module imports matplotlib."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hvimodel import selection
from hvimodel.arrays import Floats, Ints
from hvimodel.errors import printable
from hvimodel.expr.nodes import Node, Take
from hvimodel.model.declaration import Declaration
from hvimodel.result.display import entry_title, level_title
from hvimodel.result.files import PICTURE_SUFFIXES, check_target, replacing
from hvimodel.result.record import Quantity, Record, axis_keys, has_point, quantities
from hvimodel.solvers.monitor import Monitor, Progress
from hvimodel.solvers.settings import Settings

_MAX_PANELS = 3
_MAX_ENTRIES = 24  # in a panel; each costs two small solves
_RANGE_SECONDS = 30.0
_FLOOR = 1e-16  # where a residual of zero is drawn


class _Panel(NamedTuple):
    quantity: Quantity
    entries: Ints  # those shown


class Picture(Figure):
    """Shows itself in a notebook without pyplot, which would keep it alive and is not safe in threads."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()

    def write(self, path: Path | None) -> None:
        if path is not None:
            with replacing(path) as stream:
                self.savefig(stream, format=path.suffix[1:].lower(), dpi=110)


def caption(text: str) -> str:
    """Users' text as one short line that any format of picture can hold."""
    text = printable(text).replace("\n", " ")
    return text if len(text) <= 36 else f"{text[:16]}...{text[-16:]}"


def draw(record: Record, history: Sequence[Progress], declaration: Declaration | None, path: Path | None) -> Figure:
    if path is not None:
        check_target(path, PICTURE_SUFFIXES)
    solved = has_point(record.status)
    variables = [each for each in quantities(record) if solved and each.kind == "variable" and each.values.size]
    panels = [_Panel(each, _largest(each.values)) for each in variables[:_MAX_PANELS]]
    # After a solve that was stopped or failed, the many solves behind the ranges would fare no better.
    bounds = _bounds(declaration, panels) if declaration and record.status in ("optimal", "local") else {}
    rows = max((len(panel.entries) for panel in panels), default=0)
    width = 4.2 + sum(3.0 + 0.08 * max(map(len, _titles(panel))) for panel in panels)
    figure = Picture(figsize=(width, max(3.4, 1.6 + 0.2 * rows)), layout="constrained")
    left, *others = figure.subplots(1, 1 + len(panels), squeeze=False)[0]
    _convergence(left, record, history)
    for axes, panel in zip(others, panels, strict=True):
        _solution(axes, panel, bounds.get(panel.quantity.name))
    key = {text: mark for axes in figure.axes for mark, text in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(key.values(), key, loc="outside lower center", ncols=min(len(key), 6), frameon=False, fontsize=9)
    omitted = f" (the first {_MAX_PANELS} of {len(variables)} variables)" if len(variables) > _MAX_PANELS else ""
    figure.suptitle(f"{record.status}{omitted}", x=0.01, ha="left", fontweight="bold")
    figure.write(path)
    return figure


def _largest(values: Floats) -> Ints:
    return np.sort(np.argsort(-np.abs(values.ravel()), kind="stable")[:_MAX_ENTRIES])


def _titles(panel: _Panel) -> list[str]:
    shape = panel.quantity.values.shape
    keys = axis_keys(shape, panel.quantity.labels)
    places = (np.unravel_index(entry, shape) for entry in panel.entries)
    return [caption(entry_title(axis[at] for axis, at in zip(keys, place, strict=True))) for place in places]


def _bounds(declaration: Declaration, panels: list[_Panel]) -> dict[str, tuple[Floats, Floats]]:
    variables = {unknown.node.name: unknown.node for unknown in declaration.unknowns}
    nodes: dict[str, Node] = {
        quantity.name: Take(entries.shape, (variables[quantity.name],), entries) for quantity, entries in panels
    }
    return selection.ranges(declaration, nodes, 0, Monitor(Settings(time_limit=_RANGE_SECONDS))).bounds


def _convergence(axes: Axes, record: Record, history: Sequence[Progress]) -> None:
    for level, summary in enumerate(record.levels):
        steps = [step for step in history if step.level == level and np.isfinite(step.residual)]
        title = level_title(level, len(record.levels))
        residuals = [max(step.residual, _FLOOR) for step in steps]
        marker = "." if len(steps) < 60 else ""
        axes.plot([step.epochs for step in steps], residuals, marker=marker, color=f"C{level}", label=title)
        if np.isfinite(summary.residual):
            axes.plot(record.solver.epochs, max(summary.residual, _FLOOR), "*", color=f"C{level}", markersize=9)
    axes.plot([], [], "*", color="grey", label="final residual")
    if not any(np.size(line.get_xydata()) for line in axes.lines):
        axes.set_ylim(_FLOOR, 1)  # a logarithmic axis cannot scale itself to nothing
    axes.set(yscale="log", xlabel="epochs", ylabel="residual", title="convergence")
    axes.locator_params(axis="x", nbins=5)
    axes.grid(alpha=0.3)


def _solution(axes: Axes, panel: _Panel, bounds: tuple[Floats, Floats] | None) -> None:
    quantity, entries = panel
    values, rows = quantity.values.ravel()[entries], np.arange(len(entries))
    if bounds is not None:
        known = np.concatenate([values, *bounds])
        known = known[np.isfinite(known)]
        margin = 0.15 * (np.ptp(known) or 1.0) if known.size else 1.0
        low, high = known.min(initial=np.inf) - margin, known.max(initial=-np.inf) + margin
        least, most = (np.clip(bound, low, high) for bound in bounds)
        axes.barh(rows, most - least, 0.55, least, color="#a9c9e8", label="lower level's range")
        axes.use_sticky_edges = False
        for bound, edge, arrow in ((bounds[0], low, "<"), (bounds[1], high, ">")):
            endless = rows[np.isinf(bound)]
            axes.plot(np.full(len(endless), edge), endless, arrow, color="#5b8fc4", markersize=9)
        for row in rows[np.isnan(least + most)]:
            axes.annotate("range unknown", (values[row], row), (6, -3), textcoords="offset points", fontsize=7)
    axes.plot(values, rows, "o", color="black", markersize=5, label="solution")
    if np.isfinite(values).all() and np.ptp(axes.get_xlim()) < 1e-5 * max(1.0, *np.abs(values)):
        axes.set_xlim(values[0] - 1, values[0] + 1)  # or rounding noise would fill the axis
    axes.set_yticks(rows, _titles(panel), parse_math=False)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    some = f" (largest {len(entries)} of {quantity.values.size:,})" if len(entries) < quantity.values.size else ""
    axes.set_title(caption(quantity.name) + some, parse_math=False)
    axes.locator_params(axis="x", nbins=5)
    axes.grid(axis="x", alpha=0.3)
