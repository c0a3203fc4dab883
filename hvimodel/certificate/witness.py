"""What the judge is told of each level."""

from typing import Protocol

from hvimodel.analysis.monotonicity import Monotone
from hvimodel.arrays import Floats, Ints
from hvimodel.certificate.error_bound import Evidence
from hvimodel.certificate.no_solution import Conflict, Ray
from hvimodel.compiler.level import CompiledLevel
from hvimodel.model.declaration import Declaration, Level
from hvimodel.problem.posing import Posed
from hvimodel.solvers.outcome import Outcome


class Witness(Protocol):
    """`unknowns` are the declaration's, then the epigraph variables and multipliers of the levels so far."""

    declaration: Declaration
    level: Level
    title: str
    compiled: CompiledLevel
    posed: Posed
    outcome: Outcome
    crossed_bounds: Ints
    conflict: Conflict | None
    ray: Ray | None
    is_relaxed: bool  # later levels chose within its allowance, which is a constraint of the next one

    @property
    def evidence(self) -> Evidence: ...

    @property
    def is_first(self) -> bool: ...

    @property
    def is_complete(self) -> bool:
        """Whether the set that it chose from holds all the earlier levels' solutions."""

    @property
    def tilt(self) -> float:
        """The relative error of that set's rows."""

    @property
    def had_no_choice(self) -> bool:
        """Whether the level before it, which could have had an allowance, left it a single point."""

    @property
    def monotone(self) -> Monotone: ...

    @property
    def unknowns(self) -> Floats: ...

    @property
    def error(self) -> Floats:
        """Of `unknowns`, earlier levels' included."""

    def point_at(self, unknowns: Floats, elsewhere: Floats | None = None) -> Floats:
        """In the problem's coordinates: a later level's unknowns where it has them, and else the level's own."""

    def duals_at(self, unknowns: Floats) -> dict[str, Floats]: ...

    def chosen_duals(self) -> dict[str, tuple[Floats, Floats]]:
        """The earlier levels' multipliers that it chooses among, and their errors."""
