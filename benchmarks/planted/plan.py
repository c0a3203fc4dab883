"""Building a model backwards from its answer.

Each level draws terms, constraints and multipliers at the answer, and then takes the one linear term that makes its
optimality conditions hold there. Those conditions also give rows that all of the level's solutions satisfy. A mix of
such rows is normal to the solution set, so the next level may lean on it. The last level is strictly convex, or its
rows have full rank; either way the answer is unique.
"""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from benchmarks.planted import terms
from benchmarks.planted.case import PlantedModel
from benchmarks.planted.draws import RESOLVED, Draws, Redraw, exact_product, exact_sum, rank_and_condition
from benchmarks.planted.spelling import DomainPlan
from hvimodel.arrays import Floats, Mask

Style = Literal["objective", "saddle", "players", "operator"]


@dataclass
class ModelPlan:
    """Levels are written in `u`, which is `x` in other units and from another origin."""

    draws: Draws
    u: Floats  # the answer
    data: dict[str, Floats] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)
    status: str = "optimal"
    duals: dict[str, Floats] = field(default_factory=dict)
    known: bool = True  # whether `u` is the answer, and not merely one solution of the lower level
    header: list[str] | None = None  # declarations, in place of those that the spelling would write
    others: dict[str, tuple[str, float]] = field(default_factory=dict)  # scalar variables: attributes and answer
    ray: Floats | None = None  # `u` is measured from `ray * y`

    def __post_init__(self) -> None:
        self.unit = self.draws.scale("variables", 2.0)
        self.fixed = np.zeros((0, len(self.u)))  # between solutions so far, a move d has fixed @ d == 0
        self.cone = np.zeros((0, len(self.u)))  # and cone @ d <= 0
        self.levels = 0
        self.domain = DomainPlan(np.full(len(self.u), -np.inf), np.full(len(self.u), np.inf))
        self.held = np.zeros(len(self.u), bool)  # entries that a priced bound holds at zero
        self.harmless: dict[str, Mask | bool] = {}  # where dust in the data cannot move the answer
        self.awaiting: list[tuple[Floats, Floats]] = []  # tight curved constraints: normal, and rows a price fixes

    def param(self, letter: str, values: Floats, harmless: Mask | bool = False) -> str:
        name = f"{letter}{len(self.data)}"
        self.data[name], self.harmless[name] = values + 0.0, harmless
        return name

    def constraint(self, left: str, relation: str, right: str) -> list[str]:
        return self.draws.spelling.constraint(left, relation, right, rescale=not self.draws.scaled)

    def learn(self, fixed: Floats, cone: Floats) -> None:
        self.fixed = np.vstack([self.fixed, fixed[fixed.any(axis=1)]])
        self.cone = np.vstack([self.cone, cone[cone.any(axis=1)]])

    def lean(self, share: float = 0.7) -> Floats:
        """A normal to the present set. The one-sided rows in it hold with equality from here on."""
        weights = self.draws.positive(len(self.cone)) * (self.draws.rng.random(len(self.cone)) < share)
        rows = np.vstack([self.fixed, self.cone])
        normal = exact_product(rows.T, np.append(self.draws.integers(4, len(self.fixed)) / 4, weights))
        self.fixed, self.cone = np.vstack([self.fixed, self.cone[weights > 0]]), self.cone[weights == 0]
        return normal

    def freedom(self) -> int:
        """An upper bound on the present set's dimension."""
        return len(self.u) - self.draws.measure(self.fixed / np.linalg.norm(self.fixed, axis=1, keepdims=True))

    def write(self, statements: list[str], within: str = "") -> None:
        self.lines += [
            f"{'upper' if self.levels else 'lower'}{within and f' within {within}'} {{",
            *(f"  {line}" for line in statements),
            "}",
        ]
        self.levels += 1

    def case(self, family: str, seed: int) -> PlantedModel:
        draws, spelling, solvable = self.draws, self.draws.spelling, self.status == "optimal"
        at = spelling.coordinates(self.domain, self.unit)
        data = {name: spelling.dust(v, self.harmless[name]) if solvable else v for name, v in self.data.items()}
        well_posed = all(np.all((data[name] == v) | self.harmless[name]) for name, v in self.data.items())
        header, constraints = spelling.declare(self.domain, at)
        header += [f"var {name} {attributes}" for name, (attributes, _) in self.others.items()]
        u, answer = "x", self.u
        if at.origin.any():
            data["origin"], u = at.unit * at.origin, "(x - origin)"
            if np.abs(at.origin).max() * draws.condition <= RESOLVED and spelling.does("shifted", 0.4):
                u = "(2 * x - 2 * origin) / 2"
                draws.note("origin multiplied out")
        if (at.unit != 1).any() or any("operator" in line for line in self.lines):
            data["unit"], u = at.unit, f"{u} / unit"
        if self.ray is not None:
            data["ray"], u, answer = self.ray, f"{u} - ray * y", answer + self.ray * self.others["y"][1]
        lines = [*header, f"let u = {u}", self.lines[0], *(f"  {c}" for c in constraints), *self.lines[1:]]
        body = "\n".join(lines if self.header is None else [*self.header, *self.lines]) + "\n"
        variables = at.variables(answer) | {name: np.array(value) for name, (_, value) in self.others.items()}
        variables = variables if solvable and self.known else {}
        traits = (f"size {len(self.u)}", *sorted(draws.traits), *sorted(spelling.changes))
        return PlantedModel(
            family, seed, body, data, self.status, variables, self.duals, at, draws.condition, well_posed, traits
        )


class LevelPlan:
    """One level under construction. `force` is the sum of its subgradients and priced normals at the answer."""

    def __init__(self, plan: ModelPlan, style: Style = "objective", blocks: list[slice] | None = None) -> None:
        self.plan, self.draws, self.style, self.n = plan, plan.draws, style, len(plan.u)
        owners = {"objective": 1, "operator": 1, "saddle": 2, "players": min(self.n, self.draws.count(2, 5))}[style]
        cuts = [0, *sorted(self.draws.rng.permutation(np.arange(1, self.n))[: owners - 1].tolist()), self.n]
        self.blocks = blocks or [slice(a, b) for a, b in zip(cuts[:-1], cuts[1:], strict=True)]
        self.costs: list[list[str]] = [[] for _ in self.blocks]
        self.private: list[list[str]] = [[] for _ in self.blocks]
        self.shared: list[str] = []
        self.force = plan.lean() if plan.levels else np.zeros(self.n)
        self.priced = np.zeros((0, self.n))  # every row that a solution's multipliers might use
        self.skew = np.zeros((self.n, self.n))
        self.factor = self.draws.scale("levels", 10.0) if self.draws.scaled else self.draws.spelling.factor()
        self.strict = False
        while plan.awaiting:
            normal, fixed = plan.awaiting.pop()
            self.force = exact_sum(self.force, self.draws.gaps(1) * normal)
            plan.learn(np.vstack([normal, fixed]), fixed[:0])

    def push(self, rows: Floats, prices: Floats, touching: Mask, equal: bool = False) -> None:
        """Record constraints `rows @ u <= ...`, of which those marked `touching` are tight at the answer."""
        self.force = exact_sum(self.force, exact_product(rows.T, prices))
        self.plan.learn(rows[equal | (prices > 0)], rows[(not equal) & (prices == 0) & touching])
        self.priced = np.vstack([self.priced, rows[touching]])

    def add_term(self, recipe: terms.Recipe, balanced: bool = False, rank: int | None = None) -> None:
        """With `balanced`, mirrored rows cancel the slope, as in a plain fit with no linear term."""
        draws, owner = self.draws, self.draws.count(0, len(self.blocks) - 1)
        common = self.style == "players" and recipe in terms.SMOOTH and draws.chance(0.5)
        term, argument, matrix = self._draw(recipe, slice(0, self.n) if common else self.blocks[owner], rank, balanced)
        self.force = exact_sum(self.force, exact_product(matrix.T, term.slope))
        if recipe in terms.KINKED:
            self.priced = np.vstack([self.priced, matrix])
        text = term.text.format(argument)
        if self.style == "operator":
            if rank_and_condition(matrix)[1] ** 2 > RESOLVED:  # the product is within rounding of a lower rank
                raise Redraw
            text = f"{self.plan.param('A', matrix.T)} @ ({term.slope_text.format(argument)})"
        for cost in self.costs if common else [self.costs[owner]]:
            cost.append(text)

    def add_convex_constraint(self, recipe: terms.Recipe, priced_later: bool = False) -> Floats:
        """With `priced_later` it is tight, but only the next level presses on it. Returns its normal."""
        plan, known = self.plan, (self.plan.fixed, self.plan.cone)
        term, argument, matrix = self._draw(recipe, slice(0, self.n), None, False)
        normal = exact_product(matrix.T, term.slope)
        if term.value is None or not normal.any():
            raise Redraw
        price, slack = self.draws.prices_and_slacks(1)
        if self.draws.chance(0.5):
            price, slack = self.draws.gaps(1), np.zeros(1)
        if priced_later:
            price, slack = np.zeros(1), np.zeros(1)
            plan.awaiting.append((normal, plan.fixed[len(known[0]) :]))
        if not price[0]:
            plan.fixed, plan.cone = known
        self.push(normal[None], price, slack == 0)
        self.priced = np.vstack([self.priced, matrix])
        self.shared += plan.constraint(term.text.format(argument), "<=", repr(float(term.value + slack[0])))
        return normal

    def add_rows(self, count: int, equal: bool = False, all_priced: bool = False) -> tuple[Floats, Floats]:
        """Linear constraints. Returns their matrix and right-hand side."""
        draws, plan = self.draws, self.plan
        owner = draws.count(0, len(self.blocks) - 1)
        private = self.style == "players" and not all_priced and draws.chance(0.4)
        block = self.blocks[owner] if private else slice(0, self.n)
        rank = count - 1 if draws.untidy and count > 1 and not all_priced else None
        part = draws.matrix(count, block.stop - block.start, rank)[0]
        prices, slacks = draws.prices_and_slacks(count)
        if equal or all_priced:
            prices, slacks = draws.integers(4, count) / 2 if equal else draws.gaps(count), np.zeros(count)
        matrix, side = self._widened(part, block), exact_sum(exact_product(part, plan.u[block]), slacks)
        self.push(matrix, prices, slacks == 0, equal)
        scale = np.array([draws.scale("rows", 2.0) for _ in range(count)])
        sign, relation = (1, "==") if equal else (1, "<=") if draws.chance(0.7) else (-1, ">=")
        harmless = (slacks > 0)[:, None] | (plan.held[block] & part[:, ~plan.held[block]].any(axis=1)[:, None])
        left = f"{plan.param('G', sign * scale[:, None] * part, harmless)} @ {self.entries(block)}"
        right = plan.param("h", sign * scale * side, slacks > 0)
        (self.private[owner] if private else self.shared).extend(plan.constraint(left, relation, right))
        return matrix, side

    def add_skew(self) -> None:
        """A zero-sum coupling between the owners."""
        draws, plan = self.draws, self.plan
        if self.style == "operator":
            rows = draws.matrix(rank := draws.count(2, 2 * self.n // 3), self.n)[0]
            core = np.triu(draws.integers(2, rank, rank), 1)
            self.skew = exact_product(rows.T, exact_product(core - core.T, rows)) / 2 ** int(np.log2(rank) + 1)
            self.costs[0].append(f"{plan.param('W', self.skew)} @ u")
        for i, mine in enumerate(self.blocks):
            for j, theirs in enumerate(self.blocks[:i]):
                if i > 1 and draws.chance(0.5):
                    continue
                rows, columns = mine.stop - mine.start, theirs.stop - theirs.start
                part = draws.matrix(rows, columns, draws.count(1, min(rows, columns) // 2))[0]
                self.skew[mine, theirs], self.skew[theirs, mine] = part, -part.T
                text = f"{self.entries(mine)} @ {plan.param('W', part)} @ {self.entries(theirs)}"
                self.costs[i].append(text)
                if self.style == "players":
                    self.costs[j].append(f"-({text})")
        draws.measure(self.skew)
        self.force = exact_sum(self.force, exact_product(self.skew, plan.u))

    def add_entropy(self) -> None:
        """The last term of the last level: entries that are zero at the answer must be zero on the whole set."""
        u = self.plan.u
        self.force = self.force + np.log(np.where(u > 0, u, 1.0)) + 1
        self.costs[0].append("-sum(entr(u))")
        self.strict = True

    def close_with_distance(self) -> None:
        """Finish with a squared distance to the target that makes the answer optimal."""
        plan = self.plan
        weights = self.draws.among([0.5, 1, 2, 4], self.n) if self.draws.chance(0.3) else np.ones(self.n)
        target = plan.u + self.force / (2 * weights)
        for cost, block in zip(self.costs, self.blocks, strict=True):
            gap = f"{self.entries(block)} - {plan.param('t', target[block], True)}"
            if self.style == "operator":
                cost.append(f"{plan.param('w', 2 * weights)} * ({gap})")
            else:
                cost.append(
                    f"sum_squares({gap})" if (weights == 1).all() else f"{plan.param('w', weights[block])} @ ({gap})^2"
                )
        self._write()

    def close(self, last: bool = False) -> None:
        """Finish with the linear term that makes the answer optimal."""
        plan = self.plan
        if last and not self.strict and (freedom := plan.freedom()):
            self.add_rows(freedom, all_priced=True)
            if plan.freedom():
                raise Redraw
        for cost, block in zip(self.costs, self.blocks, strict=True):
            if self.force[block].any() or not cost:
                name = plan.param("c", -self.force[block], plan.held[block])
                cost.append(name if self.style == "operator" else f"{name} @ {self.entries(block)}")
        if self.skew.any() and not plan.levels:
            self._learn_from_skew()
        self._write()

    def entries(self, block: slice, name: str = "u") -> str:
        return name if block == slice(0, self.n) else f"{name}[{block.start}:{block.stop}]"

    def _learn_from_skew(self) -> None:
        """Along a direction that no multiplier can act on, the operator is zero at every solution."""
        each = np.eye(self.n)
        first, second = self.draws.rng.integers(self.n, size=(2, 4 * self.n))
        directions = np.vstack([each, each[first] - each[second]])
        free = directions[~(directions @ self.priced.T).any(axis=1)][: self.n]
        self.plan.learn(exact_product(free, self.skew), each[:0])

    def _draw(
        self, recipe: terms.Recipe, block: slice, rank: int | None, balanced: bool
    ) -> tuple[terms.TermPlan, str, Floats]:
        draws, plan, width = self.draws, self.plan, block.stop - block.start
        if recipe is terms.reciprocal or (recipe in (*terms.POLES, terms.disc, terms.growth) and draws.chance(0.6)):
            return self._draw_on_entries(recipe, block)
        rank = min(width, rank or draws.count(1, 2 * width // 3 if draws.chance(0.85) else width))
        term = recipe(draws, draws.count(rank, 2 * rank + 1))
        part, basis = draws.matrix(len(term.slope), width, rank)
        wholly_fixed = np.array_equal(term.fixed, np.eye(len(term.slope)))
        fixed = basis if wholly_fixed else exact_product(term.fixed, part)
        plan.learn(self._widened(fixed, block), self._widened(exact_product(term.cone, part), block))
        if balanced:
            part = np.vstack([part, -part])
            term = terms.TermPlan(term.text, np.tile(term.argument, 2), np.tile(term.slope, 2), term.fixed, term.cone)
        offset = term.argument - exact_product(part, plan.u[block])
        if recipe in (*terms.KINKED, terms.several_largest):
            exact_sum(offset, -term.argument)
        harmless = plan.held[block] & (self.style != "operator")  # an operator states the matrix twice
        argument = f"{plan.param('A', part, harmless)} @ {self.entries(block)} + {plan.param('b', offset)}"
        return term, argument, self._widened(part, block)

    def _draw_on_entries(self, recipe: terms.Recipe, block: slice) -> tuple[terms.TermPlan, str, Floats]:
        """A strictly convex term of some entries' distances from fixed places. A pole may be on a bound."""
        draws, plan, domain = self.draws, self.plan, self.plan.domain
        chosen = draws.rng.permutation(np.arange(self.n)[block])[: draws.count(1, self.n)]
        term, sign = recipe(draws, len(chosen)), int(draws.among([-1, 1], 1)[0])
        places, matrix = plan.u[chosen] - sign * term.argument, sign * np.eye(self.n)[chosen]
        plan.learn(matrix, matrix[:0])
        if recipe is terms.reciprocal or (recipe in terms.POLES and plan.ray is None and draws.chance(0.5)):
            bound, tighter = (domain.lower, np.maximum) if sign > 0 else (domain.upper, np.minimum)
            bound[chosen] = tighter(bound[chosen], places)
            domain.needs_bounds |= recipe is terms.reciprocal
        sides = (f"u[{chosen.tolist()}]", plan.param("p", places))
        return term, " - ".join(sides[::sign]), matrix

    def _widened(self, part: Floats, block: slice) -> Floats:
        matrix = np.zeros((len(part), self.n))
        matrix[:, block] = part
        return matrix

    def _write(self) -> None:
        sums = [" + ".join(cost) for cost in self.costs]
        if self.style == "saddle":
            sums = [f"{sums[0]} - ({sums[1]})"]
        sums = [text if self.factor == 1 else f"{self.factor:.0e} * ({text})" for text in sums]
        owned = [self.entries(block, "x") for block in self.blocks]
        goals = [f"minimize {text}" if self.draws.chance(0.7) else f"maximize -({text})" for text in sums]
        if self.style == "players":
            goals = [
                f"player p{k} controls {owned[k]} {{ {'; '.join([goal, *self.private[k]])} }}"
                for k, goal in enumerate(goals)
            ]
        elif self.style == "saddle":
            goals = [f"saddle min {owned[0]} max {owned[1]}: {sums[0]}"]
        elif self.style == "operator":
            goals = [f"operator x: ({sums[0]}) / unit"]
        self.plan.write([*goals, *self.shared])
