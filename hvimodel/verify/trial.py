"""The checks of one level, or of one stage of it."""

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints, Sparse
from hvimodel.expr.nodes import Dual, Node, postorder
from hvimodel.model.declaration import Declaration, Level, indexed_name
from hvimodel.verify.columns import SHARP, TOLERANCE, ScaledPoint
from hvimodel.verify.expansion import Expansion, picker
from hvimodel.verify.lifting import lift, roots_of
from hvimodel.verify.multipliers import Balance, Reported, balance
from hvimodel.verify.operator import LocalOperator
from hvimodel.verify.region import MoveRegion, row_lengths
from hvimodel.verify.responses import best_response
from hvimodel.verify.restriction import NotMonotone, curves_down, price_noise, restrict
from hvimodel.verify.verdict import CannotCheck, Check, Outcome
from hvimodel.verify.weights import balancing_weights


class Trial:
    """One level at the point. A `credulous` trial takes nearly every price for real, however small."""

    def __init__(
        self,
        declaration: Declaration,
        index: int,
        level: Level,
        columns: ScaledPoint,
        region: MoveRegion,
        credulous: bool,
        method: str,
        is_last: bool,
    ) -> None:
        self.declaration, self.index, self.level, self.columns, self.region = declaration, index, level, columns, region
        self.is_last = is_last
        self.smooth = smooth = lift(level, columns)
        roots = smooth.roots()
        self.at = Expansion([*roots, *smooth.cones, *region.nodes()], columns)
        self.defined = all(
            np.isfinite(self.at.value[r]).all() and np.isfinite(self.at.jacobian[r].data).all() for r in roots
        )
        smooth.understated |= self.at.has_apex
        self.blocks = region.impose(smooth.constraints, self.at)
        cones = [self.at.jacobian[cone] for cone in smooth.cones]
        region.cones += [cone / row_lengths(cone).max() for cone in cones]
        self.names = [name for name in self.level.multipliers if name in columns.duals]
        self.operator = LocalOperator(self.at, np.zeros(self.at.width), np.zeros(self.at.width))
        self.bare = self.operator.copy()  # without the constraints' curvature
        self.found: Balance | None = None
        self.credulous, self.method = credulous, method
        self.error = TOLERANCE  # supposed of the point when telling prices from noise
        self.exact = region.exact  # whether the point solves this level, and all before, to rounding
        later = duals_used(declaration.levels[index + 1 :])
        self.selected = [name for name in self.names if name in later]

    def feasibility(self) -> Check:
        return Check(self.index, "feasibility", *self._feasibility())

    def checks(self) -> Iterator[Check]:
        yield (feasibility := self.feasibility())
        if feasibility.outcome == "fail":
            return
        self.operator.add_costs(self.smooth.costs)
        for block in self.smooth.operators:
            self.operator.add_block(block)
        self.bare = self.operator.copy()
        failed = False
        for name, test in (
            ("optimality", self._optimality),
            ("multipliers", self._multipliers),
            ("best response", self._response),
        ):
            if name == "multipliers" and (failed or not self.names):
                continue
            try:
                outcome, detail = test()
            except CannotCheck as reason:
                outcome, detail = "unchecked", str(reason)
            failed |= outcome == "fail"
            if outcome == "pass" and self.region.doubt:
                outcome, detail = "unchecked", self.region.doubt
            yield Check(self.index, name, outcome, detail)

    def keep_solutions(self) -> None:
        if self.found is None:
            raise CannotCheck("an earlier level could not be checked")
        if self.smooth.entangled:
            raise CannotCheck(
                "an earlier level has a nonsmooth term on a rival's entries, so its solutions are unknown"
            )
        used = self.selected
        selected = (picker(self._dual_columns(used), self.at.width), self._link(used)) if used else None
        try:
            restrict(self.region, self.operator, self.found, self.error, self._noise(), selected)
        except NotMonotone:
            if used or self.region.cones:
                raise
            self.operator = self.operator.weighted(balancing_weights(self.operator, self.region))
            self.found = self._balance(None)
            restrict(self.region, self.operator, self.found, self.error, self._noise(), None)
        self.region.exact = self.exact

    def _feasibility(self) -> tuple[Outcome, str]:
        worst, amount, title = 0.0, 0.0, ""
        for block in self.blocks:
            value = self.at.value[block.constraint.expr]
            excess = np.abs(value) if block.constraint.is_equality else value
            relative = np.nan_to_num(excess / block.lengths)
            if relative.max(initial=0) > worst:
                worst, amount, title = relative.max(), excess[relative.argmax()], block.constraint.title
        self.exact = self.exact and worst <= SHARP
        if worst > TOLERANCE:
            return "fail", f"{title} is broken by {amount:.1e}"
        if not self.defined:
            return "fail", "an expression is not finite at the point"
        return "pass", f"the largest violation is {amount:.1e}" if title else "no constraint is broken"

    def _optimality(self) -> tuple[Outcome, str]:
        operator, region = self.operator, self.region
        self.found = found = self._balance(None)
        priced = ~region.equal & (found.rows > self._noise())
        self.add_curvature(operator, found.rows * priced)
        if not found.holds and not balance(operator, region, None, moving=True).holds:
            return "fail", f"no multipliers balance the operator near the point; off by {self._worst(found)}"
        if curves_down(operator, region, priced):
            return "fail", "the point is stationary, but a cost is not convex there"
        return "pass", f"multipliers balance the operator to {found.imbalance.max(initial=0):.1e}, relative"

    def add_curvature(self, operator: LocalOperator, prices: Floats) -> None:
        seeds: dict[Node, Floats] = {}
        for block in self.region.curved:
            weight, node = prices[block.rows] / block.lengths, block.constraint.expr
            if weight.any():
                seeds[node] = seeds.get(node, 0.0) + weight
        if seeds:
            operator.add_curvature(seeds)

    def _multipliers(self) -> tuple[Outcome, str]:
        entries = self._dual_columns(self.names)
        reported = Reported(self._link(self.names), self.columns.values[entries] / self.columns.units[entries])
        found = self._balance(reported) if self.selected else balance(self.operator, self.region, reported)
        names = ", ".join(self.names)
        if not found.holds and not balance(self.operator, self.region, reported, moving=True).holds:
            self.found = None if self.selected else self.found
            return "fail", f"those reported for {names} do not balance the operator; off by {self._worst(found)}"
        if self.selected:
            self.found = found  # later levels move on from the reported prices
        return "pass", f"those reported for {names} balance the operator"

    def _response(self) -> tuple[Outcome, str]:
        prices = np.zeros(0) if self.found is None else self.found.rows
        response = best_response(self.smooth, self.operator, self.region, prices, self.method)
        move = np.abs(response.move * self.columns.units[: self.at.width])[: self.columns.given]
        for name in set(self.columns.duals) - duals_used([self.level]):
            move[self._dual_columns([name])] = 0.0  # nothing here holds it
        found = f"gains {max(response.gain, 0):.1e} (error explains {response.allowed:.1e})"
        found += f" by moving {self._name(int(move.argmax()))} by {move.max():.1e}" if move.any() else ""
        subject = f"{response.solver}, on the linearized problem," if response.linearized else response.solver
        return "fail" if response.gain > response.allowed else "pass", f"{subject} {found}"

    def _balance(self, reported: Reported | None) -> Balance:
        """The multipliers that later levels build on. At an exact solution even the smallest of them are real."""
        if self.exact and not self.is_last:
            found = balance(self.operator, self.region, reported, touch=SHARP)
            if found.holds:
                self.error = SHARP
                return found
        self.exact, self.error = False, SHARP if self.credulous else TOLERANCE
        return balance(self.operator, self.region, reported)

    def _noise(self) -> float:
        return price_noise(self.operator, self.error) * (1e-4 if self.credulous else 1.0)

    def _worst(self, found: Balance) -> str:
        column = int(found.imbalance.argmax())
        place = f" at {self._name(column)}" if column < self.columns.given else ""
        return f"{found.imbalance[column]:.1e}, relative{place and ','}{place}"

    def _name(self, column: int) -> str:
        for name, node in self.columns.duals.items():
            if node.offset <= column < node.offset + node.size:
                return f"dual({indexed_name(name, column - node.offset, node.shape, (None,) * len(node.shape))})"
        return self.declaration.entry_name(column)

    def _dual_columns(self, names: list[str]) -> Ints:
        return np.concatenate([self.columns.entries(self.columns.duals[name]) for name in names])

    def _link(self, names: list[str]) -> Sparse:
        """The map from the rows' multipliers to the named ones, in their units."""
        link = sp.lil_array((self.columns.given, len(self.region.slack)))
        for block in self.blocks:
            constraint = block.constraint
            if constraint.name in names:
                slots = self._dual_columns([constraint.name])[constraint.slots]
                link[slots, block.rows] = constraint.sign / block.lengths / self.columns.units[slots]
        return link.tocsr()[self._dual_columns(names)]


def duals_used(levels: Iterable[Level]) -> set[str]:
    roots = [root for level in levels for root in roots_of(level)]
    return {node.name for node in postorder(roots) if isinstance(node, Dual)}
