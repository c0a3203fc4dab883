"""What a sweep returns."""

from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from hvimodel.extras import require
from hvimodel.result import display
from hvimodel.result.document import FORMAT, dumps, strict
from hvimodel.result.files import TABLE_SUFFIXES, check_target, replacing, write_table

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

Row: TypeAlias = dict[str, Any]
SWEEP_SUFFIXES = (".json", *TABLE_SUFFIXES)


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """One row for each point, in the grid's order. Columns that describe the solve have a dot in their names.

    Attributes
    ----------
    rows : list of dict
        Each point's values, by column.
    reused : int
        How many rows came from the journal.
    missing : int
        How many points Ctrl-C or a lost cluster left unsolved.
    """

    rows: list[Row]
    reused: int
    missing: int

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        fullest_first = sorted(self.rows, key=len, reverse=True)  # a failed point's row lacks most columns
        return list(dict.fromkeys(name for row in fullest_first for name in row))

    def to_frame(self) -> "pandas.DataFrame":
        """The rows as a pandas DataFrame."""
        return require("pandas", "to_frame").DataFrame(self.rows, columns=self.columns)

    def to_json(self) -> str:
        """The document that `hvi sweep --json` prints."""
        return dumps(strict({"format": FORMAT, "rows": self.rows, "reused": self.reused, "missing": self.missing}))

    def save(self, path: str | PathLike[str]) -> None:
        """Write a .csv, .xlsx or .json file, whole or not at all.

        Parameters
        ----------
        path : path
            Its ending chooses the format.
        """
        path, columns = Path(path), self.columns
        check_target(path, SWEEP_SUFFIXES)
        if path.suffix.lower() in TABLE_SUFFIXES:
            write_table(path, columns, ([row.get(name) for name in columns] for row in self.rows))
        else:
            with replacing(path) as stream:
                stream.write(self.to_json().encode())

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """Draw what is reported against the parameter with the most values. Over an allowance, that is the trade-off.

        Parameters
        ----------
        path : path, optional
            A .png, .svg or .pdf file to write.
        """
        require("matplotlib", "plotting")
        from hvimodel.sweep.curves import draw

        return draw(self.rows, self.columns, None if path is None else Path(path))

    def __str__(self) -> str:
        return display.as_text(self._blocks())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return display.as_html(self._blocks())

    def _blocks(self) -> Iterator[display.Block]:
        kept = {"solve.status"} | ({"solve.seed"} if len({row["solve.seed"] for row in self.rows}) > 1 else set())
        columns = [name for name in self.columns if name in kept or not name.startswith(("solve.", "residual."))]
        shown = columns[: display.MAX_COLUMNS]
        if shown:
            table = display.capped(
                shown, ([_cell(row.get(name)) for name in shown] for row in self.rows), len(self.rows)
            )
            table.notes.extend([f"... {len(columns) - len(shown):,} more columns"] * (len(columns) > len(shown)))
            yield table
        failures = [
            f"row {number}: {row['solve.message']}"
            for number, row in enumerate(self.rows, 1)
            if row["solve.status"] == "failed"
        ]
        optimal = sum(row["solve.status"] == "optimal" for row in self.rows)
        counts = {"from the journal": self.reused, "left unsolved": self.missing}
        tally = [f"{optimal} of {len(self.rows) + self.missing} points optimal"]
        tally += [f"{count} {text}" for text, count in counts.items() if count]
        yield "\n".join([*failures[:5], "; ".join(tally)])


def _cell(value: object) -> str:
    if isinstance(value, float):
        return display.numbers(np.array(value))[0]
    return "-" if value is None else str(value)
