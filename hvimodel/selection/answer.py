"""What solving a declaration gives."""

from dataclasses import dataclass, field

from hvimodel.analysis.monotonicity import Monotone
from hvimodel.arrays import Floats
from hvimodel.certificate.judge import Status
from hvimodel.selection.warm import Traces

__all__ = ["Answer", "LevelReport", "Monotone", "Status"]


@dataclass(frozen=True)
class LevelReport:
    residual: float  # at the returned point; may be inf
    monotone: Monotone
    best: float | None = None  # with an allowance: the optimal value
    price: float | None = None  # and its multiplier in the next level


@dataclass(frozen=True, eq=False)
class Answer:
    status: Status
    message: str
    point: Floats  # all the declaration's unknowns
    duals: dict[str, Floats]  # every named constraint, in its declared shape
    levels: tuple[LevelReport, ...]
    regrets: dict[tuple[int, str], float] = field(default_factory=dict)  # by level and player name
    warnings: tuple[str, ...] = ()
    traces: Traces = ()  # for the next solve to start from
