"""What a builder has been told so far, and how that becomes a `Declaration`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from hvimodel.arrays import Ints, is_matrix_free
from hvimodel.errors import ModelError, Position
from hvimodel.expr.arithmetic import is_text
from hvimodel.expr.expression import Expression, Ranking, numbers
from hvimodel.expr.graph import Graph
from hvimodel.expr.labels import Axis
from hvimodel.expr.nodes import Constant, Node
from hvimodel.expr.reductions import across
from hvimodel.expr.tidy import tidy
from hvimodel.model.constraints import Family, Index, Requirement, indexed_title, slots
from hvimodel.model.declaration import (
    Allowance,
    Constraint,
    Declaration,
    Level,
    Multipliers,
    NamedExpression,
    OperatorBlock,
    Owner,
    Parameter,
    Unknown,
)
from hvimodel.model.domains import Domain
from hvimodel.model.sizes import check_solvable

# A let whose name starts like this only abbreviates.
UNREPORTED = "__"


@dataclass(frozen=True, eq=False)
class Named:
    kind: Literal["set", "param", "var", "let"]
    value: Any  # an expression; for a set its axis; for a model file's param perhaps a table or a ragged list
    where: Position | None
    formula: Expression | None = None  # of a let, before it was given its axes
    domains: tuple[Domain, ...] = ()
    start: Expression | None = None
    from_file: bool = False  # a param that the file's formulas have already absorbed
    uses: int = -1  # a mask of the parameters that it depends on, as in `Expression`


class Picks(NamedTuple):
    written: tuple[Expression, ...]
    entries: Ints


class Goal(NamedTuple):
    written: Expression
    maximizes: bool
    cost: Node
    where: Position | None
    ranking: Ranking | None = None
    leximax: Node | None = None


class Within(NamedTuple):
    written: Expression
    allowance: Allowance


class Saddle(NamedTuple):
    minimizing: Goal
    maximizing: Goal
    min_side: Picks
    max_side: Picks


class Operator(NamedTuple):
    picks: Picks
    written: Expression
    block: Node
    where: Position | None


@dataclass(eq=False)
class PlayerContents:
    name: str
    index: Index
    picks: Picks
    where: Position | None
    goal: Goal | None = None
    requirements: list[Requirement] = field(default_factory=list)

    @property
    def title(self) -> str:
        return indexed_title(self.name, self.index)


@dataclass(eq=False)
class LevelContents:
    where: Position | None
    goal: Goal | None = None
    within: Within | None = None
    saddles: list[Saddle] = field(default_factory=list)
    operators: list[Operator] = field(default_factory=list)
    players: dict[str, PlayerContents] = field(default_factory=dict)
    requirements: list[Requirement] = field(default_factory=list)
    owned: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=bool))  # by some player


@dataclass(eq=False)
class Contents:
    names: dict[str, Named] = field(default_factory=dict)
    unknowns: list[Unknown] = field(default_factory=list)
    size: int = 0
    levels: list[LevelContents] = field(default_factory=list)
    families: dict[str, Family] = field(default_factory=dict)
    imports: list[Any] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    dual_levels: dict[Node, int] = field(default_factory=dict)  # the latest level whose duals a node uses, or -1
    uses_duals: bool = False

    def sets(self) -> list[Axis]:
        return [named.value for named in self.names.values() if named.kind == "set"]

    def declaration(self, graph: Graph, tidied: dict[Node, Node]) -> tuple[Declaration, dict[Node, Node]]:
        """Also the tidy forms of its nodes, of which the next declaration can reuse those that are unchanged."""
        if not self.unknowns:
            raise ModelError("the model has no variables", hint="declare one, as in var x[3] >= 0")
        lets = {name: named for name, named in self.names.items() if _is_reported(name, named)}
        reported = {name: _reported_node(named.value) for name, named in lets.items()}
        levels = self.levels or [LevelContents(None)]
        for level in levels:
            _check_kind(level)
        objectives = [_objective(level, graph) for level in levels]
        roots = [node for level in levels for node in _nodes(level)]
        new = tidy([*roots, *filter(None, objectives), *reported.values()], graph, tidied)
        layouts = {name: family.layout(self.sets()) for name, family in self.families.items()}
        declaration = Declaration(
            tuple(self.unknowns),
            tuple(
                _level(level, objective, new, {n: m for n, m in layouts.items() if self.families[n].level == k})
                for k, (level, objective) in enumerate(zip(levels, objectives, strict=True))
            ),
            {name: NamedExpression(new[reported[name]], named.value.axes, named.where) for name, named in lets.items()},
            tuple(dict.fromkeys(self.warnings)),
            {
                name: Parameter(named.value.data, named.value.axes)
                for name, named in self.names.items()
                if named.kind == "param" and isinstance(named.value, Expression)
            },
        )
        check_solvable(declaration, {new[node] for node in roots if node in tidied})
        return declaration, new


def _is_reported(name: str, named: Named) -> bool:
    is_numeric = isinstance(named.value, Expression) and not (is_text(named.value) or is_matrix_free(named.value.data))
    return named.kind == "let" and is_numeric and not name.startswith(UNREPORTED)


def _reported_node(value: Expression) -> Node:
    """Unlike a constant in a formula, a reported one may be infinite."""
    return value.data if isinstance(value.data, Node) else Constant(value.shape, (), numbers(value))


def _check_kind(level: LevelContents) -> None:
    """A ranking and an allowance each need a level with one measure of how good a point is."""
    goal = level.goal
    others = "players" if level.players else "an operator" if level.operators else None
    if goal is not None and goal.ranking is not None and (others or level.saddles):
        raise ModelError(
            f"{goal.ranking.name} must be its level's only objective, but this one also has {others or 'a saddle'}",
            goal.where,
            f"to choose fairly among the level's solutions, add upper {{ {goal.ranking.statement} }}",
        )
    if level.within is None:
        return
    hint = "within applies to a level with one minimize or maximize, or with a saddle"
    if others:
        reason = f"a level with {others} has no single objective to measure it in"
    elif goal is None and not level.saddles:
        reason = "this level has no objective to measure it in"
    elif goal is not None and level.saddles:
        reason = "a level with both an objective and a saddle has no single value to measure it in"
    elif goal is not None and goal.ranking is not None:
        reason = f"{goal.ranking.name} ranks many values, and has no single one to measure it in"
        hint = f"for an allowance on the worst entry, write {goal.ranking.statement.replace('lexi', '')}"
    else:
        return
    raise ModelError(f"within cannot give this level an allowance: {reason}", level.within.allowance.where, hint)


def _objective(level: LevelContents, graph: Graph) -> Node | None:
    if level.goal is not None:
        return None if level.saddles else level.goal.written.node if level.goal.maximizes else level.goal.cost
    values = [saddle.minimizing.cost for saddle in level.saddles]
    return (
        _total([Expression(v.value if isinstance(v, Constant) else v, (), graph) for v in values]) if values else None
    )


def _total(terms: list[Expression]) -> Node:
    return terms[0].node if len(terms) == 1 else across("sum", terms).node


def _nodes(level: LevelContents) -> Iterator[Node]:
    for player in level.players.values():
        if player.goal is None:
            raise ModelError(
                f"player {player.title} has no objective", player.where, "give it a minimize or a maximize"
            )
        yield player.goal.cost
        yield from (side.node for requirement in player.requirements for side in requirement.sides)
    if level.goal is not None:
        yield from filter(None, (level.goal.cost, level.goal.leximax))
    yield from (goal.cost for saddle in level.saddles for goal in saddle[:2] if isinstance(goal, Goal))
    yield from (operator.block for operator in level.operators)
    yield from (side.node for requirement in level.requirements for side in requirement.sides)


def _level(
    level: LevelContents, objective: Node | None, new: dict[Node, Node], layouts: dict[str, Multipliers]
) -> Level:
    def constraints(requirements: list[Requirement]) -> tuple[Constraint, ...]:
        return tuple(
            Constraint(
                new[side.node],
                each.relation.operator == "==",
                each.title,
                each.name,
                None if each.name is None else slots(each, side, layouts[each.name]),
                side.sign,
                each.where,
            )
            for each in requirements
            for side in each.sides
        )

    owners = []
    if (goal := level.goal) is not None:
        owners.append(Owner("objective", "", None, new[goal.cost], goal.maximizes, (), goal.where))
    for saddle in level.saddles:
        for name, goal, picks in (
            ("min", saddle.minimizing, saddle.min_side),
            ("max", saddle.maximizing, saddle.max_side),
        ):
            owners.append(Owner("saddle", name, picks.entries, new[goal.cost], goal.maximizes, (), goal.where))
    for title, player in level.players.items():
        assert player.goal is not None
        cost, private = new[player.goal.cost], constraints(player.requirements)
        owners.append(Owner("player", title, player.picks.entries, cost, player.goal.maximizes, private, player.where))
    operators = tuple(OperatorBlock(each.picks.entries, new[each.block], each.where) for each in level.operators)
    value = None if objective is None else new[objective]
    allowance = None if level.within is None else level.within.allowance
    leximax = None if level.goal is None or level.goal.leximax is None else new[level.goal.leximax]
    shared = constraints(level.requirements)
    return Level(tuple(owners), operators, shared, layouts, value, level.where, allowance, leximax)
