"""The statements of a level and of a player.

`LevelBuilder` and `PlayerBuilder` are handles that hold no contents, so they stay valid when the model is rebuilt.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from hvimodel.arrays import Ints
from hvimodel.errors import ModelError
from hvimodel.expr.arithmetic import negate, varies
from hvimodel.expr.caller import located
from hvimodel.expr.expression import Expression, Ranking, Relation, lift, scalar
from hvimodel.expr.graph import Graph
from hvimodel.expr.labels import broadcast, describe_shape
from hvimodel.expr.nodes import Concat, Dual, Node, Take, Variable, postorder
from hvimodel.expr.shaping import concat, rearranged, reshape
from hvimodel.model.constraints import (
    Family,
    Index,
    Requirement,
    as_index,
    as_relation,
    indexed_title,
    make_requirement,
)
from hvimodel.model.contents import Contents, Goal, LevelContents, Operator, Picks, PlayerContents, Saddle, Within
from hvimodel.model.declaration import Allowance, Declaration
from hvimodel.model.journal import Journal


class _Model(Protocol):
    _contents: Contents
    _journal: Journal
    _graph: Graph

    def _own(self, value: Any) -> Expression: ...


class _Block:
    """What a level and a player have in common."""

    def __init__(self, model: _Model, level: int) -> None:
        self._model = model
        self._level = level

    @located
    def minimize(self, objective: Any) -> None:
        """Minimizes a scalar, or `leximax` of a vector.

        Parameters
        ----------
        objective : expression
            Convex in its owner's entries.
        """
        self._optimize(objective, False)

    @located
    def maximize(self, objective: Any) -> None:
        """Maximizes a scalar, or `leximin` of a vector.

        Parameters
        ----------
        objective : expression
            Concave in its owner's entries.
        """
        self._optimize(objective, True)

    @located
    def subject_to(self, constraint: Any, name: str | None = None, index: Any = None) -> None:
        """Adds a constraint, or a list of them.

        Parameters
        ----------
        constraint : comparison or list
            Written with `<=`, `>=`, `==` or `between`.
        name : str, optional
            Its multipliers are reported under this name.
        index : label, int or tuple, optional
            Makes it `name[index]`. A tuple is several indices; `[arc]` is one.
        """
        if name is not None and not (isinstance(name, str) and name):
            raise ModelError("the name of a constraint must be text", hint="pass several constraints as one list")
        if name is None and index is not None:
            raise ModelError("only a named constraint can have an index")
        place = as_index(index)
        if isinstance(constraint, list | tuple) or hasattr(constraint, "__next__"):
            for k, each in enumerate(constraint):
                self.subject_to(each, name, None if name is None else (*place, k))
            return
        relation = as_relation(constraint)
        for side in relation.sides:
            self._model._own(side)
        self._model._journal.perform(self, "_require", relation, name, place)

    def _optimize(self, objective: Any, maximizes: bool) -> None:
        if not isinstance(objective, Ranking):
            self._model._journal.perform(self, "_set_goal", self._model._own(objective), maximizes)
        elif isinstance(self, PlayerBuilder):
            raise ModelError(
                f"{objective.name} can only be the objective of a whole level, not of a player",
                hint=f"a player can {objective.statement.replace('lexi', '')}",
            )
        elif maximizes != (objective.name == "leximin"):
            raise ModelError(
                f"{objective.name} cannot be {'maximized' if maximizes else 'minimized'}",
                hint="write maximize leximin(v) to raise the least entries, or minimize leximax(v) for the largest",
            )
        else:
            self._model._journal.perform(self, "_set_ranking", self._model._own(objective.vector), maximizes)

    def _holder(self) -> LevelContents | PlayerContents:
        return self._level_contents()

    def _commit(self, effect: Callable[..., Any], *arguments: Any) -> None:
        self._model._journal.commit(effect, *arguments)

    def _open(self) -> None:
        self._commit(self._level_contents)

    def _level_contents(self) -> LevelContents:
        levels = self._model._contents.levels
        while len(levels) <= self._level:
            levels.append(LevelContents(self._model._journal.where))
        return levels[self._level]

    def _set_goal(self, objective: Expression, maximizes: bool) -> None:
        self._commit(self._enter_goal, self._goal(objective, maximizes))

    def _enter_goal(self, goal: Goal) -> None:
        holder = self._holder()
        if isinstance(holder, PlayerContents) and holder.goal is not None:
            raise ModelError(
                f"player {holder.title} already has an objective", hint="add the terms up in one objective"
            )
        if holder.goal is not None:
            raise ModelError(
                "a level holds at most one minimize or maximize outside its players",
                hint="add the terms up with sum(...), or rank them by giving each its own upper level",
            )
        holder.goal = goal

    def _set_ranking(self, vector: Expression, maximizes: bool) -> None:
        name, flat = "leximin" if maximizes else "leximax", reshape(vector, -1)
        if not flat.size:
            raise ModelError(f"{name} of nothing is undefined, and this is empty")
        costs = negate(flat) if maximizes else flat
        goal = self._goal(flat.min() if maximizes else flat.max(), maximizes)
        ranked = goal._replace(cost=costs.max().node, ranking=Ranking(name, vector), leximax=costs.node)
        self._commit(self._enter_goal, ranked)

    def _goal(self, objective: Expression, maximizes: bool) -> Goal:
        value = lift(objective)
        if value.size != 1:
            raise ModelError(
                f"an objective must be a scalar, but this is {describe_shape(value.shape)}",
                hint="add it up with sum(...), or write @ for an inner product",
            )
        value = reshape(value) if value.axes else value
        cost = (negate(value) if maximizes else value).node
        self._check_duals(cost)
        return Goal(value, maximizes, cost, self._model._journal.where)

    def _require(self, relation: Relation, name: str | None, index: Index) -> None:
        requirement = make_requirement(as_relation(relation), name, index, self._model._journal.where)
        for side in requirement.sides:
            self._check_duals(side.node)
        self._commit(self._enter_requirement, requirement)

    def _enter_requirement(self, requirement: Requirement) -> None:
        if (name := requirement.name) is not None:
            families = self._model._contents.families
            family = families.get(name) or Family(name, self._level)
            family.add(requirement, self._level)
            families[name] = family
        self._holder().requirements.append(requirement)

    def _check_duals(self, root: Node) -> None:
        contents = self._model._contents
        if not contents.uses_duals:
            return
        latest = contents.dual_levels
        for node in postorder([root], skip=latest):
            own = contents.families[node.name].level if isinstance(node, Dual) else -1
            latest[node] = max([own, *(latest[arg] for arg in node.args)])
        if latest[root] >= self._level:
            name = next(n.name for n in postorder([root]) if isinstance(n, Dual) and latest[n] >= self._level)
            raise ModelError(
                f"dual({name}) can only be used in a level after the one that holds {name}",
                hint="select among multipliers in a further upper level, or report one with a let after the level",
            )


class PlayerBuilder(_Block):
    """A player, who has one objective and may have constraints of its own."""

    def __init__(self, model: _Model, level: int, title: str) -> None:
        super().__init__(model, level)
        self._title = title

    def _holder(self) -> PlayerContents:
        return self._level_contents().players[self._title]


class LevelBuilder(_Block):
    """One level of the hierarchy."""

    @located
    def within(self, amount: Any = None, *, percent: Any = None) -> "LevelBuilder":
        """Lets later levels choose among this level's nearly optimal points. Replaces any earlier allowance.

        Parameters
        ----------
        amount : number or expression in parameters, optional
            How much worse than its optimum the objective may be, in its own units. For a saddle, the duality gap.
        percent : number or expression in parameters, optional
            The same, in percent of the absolute optimal value. Give one of the two.

        Returns
        -------
        LevelBuilder
            This level.
        """
        if (amount is None) == (percent is None):
            raise ModelError("within takes one allowance", hint="write within(0.5) or within(percent=1)")
        written = self._model._own(amount if percent is None else percent)
        self._model._journal.perform(self, "_allow", written, percent is not None)
        return self

    @located
    def saddle(self, value: Any, *, min: Any, max: Any) -> None:
        """Minimizes `value` in the entries `min`, and maximizes it in the entries `max`.

        Parameters
        ----------
        value : expression
            A scalar, convex in `min` and concave in `max`.
        min, max : expression or list
            Variables, or entries picked from them.
        """
        self._model._journal.perform(self, "_add_saddle", self._model._own(value), self._listed(min), self._listed(max))

    @located
    def operator(self, entries: Any, value: Any) -> None:
        """Adds `value` to the level's operator, as the block of these entries.

        Parameters
        ----------
        entries : expression or list
            Variables, or entries picked from them.
        value : expression
            Has an entry for each of those.
        """
        self._model._journal.perform(self, "_add_operator", self._listed(entries), self._model._own(value))

    @located
    def player(self, name: str, controls: Any, index: Any = None) -> PlayerBuilder:
        """Adds a player, and returns it to be given its objective and its own constraints.

        Parameters
        ----------
        name : str
            Its name in the result.
        controls : expression or list
            The variables, or entries picked from them, that it chooses.
        index : label, int or tuple, optional
            Makes its name `name[index]`.
        """
        if not (isinstance(name, str) and name):
            raise ModelError("the name of a player must be text", hint='write player("firm", controls=q[i], index=i)')
        place = as_index(index)
        self._model._journal.perform(self, "_add_player", str(name), place, self._listed(controls))
        return PlayerBuilder(self._model, self._level, indexed_title(name, place))

    def _listed(self, picks: Any) -> tuple[Expression, ...]:
        return tuple(map(self._model._own, picks if isinstance(picks, list | tuple) else [picks]))

    def _allow(self, written: Expression, is_percent: bool) -> None:
        amount = scalar(lift(written), "the allowance of within")
        if not 0 <= amount < np.inf:
            rule = "cannot be negative" if amount < 0 else "must be finite"
            raise ModelError(
                f"the allowance of within {rule}, and it is {amount:g}",
                hint="it says how much worse than optimal a point may be, for maximize too; 0 selects exactly",
            )
        self._commit(self._enter_within, Within(written, Allowance(amount, is_percent, self._model._journal.where)))

    def _enter_within(self, within: Within) -> None:
        self._level_contents().within = within

    def _add_saddle(self, value: Expression, low: tuple[Expression, ...], high: tuple[Expression, ...]) -> None:
        sides = [_distinct(self._picks(side)) for side in (low, high)]
        if not all(side.entries.size for side in sides):
            raise ModelError("each side of a saddle needs at least one entry")
        if (common := np.intersect1d(sides[0].entries, sides[1].entries)).size:
            raise ModelError(f"{self._entry_name(common[0])} is on both the min and the max side of this saddle")
        self._commit(self._enter_saddle, Saddle(self._goal(value, False), self._goal(value, True), *sides))

    def _enter_saddle(self, saddle: Saddle) -> None:
        self._level_contents().saddles.append(saddle)

    def _add_operator(self, entries: tuple[Expression, ...], value: Expression) -> None:
        picks, block = self._picks(entries), lift(value)
        target = picks.written[0] if len(entries) == 1 else concat(*(reshape(pick, -1) for pick in picks.written))
        if block.size == 1:
            block = reshape(block)
        elif block.shape != target.shape[-block.ndim :]:
            raise ModelError(
                f"the operator is {describe_shape(block.shape)}, but its entries are {describe_shape(target.shape)}"
            )
        broadcast(target.shape, target.axes, block.shape, block.axes)
        node = rearranged(block, lambda values: np.broadcast_to(values, target.shape).copy(), target.axes).node
        self._check_duals(node)
        self._commit(self._enter_operator, Operator(picks, lift(value), node, self._model._journal.where))

    def _enter_operator(self, operator: Operator) -> None:
        level = self._level_contents()
        if operator.picks.entries.size:
            level.operators.append(operator)

    def _add_player(self, name: str, index: Index, controls: tuple[Expression, ...]) -> None:
        self._commit(self._enter_player, name, index, _distinct(self._picks(controls)))

    def _enter_player(self, name: str, index: Index, picks: Picks) -> None:
        player = PlayerContents(name, index, picks, self._model._journal.where)
        level, entries, size = self._level_contents(), player.picks.entries, self._model._contents.size
        if player.title in level.players:
            raise ModelError(
                f"this level already has a player {player.title}", hint=f"in a loop, index the name: {name}[i]"
            )
        if not entries.size:
            raise ModelError(
                f"player {player.title} controls no entries", hint="check the mask, or leave the player out with `if`"
            )
        if len(level.owned) < size:
            level.owned = np.concatenate([level.owned, np.zeros(size, dtype=bool)])
        if np.count_nonzero(level.owned[entries]):
            taken = entries[level.owned[entries]]
            rival = next(other for other in level.players.values() if taken[0] in other.picks.entries)
            raise ModelError(
                f"{self._entry_name(taken[0])} is controlled by both {rival.title} and {player.title}",
                hint="each entry has at most one owner in a level",
            )
        level.owned[entries] = True
        level.players[player.title] = player

    def _picks(self, picks: tuple[Expression, ...]) -> Picks:
        written = tuple(map(lift, picks))
        if len(written) == 1 and type(node := written[0].data) is Take and type(node.args[0]) is Variable:
            return Picks(written, node.args[0].offset + node.index.reshape(-1))
        parts = [_entries(pick.data) for pick in written if varies(pick)]
        if any(pick.size and not varies(pick) for pick in written) or any((part < 0).any() for part in parts):
            raise ModelError(
                "only entries of variables can stand here",
                hint="write a variable, or pick from one, as in x[0], x[i, :] or q[owner == f]",
            )
        return Picks(written, np.concatenate([np.zeros(0, dtype=np.int64), *parts]))

    def _entry_name(self, entry: int) -> str:
        return Declaration(tuple(self._model._contents.unknowns), ()).entry_name(int(entry))


def _distinct(picks: Picks) -> Picks:
    if not np.count_nonzero(picks.entries[1:] <= picks.entries[:-1]):
        return picks
    first = np.unique(picks.entries, return_index=True)[1]
    return picks if len(first) == len(picks.entries) else Picks(picks.written, picks.entries[np.sort(first)])


def _entries(root: Node) -> Ints:
    """For each entry of a node, which unknown it is, or -1 if it is computed."""
    found: dict[Node, Ints] = {}
    for node in postorder([root]):
        if isinstance(node, Variable):
            found[node] = np.arange(node.offset, node.offset + node.size)
        elif isinstance(node, Take):
            found[node] = found[node.args[0]][node.index.reshape(-1)]
        elif isinstance(node, Concat):
            found[node] = np.concatenate([found[arg] for arg in node.args])
        else:
            found[node] = np.full(node.size, -1)
    return found[root]
