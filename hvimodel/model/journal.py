"""Records the calls that built a model, so that it can be built again with other parameter values."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hvimodel.errors import HviError, Position
from hvimodel.expr.caller import caller, locate


class Step(NamedTuple):
    target: Any
    method: str
    arguments: tuple[Any, ...]
    where: Position | None


@dataclass
class Journal:
    steps: list[Step] = field(default_factory=list)
    where: Position | None = None  # of the statement being carried out
    busy: bool = False  # inside a step, whose inner calls need no record
    edits: int = 0

    def perform(self, target: Any, method: str, *arguments: Any) -> Any:
        """Calls `target.method(*arguments)`. The arguments must not change afterwards."""
        self.edits += 1
        if self.busy:
            return getattr(target, method)(*arguments)
        step = Step(target, method, arguments, caller())
        result = self._run(step)
        self.steps.append(step)
        return result

    def replay(self) -> None:
        self.edits += 1
        with paused_collector():
            for step in self.steps:
                self._run(step)

    def _run(self, step: Step) -> Any:
        self.busy, self.where = True, step.where
        try:
            return getattr(step.target, step.method)(*step.arguments)
        except HviError as error:
            locate(error, self.where)
            raise
        finally:
            self.busy, self.where = False, None


@contextmanager
def paused_collector() -> Iterator[None]:
    """Python's cycle collector would spend longer walking a growing model than we spend building it."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
