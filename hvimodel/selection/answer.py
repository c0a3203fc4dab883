"""What solving a declaration gives."""

from dataclasses import dataclass, field
from typing import Literal

from hvimodel.analysis.monotonicity import Monotone
from hvimodel.arrays import Floats

Status = Literal["optimal", "inaccurate", "local", "infeasible", "unbounded"]


@dataclass(frozen=True)
class LevelReport:
    residual: float  # at the returned point; may be inf
    monotone: Monotone


@dataclass(frozen=True, eq=False)
class Answer:
    status: Status
    message: str
    point: Floats  # all the declaration's unknowns
    duals: dict[str, Floats]  # every named constraint, in its declared shape
    levels: tuple[LevelReport, ...]
    regrets: dict[tuple[int, str], float] = field(default_factory=dict)  # by level and player name
    warnings: tuple[str, ...] = ()
