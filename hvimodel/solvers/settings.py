"""What a solve may do."""

from dataclasses import dataclass, field
from typing import Literal

Geometry = Literal["l2", "entropy", "hessian"]


@dataclass(frozen=True)
class PaperParameters:
    """The published algorithms' parameters. `None` takes the paper's choice."""

    delta: float = 0.1  # beta = a / (k + b) ** delta
    a: float = 1.0
    b: float = 1.0
    theta: float | None = None  # the probability of a new anchor
    alpha: float | None = None  # the iterate's weight against the anchor's
    inner_steps: int | None = None
    step: float | None = None
    iterate: Literal["average", "last"] = "average"


@dataclass(frozen=True)
class Settings:
    method: str = "auto"  # or names joined by "+", to be tried in turn
    geometry: Geometry = "l2"
    schedule: Literal["exact", "paper"] = "exact"
    sampling: Literal["importance", "uniform"] = "importance"
    polish: bool = True
    tol: float = 1e-8
    max_epochs: float | None = None
    time_limit: float | None = None
    seed: int = 0
    paper: PaperParameters = field(default_factory=PaperParameters)
