"""Records how a model was built, so that an update works out again only what depends on the changed parameters.

A step is one call of the builder. It works something out, and then adds it to the model's contents by a few cheap
effects. An update starts from empty contents: a step that no change reaches only repeats its effects.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hvimodel.errors import HviError, Position
from hvimodel.expr.caller import caller, locate
from hvimodel.expr.expression import Expression, Relation
from hvimodel.model.domains import Domain

Effect = tuple[Callable[..., Any], tuple[Any, ...], Position | None]


class Step(NamedTuple):
    target: Any
    method: str
    arguments: tuple[Any, ...]
    where: Position | None


@dataclass(eq=False, slots=True)
class Outcome:
    """What a step, or a statement of a model file, did when it last ran."""

    offset: int  # the number of unknowns before it, by which a variable that it declares is placed
    effects: list[Effect] = field(default_factory=list)
    names: tuple[str, ...] = ()  # that it declared
    reads: Any = None  # worked out when first needed: a mask of parameters for a step, and names for a statement


@dataclass
class Journal:
    steps: list[Step] = field(default_factory=list)
    where: Position | None = None  # of the statement being carried out
    busy: bool = False  # inside a step, whose inner calls need no record
    edits: int = 0

    def __post_init__(self) -> None:
        self.forget()

    def __getstate__(self) -> dict[str, Any]:
        return {"steps": self.steps, "where": None, "busy": False, "edits": self.edits}

    def forget(self) -> None:
        """Makes the next replay work everything out."""
        self.outcomes: list[Outcome] = []  # by step
        self.readings: dict[int, Any] = {}  # by step, what a model file keeps for its next reading
        self.changed: set[str] = set()  # the parameters that have been updated since
        self.renewed: set[str] = set()  # the names that this replay has given another value so far
        self.outcome = Outcome(0)
        self.step = 0

    def perform(self, target: Any, method: str, *arguments: Any) -> None:
        """Calls `target.method(*arguments)`. The arguments must not change afterwards."""
        self.edits += 1
        if self.busy:
            getattr(target, method)(*arguments)
            return
        step = Step(target, method, arguments, caller())
        self.readings.pop(len(self.steps), None)  # of a reading that failed
        self.outcomes.append(self._run(len(self.steps), step))
        self.steps.append(step)

    def commit(self, effect: Callable[..., Any], *arguments: Any) -> None:
        """Changes the model's contents, in a way that can be repeated on new ones."""
        effect(*arguments)
        self.outcome.effects.append((effect, arguments, self.where))

    def replay(self, changed_mask: int = 0) -> None:
        self.edits += 1
        self.renewed = set()
        earlier, self.outcomes = self.outcomes, []
        with paused_collector():
            for k, step in enumerate(self.steps):
                outcome = earlier[k] if earlier else None
                if outcome is not None and outcome.reads is None:
                    outcome.reads = _parameters_read(step)
                if outcome is None or outcome.reads & changed_mask or not self.repeats(outcome, _offset(step)):
                    outcome = self._run(k, step)
                self.outcomes.append(outcome)

    def repeats(self, outcome: Outcome, offset: int) -> bool:
        """Repeats the effects of something whose operands are as they were, unless it declares what has changed."""
        if outcome.names and (outcome.offset != offset or not self.changed.isdisjoint(outcome.names)):
            return False
        try:
            for effect, arguments, self.where in outcome.effects:  # noqa: B020
                effect(*arguments)
        except HviError as error:
            locate(error, self.where)
            raise
        finally:
            self.where = None
        return True

    def _run(self, number: int, step: Step) -> Outcome:
        self.busy, self.where, self.step = True, step.where, number
        outcome = self.outcome = Outcome(_offset(step))
        try:
            getattr(step.target, step.method)(*step.arguments)
        except HviError as error:
            locate(error, self.where)
            raise
        finally:
            self.busy, self.where = False, None
        return outcome


def _offset(step: Step) -> int:
    return getattr(step.target, "_model", step.target)._contents.size


def _parameters_read(step: Step) -> int:
    """A model file says for itself, statement by statement, what it reads."""
    mask = -1 if step.method == "_read" else 0
    for expression in expressions_in(step.arguments):
        mask |= expression.uses
    return mask


def expressions_in(arguments: tuple[Any, ...]) -> Iterator[Expression]:
    for argument in arguments:
        if isinstance(argument, Expression):
            yield argument
        elif isinstance(argument, Relation | Domain):
            yield from argument.sides if isinstance(argument, Relation) else argument.arguments
        elif type(argument) is tuple:
            yield from expressions_in(argument)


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
