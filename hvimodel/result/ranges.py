"""How far each entry can move among a level's solutions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from hvimodel import selection
from hvimodel.arrays import Floats, Labels, Mask
from hvimodel.errors import OptionError
from hvimodel.expr.nodes import Dual, Node, postorder
from hvimodel.extras import require
from hvimodel.model.declaration import Declaration, indexed_name, level_name
from hvimodel.result import display
from hvimodel.result.assemble import declared_labels
from hvimodel.result.document import FORMAT, strict
from hvimodel.result.record import dual_key, has_point, resolve
from hvimodel.selection.answer import Status
from hvimodel.solvers.monitor import Monitor

if TYPE_CHECKING:
    import pandas

Bounds = dict[str, tuple[Floats, Floats]]
_POINT_WIDTH = 1e-5  # a narrower range, relative to its array's largest bound or 1, counts as one value
_CHOICE = {
    True: "Nothing to select: these are the same in every solution of {level}.",
    False: "There is a choice: {names} can move among the solutions of {level}.",
    None: "Whether {level} leaves a choice was not established.",
}
_SETTLEMENT = {
    True: "{level} settles it.",
    False: "{level} does not settle {names}.",
    None: "whether {level} settles it was not established.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Ranges:
    """`ranges["x"]` is the least and the greatest value of each entry of `x`, taken one entry at a time.

    An infinite bound means that there is none, and NaN that it could not be established.

    Attributes
    ----------
    status, message, warnings, labels
        As in a `Result`.
    level : int
        The level whose solutions were searched.
    bounds : dict
        The least and the greatest values, by name.
    unique, settled : bool or None
        Whether each range is one value, among this level's solutions and among the last's. None if not established.
    """

    status: Status
    message: str
    level: int
    bounds: Bounds
    labels: dict[str, Labels]
    unique: bool | None  # every range is one value, so there was nothing to select; None if not established
    settled: bool | None  # the same, among the last level's solutions
    warnings: tuple[str, ...]

    def __getitem__(self, name: str) -> tuple[Floats, Floats]:
        if not has_point(self.status):
            raise OptionError(f"{name} has no range", hint=self.message)
        return self.bounds[resolve(name, self.bounds)]

    def to_dict(self) -> dict[str, Any]:
        """The document that `hvi ranges --json` prints."""
        return strict(
            {
                "format": FORMAT,
                "status": self.status,
                "message": self.message,
                "level": self.level,
                "ranges": {name: {"min": least, "max": most} for name, (least, most) in self.bounds.items()},
                "unknown": [title for title, least, most in self._entries() if np.isnan([least, most]).any()],
                "unique": self.unique,
                "settled": self.settled,
                "labels": self.labels,
                "warnings": self.warnings,
            }
        )

    def to_frame(self) -> "pandas.DataFrame":
        """The columns `min` and `max`, with one row for each entry."""
        frame = require("pandas", "to_frame").DataFrame(self._entries(), columns=["entry", "min", "max"])
        return frame.set_index("entry")

    def __str__(self) -> str:
        return display.as_text(self._blocks())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return display.as_html(self._blocks())

    def _axes(self, name: str) -> Labels:
        return self.labels.get(name, (None,) * self.bounds[name][0].ndim)

    def _entries(self) -> Iterator[tuple[str, float, float]]:
        for name, (least, most) in self.bounds.items():
            for index, pair in enumerate(zip(least.flat, most.flat, strict=True)):
                yield indexed_name(name, index, least.shape, self._axes(name)), *pair

    def _blocks(self) -> Iterator[display.Block]:
        yield "\n".join([f"{self.status}: {self.message}", *(f"warning: {text}" for text in self.warnings)])
        rows, notes = [], []
        for name, (least, most) in self.bounds.items():
            shown = display.numbers(np.stack([least.ravel(), most.ravel()], axis=1)[: display.MAX_ROWS])
            titles = (indexed_name(name, index, least.shape, self._axes(name)) for index in range(least.size))
            rows += [list(row) for row in zip(titles, shown[::2], shown[1::2], strict=False)]
            if least.size > display.MAX_ROWS:
                notes.append(f"... {least.size - display.MAX_ROWS:,} more entries of {name}")
        if rows:
            yield display.Table([["", "min", "max"], *rows], notes)


def measure(declaration: Declaration, names: Sequence[str], level: int, monitor: Monitor) -> Ranges:
    """The ranges of `names`, or of all that the model names, and whether the last level settles them."""
    count = len(declaration.levels)
    if not isinstance(level, Integral) or not -count <= level < count:
        raise OptionError(f"there is no level {level!r}", hint=f"levels count from 0, the lower one, to {count - 1}")
    level = int(level) % count
    nodes = _chosen(declaration, names, level)
    found = selection.ranges(declaration, nodes, level, monitor)
    warnings = [*declaration.warnings, *found.warnings]
    if not has_point(found.status):
        return Ranges(found.status, found.message, level, {}, {}, None, None, tuple(warnings))
    bounds = {name: (np.asarray(least), np.asarray(most)) for name, (least, most) in found.bounds.items()}
    unique = settled = _is_unique(bounds)
    message = _sentence(_CHOICE, bounds, level_name(level, count))
    if level < count - 1 and unique is False:
        loose = {name: nodes[name] for name, pair in bounds.items() if not _is_unique({name: pair})}
        final = selection.ranges(declaration, loose, count - 1, monitor)
        warnings += final.warnings
        if not has_point(final.status):
            settled, sequel = None, final.message
        else:
            settled = _is_unique(final.bounds)
            sequel = _sentence(_SETTLEMENT, final.bounds, level_name(count - 1, count))
        message += f" {sequel[:1].upper()}{sequel[1:]}"
    if found.status != "optimal":
        message = f"{found.message} {message}"
    labels = {name: axes for name, axes in declared_labels(declaration).items() if name in bounds}
    return Ranges(found.status, message, level, bounds, labels, unique, settled, tuple(dict.fromkeys(warnings)))


def named_nodes(declaration: Declaration) -> dict[str, Node]:
    """Every variable, named expression and named multiplier, by its key in a result."""
    known: dict[str, Node] = {unknown.node.name: unknown.node for unknown in declaration.unknowns}
    known |= {name: named.expr for name, named in declaration.expressions.items()}
    for level in declaration.levels:
        known |= {dual_key(name): Dual(layout.shape, (), name) for name, layout in level.multipliers.items()}
    return known


def _chosen(declaration: Declaration, names: Sequence[str], level: int) -> dict[str, Node]:
    known = named_nodes(declaration)
    later = {name for each in declaration.levels[level + 1 :] for name in each.multipliers}
    chosen = {}
    for key in [resolve(name, known) for name in names] or known:
        if not any(isinstance(part, Dual) and part.name in later for part in postorder([known[key]])):
            chosen[key] = known[key]
        elif names:
            raise OptionError(f"{key} needs a multiplier of a later level than {level}", hint="ask for that level")
    return chosen


def _moving(least: Floats, most: Floats) -> Mask:
    both = np.abs([least, most])
    with np.errstate(invalid="ignore"):
        return np.asarray(most - least > _POINT_WIDTH * both[np.isfinite(both)].max(initial=1.0))


def _is_unique(bounds: Bounds) -> bool | None:
    if any(_moving(*pair).any() for pair in bounds.values()):
        return False
    return None if any(np.isnan(pair).any() for pair in bounds.values()) else True


def _movers(bounds: Bounds) -> str:
    names = [name for name, pair in bounds.items() if _moving(*pair).any()]
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def _sentence(wordings: dict[bool | None, str], bounds: Bounds, level: str) -> str:
    return wordings[_is_unique(bounds)].format(level=level, names=_movers(bounds))
