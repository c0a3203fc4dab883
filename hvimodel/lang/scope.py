"""The names in sight while a model file is read, and the count of its loops' steps."""

import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from typing import Any

from hvimodel import limits
from hvimodel.errors import ModelError
from hvimodel.expr.expression import Expression
from hvimodel.expr.labels import shown, suggestion
from hvimodel.lang.library import FUNCTIONS
from hvimodel.lang.literals import quote
from hvimodel.lang.values import simple
from hvimodel.model.builder import ModelBuilder

CONSTANTS = {"inf": inf, "None": None, "true": True, "false": False}
_SUBSCRIPTS = "₀₁₂₃₄₅₆₇₈₉ᵢⱼₖₜ"
_ELSEWHERE = {
    "T": "write M.T for a transpose, or declare T with param or set",
    "end": "the last position is -1",
    **dict.fromkeys(("pi", "π"), "declare it, as in param pi = 3.141592653589793"),
    "e": "write exp(x) for e^x",
    **dict.fromkeys(("True", "False", "TRUE", "FALSE"), "write true or false"),
    **dict.fromkeys(("Inf", "Infinity"), "write inf"),
}


class Scope:
    def __init__(self, builder: ModelBuilder) -> None:
        self.builder = builder
        self.declared_later: dict[str, int] = {}  # the line of each name that the file declares
        self.imported = 0  # model files so far
        self._globals: dict[str, Any] = {}
        self._frames: list[dict[str, Any]] = []
        self._loops: list[dict[str, Any]] = []
        self.repeats = 1  # how often the enclosing loops repeat what is being read
        self._steps = 0

    def has(self, name: str) -> bool:
        return name in self.builder or any(name in frame for frame in self._frames)

    def find(self, name: str) -> Any:
        """`name` is plain text: a token would compare slowly."""
        for frame in reversed(self._frames):
            if name in frame:
                return frame[name]
        if name not in self._globals:
            if name not in self.builder:
                return self._built_in(str(name))
            self._globals[name] = self._declared(str(name))
        return self._globals[name]

    def _declared(self, name: str) -> Any:
        named = self.builder._contents.names[name]
        value = named.value
        is_updatable = named.kind == "param" and not named.from_file
        if isinstance(value, Expression) and (value.graph is not None or is_updatable):
            return self.builder[name]
        return simple(value)

    def _built_in(self, name: str) -> Any:
        if name in CONSTANTS:
            return CONSTANTS[name]
        known = [*self.builder._contents.names, *(local for frame in self._frames for local in frame), *CONSTANTS]
        if name in self.declared_later:
            hint = f"it is declared on line {self.declared_later[name]}; a name must be declared before its use"
        elif name in self.builder._contents.families:
            hint = f"it is a constraint; write dual({name}) for its multiplier"
        elif name in FUNCTIONS:
            hint = f"it is a function; write {name}(...)"
        elif twin := next((each for each in known if _plain(each) == _plain(name)), None):
            hint = f"`{twin}` looks the same, but is written with other characters; copy it from its declaration"
        elif owner := self._variable_labelled(name):
            hint = f"it is a label of {owner}; write it in quotes, as in {owner}[{quote(name)}]"
        elif name in _ELSEWHERE:
            hint = _ELSEWHERE[name]
        elif name.rstrip(_SUBSCRIPTS) in known:
            hint = f"index with square brackets, from 0: {name.rstrip(_SUBSCRIPTS)}[0]"
        else:
            hint = suggestion(name, known) or "declare it with param, set, var or let; a label or path goes in quotes"
        raise ModelError(f"unknown name `{name}`", hint=hint)

    def _variable_labelled(self, label: str) -> str | None:
        variables = ((name, each.value) for name, each in self.builder._contents.names.items() if each.kind == "var")
        return next((name for name, value in variables if value.axes and label in (value.axes[0] or ())), None)

    def define_local(self, name: str, value: Any) -> None:
        if self.has(name):
            raise ModelError(f"`{name}` is already declared", hint="a name is declared once")
        self._frames[-1][name] = value

    @contextmanager
    def block(self) -> Iterator[None]:
        self._frames.append({})
        try:
            yield
        finally:
            self._frames.pop()

    @contextmanager
    def loop(self, count: int) -> Iterator[dict[str, Any]]:
        """The frame for a loop's variables. Nested loops are judged at their first step, as if all were this long."""
        outside = self.repeats
        self._steps += count
        if (steps := max(outside * count, self._steps)) > limits.LOOP_STEPS:
            raise ModelError(
                f"the loops are too large: they would take {steps:,} steps, and the limit is {limits.LOOP_STEPS:,}",
                hint="write whole-array formulas, such as sum(c * x) or A @ x <= b, in place of loops",
            )
        self.repeats = outside * count
        depth, loops = len(self._frames), len(self._loops)
        names: dict[str, Any] = {}
        self._frames.append(names)
        self._loops.append(names)
        try:
            yield names
        finally:
            self.repeats = outside
            del self._frames[depth:], self._loops[loops:]

    def describe_loops(self) -> str:
        values = [
            f"{name} = {format(value, '.15g') if isinstance(value, float) else shown(value)}"
            for frame in self._loops
            for name, value in frame.items()
            if type(value) in (str, float, tuple)
        ]
        return f" at {', '.join(values)}" if values else ""


def _plain(name: str) -> str:
    """The same for the micro sign and the Greek mu, or for an italic letter from a PDF and the ordinary one."""
    return unicodedata.normalize("NFKC", name)
