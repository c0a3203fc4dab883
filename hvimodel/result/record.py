"""A result as plain data, and the tidy rows that every table is made from."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from hvimodel.arrays import Floats, Label, Labels, Shape
from hvimodel.errors import OptionError
from hvimodel.extras import require
from hvimodel.options import nearest
from hvimodel.selection.answer import Monotone, Status

if TYPE_CHECKING:
    import pandas

Key: TypeAlias = int | Label  # a position, where an axis has no labels


class UnknownName(OptionError, KeyError):
    """Also a KeyError, since that is what failed indexing raises."""


@dataclass(frozen=True)
class LevelSummary:
    objective: float | None  # as written; None where the level has none
    residual: float
    monotone: Monotone
    # For a level with an allowance. A pickle that lacks these takes the defaults from the class.
    best: float | None = None  # the exact optimum
    price: float | None = None  # how fast the next level's objective improves per unit of allowance

    @property
    def has_allowance(self) -> bool:
        return self.best is not None or self.price is not None


@dataclass(frozen=True)
class PlayerSummary:
    level: int
    objective: float  # as written: a cost under `minimize`, a payoff under `maximize`
    regret: float  # what deviating alone could gain; NaN where it was not established


@dataclass(frozen=True)
class SolverSummary:
    method: str
    iterations: int
    epochs: float
    seconds: float
    seed: int


class Quantity(NamedTuple):
    """A variable, a named expression or a named constraint's multipliers."""

    kind: str  # "variable", "expression" or "dual"
    name: str
    values: Floats
    labels: Labels

    @property
    def key(self) -> str:
        """A name that is unique across the kinds."""
        return dual_key(self.name) if self.kind == "dual" else self.name


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    status: Status
    message: str
    variables: dict[str, Floats]
    expressions: dict[str, Floats]
    duals: dict[str, Floats]
    labels: dict[str, Labels]  # by `Quantity.key`, for whatever has a labelled axis
    players: dict[str, PlayerSummary]
    warnings: tuple[str, ...]
    levels: tuple[LevelSummary, ...]
    solver: SolverSummary
    behaviour: dict[str, dict[str, dict[str, float]]] = field(default_factory=dict)  # player, information set, action


def has_point(status: Status) -> bool:
    """Whether the numbers that come with this status mean anything."""
    return status not in ("infeasible", "unbounded")


def dual_key(name: str) -> str:
    """Constraints have a namespace of their own, so their multipliers go by the name that models use."""
    return f"dual({name})"


def resolve(name: str, known: Mapping[str, object]) -> str:
    """The key that `name` stands for. A constraint's bare name will do where no variable or expression has it."""
    for key in (name, dual_key(name)):
        if key in known:
            return key
    raise UnknownName(f"no variable, expression or constraint is named {name}", hint=nearest(str(name), known, "names"))


def quantities(record: Record) -> Iterator[Quantity]:
    for kind, arrays in (("variable", record.variables), ("expression", record.expressions), ("dual", record.duals)):
        for name, values in arrays.items():
            unlabelled = Quantity(kind, name, values, (None,) * values.ndim)
            yield unlabelled._replace(labels=record.labels.get(unlabelled.key, unlabelled.labels))


def axis_keys(shape: Shape, labels: Labels) -> list[Sequence[Key]]:
    """For each axis, its labels, or its positions where it has none."""
    return [range(length) if axis is None else axis for length, axis in zip(shape, labels, strict=True)]


def key_parts(keys: Iterable[Key]) -> tuple[str | int, ...]:
    """The keys in a row, with each part of a tuple on its own."""
    return tuple(part for key in keys for part in (key if isinstance(key, tuple) else (key,)))


def key_width(labels: Labels) -> int:
    """How many parts an entry's keys have."""
    return sum(len(key_parts(axis[:1])) if axis else 1 for axis in labels)


def entry_keys(shape: Shape, labels: Labels) -> Iterator[tuple[str | int, ...]]:
    """The parts of each entry's labels or positions, in row order."""
    return map(key_parts, product(*axis_keys(shape, labels)))


def tidy(record: Record) -> tuple[list[str], Iterator[Sequence[object]]]:
    """A header, and one row for each entry: its kind, its name, each part of its keys, and its value."""
    width = max((key_width(quantity.labels) for quantity in quantities(record)), default=0)
    rows = (
        [kind, name, *keys, *[None] * (width - len(keys)), value]
        for kind, name, values, labels in quantities(record)
        for keys, value in zip(entry_keys(values.shape, labels), values.ravel().tolist(), strict=True)
    )
    return ["kind", "name", *(f"axis{axis}" for axis in range(width)), "value"], rows


def as_frame(quantity: Quantity) -> "pandas.DataFrame":
    """A matrix's last axis gives the columns. Several axes, or the parts of tuples, are levels of a MultiIndex."""
    pandas = require("pandas", "to_frame")
    values, labels = quantity.values, quantity.labels

    def index(axes: slice) -> Any:
        keys = list(entry_keys(values.shape[axes], labels[axes]))
        if (width := key_width(labels[axes])) == 1:
            return [key for (key,) in keys]
        return pandas.MultiIndex.from_tuples(keys, names=[None] * width)

    if values.ndim < 2:
        return pandas.DataFrame({quantity.key: values.ravel()}, index=index(slice(None)) if values.ndim else None)
    rows, columns = index(slice(-1)), index(slice(-1, None))
    return pandas.DataFrame(values.reshape(len(rows), len(columns)), rows, columns, copy=True)
