"""Derivatives by the quickest sound means, with a warning for each kind of entry that has none."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, Literal, NamedTuple

import numpy as np

from hvimodel.arrays import Floats, Labels, Mask, Shape
from hvimodel.model.declaration import indexed_name
from hvimodel.result import display
from hvimodel.result.document import FORMAT, strict
from hvimodel.selection.answer import Status
from hvimodel.sensitivity.chain import smooth_slopes
from hvimodel.sensitivity.differences import one_sided
from hvimodel.sensitivity.study import Study
from hvimodel.sensitivity.uniqueness import left_open

Side = Literal["left", "right"] | None
_SIGNS = {"left": -1.0, "right": 1.0}
_AGREE = 1e-5  # the two sides, beyond their own errors


class Heading(NamedTuple):
    name: str
    shape: Shape
    labels: Labels

    def entries(self) -> Iterator[str]:
        return (indexed_name(self.name, k, self.shape, self.labels) for k in range(int(np.prod(self.shape))))


@dataclass(frozen=True, eq=False)
class Derivatives:
    status: Status  # of the solve
    of: list[Heading]
    wrt: Heading
    side: Side
    matrix: Floats  # the quantities' entries by the parameter's
    warnings: tuple[str, ...]

    def arrays(self) -> list[Floats]:
        ends = np.cumsum([np.prod(each.shape, dtype=int) for each in self.of])
        parts = zip(self.of, np.split(self.matrix, ends[:-1]), strict=True)
        return [part.reshape(each.shape + self.wrt.shape) for each, part in parts]

    def to_dict(self) -> dict[str, Any]:
        return strict(
            {
                "format": FORMAT,
                "status": self.status,
                "wrt": self.wrt.name,
                "side": self.side,
                "derivatives": {each.name: array for each, array in zip(self.of, self.arrays(), strict=True)},
                "labels": {each.name: each.labels + self.wrt.labels for each in self.of},
                "warnings": self.warnings,
            }
        )

    def __str__(self) -> str:
        columns = list(islice(self.wrt.entries(), display.MAX_COLUMNS))
        blocks: list[display.Block] = [f"warning: {text}" for text in self.warnings]
        for each, array in zip(self.of, self.arrays(), strict=True):
            array = array.reshape(-1, self.matrix.shape[1] or 1)
            cells = (text.replace("?", "NaN") for text in display.numbers(array[: display.MAX_ROWS, : len(columns)]))
            rows = ([title, *islice(cells, len(columns))] for title in each.entries())
            blocks.append(table := display.capped(["", *(f"d/d {title}" for title in columns)], rows, len(array)))
            if (more := self.matrix.shape[1] - len(columns)) > 0:
                table.notes.append(f"... {more:,} more columns")
        return display.as_text(blocks)


def differentiate(study: Study, of: list[Heading], wrt: Heading, side: Side) -> Derivatives:
    status, shape = study.answer.status, (len(study.values), len(study.parameter))
    if status not in ("optimal", "local"):
        warning = f"Every derivative is NaN, as the solve is {status}. {study.answer.message}"
        return Derivatives(status, of, wrt, side, np.full(shape, np.nan), (warning,))
    matrix, faults = np.zeros(shape), dict[str, Mask]()

    def mark(reason: str, rows: Mask, column: int | slice = slice(None)) -> None:
        if rows.any():
            faults.setdefault(reason, np.zeros(shape, dtype=bool))[rows, column] = True

    is_open, is_finite = left_open(study), np.isfinite(study.values)
    mark("the levels leave its value open; add a level that selects one", is_open)
    mark("its value is not finite", ~is_finite)
    is_wanted, entries = is_finite & ~is_open, np.flatnonzero(np.isfinite(study.parameter))
    if is_wanted.any():
        matrix[:, entries] = smooth_slopes(study, entries, is_wanted)
    for entry in np.flatnonzero(np.isnan(matrix[is_wanted]).any(axis=0)).tolist():
        slopes, is_live = [], is_wanted
        for name in [side] if side else _SIGNS:
            slopes.append(slope := one_sided(study, entry, _SIGNS[name], is_live))
            cause = f"the model {slope.obstacle}" if slope.obstacle else "the selection jumps, or is infinitely steep,"
            mark(f"{cause} on the {name}", is_live & np.isnan(slope.value), entry)
            is_live = is_live & ~np.isnan(slope.value)
        values, errors = np.array([each.value for each in slopes]), sum(each.error for each in slopes)
        differ = np.ptp(values, axis=0) > _AGREE * np.abs(values).max(axis=0) + 2 * errors
        mark('the two sides differ; ask for the side "left" or "right"', differ, entry)
        matrix[:, entry] = values.mean(axis=0)
    for where in faults.values():
        matrix[where] = np.nan
    warnings = tuple(_warning(reason, where, of, wrt) for reason, where in faults.items())
    return Derivatives(status, of, wrt, side, matrix + 0.0, warnings)


def _warning(reason: str, where: Mask, of: list[Heading], wrt: Heading) -> str:
    row, column = divmod(int(np.argmax(where)), where.shape[1])
    quantity = next(islice((title for each in of for title in each.entries()), row, None))
    entry = indexed_name(wrt.name, column, wrt.shape, wrt.labels)
    others = f" The same goes for {where.sum() - 1:,} more." if where.sum() > 1 else ""
    return f"The derivative of {quantity} in {entry} is NaN: {reason}.{others}"
