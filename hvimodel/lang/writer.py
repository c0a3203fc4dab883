"""A builder's model as text that reads back the same."""

from collections.abc import Iterator

import numpy as np

from hvimodel import limits
from hvimodel.arrays import is_matrix_free
from hvimodel.errors import ModelError
from hvimodel.expr.expression import Expression, formula_order, lift
from hvimodel.expr.matrices import describe_kind
from hvimodel.lang.formulas import ATOM, SUM, FormulaWriter, free_name
from hvimodel.lang.literals import quote_label
from hvimodel.model.builder import ModelBuilder
from hvimodel.model.constraints import Index, Requirement
from hvimodel.model.contents import Contents, Goal, LevelContents, Named, Picks
from hvimodel.model.domains import Domain
from hvimodel.model.journal import paused_collector


def write_model(builder: ModelBuilder) -> str:
    """Loops are unrolled and data is written out in full, so the text needs no other file."""
    builder._trace_files()
    builder.declaration()  # refuses an unfinished model
    contents = builder._contents
    constants = [e.data for e in formula_order(_expressions(contents), lambda e: False) if e.is_constant]
    constants += [named.value.data for named in contents.names.values() if _is_written_param(named)]
    if held := [matrix for matrix in constants if is_matrix_free(matrix)]:
        raise ModelError(
            f"this model holds {describe_kind(held[0])}, which cannot be written as text",
            hint="pickle the model, or write the file with `param A` and pass the matrix to hvi.load(path, A=A)",
        )
    too_large = ModelError(
        f"this model's data is too large to write as text: a model file holds {limits.MODEL_FILE_BYTES >> 20} MiB",
        hint='save the data with numpy.save, and read it in a model file with load("data.npy")',
    )
    if 3 * max((data.size for data in constants), default=0) > limits.MODEL_FILE_BYTES:
        raise too_large
    with paused_collector():
        text = _Writer(contents).text()
    if len(text.encode()) > limits.MODEL_FILE_BYTES:
        raise too_large
    return text


def _is_written_param(named: Named) -> bool:
    return named.kind == "param" and not named.from_file


def _expressions(contents: Contents) -> Iterator[Expression]:
    for named in contents.names.values():
        yield from (e for e in (named.formula, named.start) if e is not None)
        yield from (argument for domain in named.domains for argument in domain.arguments)
    for level in contents.levels:
        for holder in (level, *level.players.values()):
            yield from () if holder.goal is None else (holder.goal.written,)  # type: ignore[attr-defined]
            yield from (side for each in holder.requirements for side in each.relation.sides)  # type: ignore[attr-defined]
        yield from () if level.within is None else (level.within.written,)
        yield from (saddle.minimizing.written for saddle in level.saddles)
        yield from (operator.written for operator in level.operators)


class _Writer:
    def __init__(self, contents: Contents) -> None:
        self.contents = contents
        self.lines: list[str] = []
        self.formulas = FormulaWriter(contents.names, list(_expressions(contents)), self.lines)

    def text(self) -> str:
        names, after = self.contents.names, self._levels_needed()
        for name, named in names.items():
            if named.kind == "set":
                self.formulas.declare_set(name, named.value)
        for k, level in enumerate([None, *(self.contents.levels or [LevelContents(None)])], -1):
            if level is not None:
                body = list(self._statements(level))
                opening = f"{'upper' if k else 'lower'}{self._allowance(level)} {{"
                self.lines += ["", opening, *(f"  {line}" for line in body), "}"]
            for name, named in names.items():
                if after.get(name, -1) == k and isinstance(named.value, Expression) and not named.from_file:
                    self._declare(name, named)
        return "\n".join(self.lines) + "\n"

    def _levels_needed(self) -> dict[str, int]:
        """For each let, the last level whose duals it uses, or -1."""
        needed: dict[str, int] = {}
        seen: dict[int, int] = {}
        for name, named in self.contents.names.items():
            if named.formula is None:
                continue
            for expression in formula_order([named.formula], lambda e: id(e) in seen):
                symbol, operands, _ = expression.formula or ("", (), {})
                if symbol == "dual":
                    seen[id(expression)] = self.contents.families[operands[0]].level
                elif symbol == "name":
                    seen[id(expression)] = needed.get(operands[0], -1)
                else:
                    seen[id(expression)] = max([seen.get(id(operand), -1) for operand in operands], default=-1)
            needed[name] = seen[id(named.formula)]
        return needed

    def _declare(self, name: str, named: Named) -> None:
        value, write = named.value, self.formulas
        if named.kind == "var":
            attributes = [text for domain in named.domains for text in self._attributes(domain)]
            attributes += [] if named.start is None else [f"start = {write.text(named.start, SUM)}"]
            self.lines.append(f"var {name}{write.layout(value.shape, value.axes)} {', '.join(attributes)}".rstrip())
        elif named.formula is not None:
            formula = lift(named.formula)
            layout = (
                ""
                if (formula.shape, formula.axes) == (value.shape, value.axes)
                else write.layout(value.shape, value.axes)
            )
            given = formula if formula.graph is not None else Expression(value.data, value.axes)
            self.lines.append(f"{named.kind} {name}{layout} = {write.text(given)}")
        else:
            write.declare_param(name, value)

    def _attributes(self, domain: Domain) -> Iterator[str]:
        if domain.kind == "box":
            for sign, bound, none in zip((">=", "<="), domain.arguments, (-np.inf, np.inf), strict=True):
                if not _is_number(bound, none):
                    yield f"{sign} {self.formulas.text(bound, SUM)}"
        elif domain.kind == "simplex" and _is_number(domain.arguments[0], 1.0):
            yield "in simplex"
        else:
            yield f"in {domain.kind}({', '.join(map(self.formulas.text, domain.arguments))})"

    def _statements(self, level: LevelContents) -> Iterator[str]:
        if level.goal is not None:
            yield self._goal(level.goal)
        for saddle in level.saddles:
            sides = f"min {self._picks(saddle.min_side)} max {self._picks(saddle.max_side)}"
            yield f"saddle {sides}: {self.formulas.text(saddle.minimizing.written)}"
        for operator in level.operators:
            yield f"operator {self._picks(operator.picks)}: {self.formulas.text(operator.written)}"
        for player in level.players.values():
            assert player.goal is not None
            yield f"player {_title(player.name, player.index)} controls {self._picks(player.picks)} {{"
            yield from (f"  {line}" for line in (self._goal(player.goal), *map(self._constraint, player.requirements)))
            yield "}"
        yield from map(self._constraint, level.requirements)

    def _allowance(self, level: LevelContents) -> str:
        if level.within is None:
            return ""
        return f" within {self.formulas.text(level.within.written, ATOM)}{'%' * level.within.allowance.is_percent}"

    def _goal(self, goal: Goal) -> str:
        if goal.ranking is not None:
            return goal.ranking.statement.replace("(v)", f"({self.formulas.text(goal.ranking.vector)})")
        return f"{'maximize' if goal.maximizes else 'minimize'} {self.formulas.text(goal.written)}"

    def _picks(self, picks: Picks) -> str:
        return ", ".join(self.formulas.text(pick, ATOM) for pick in picks.written)

    def _constraint(self, requirement: Requirement) -> str:
        label = "" if requirement.name is None else f"{_title(requirement.name, requirement.index)}: "
        sides = [self.formulas.text(side, SUM) for side in requirement.relation.sides]
        return f"subject to {label}" + f" {requirement.relation.operator} ".join(sides)


def _is_number(value: Expression, number: float) -> bool:
    return value.graph is None and not value.axes and value.data == number


def _title(name: str, index: Index) -> str:
    items = [str(item) if isinstance(item, int) else quote_label(item) for item in index]
    return free_name(name) + (f"[{', '.join(items)}]" if items else "")
