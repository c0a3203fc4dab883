"""Taking the levels in turn. A level with `within` or `leximax` is judged as several plain stages."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hvimodel.arrays import Floats, Ints
from hvimodel.expr import nodes
from hvimodel.expr.nodes import Node
from hvimodel.model.declaration import Declaration, Level, Owner
from hvimodel.verify.allowance import widen
from hvimodel.verify.columns import ScaledPoint
from hvimodel.verify.conditions import conditions
from hvimodel.verify.distance import Conditions, is_near_a_solution
from hvimodel.verify.expansion import Expansion
from hvimodel.verify.lifting import domain_constraints
from hvimodel.verify.region import MoveRegion
from hvimodel.verify.restriction import can_move
from hvimodel.verify.trial import Trial, duals_used
from hvimodel.verify.verdict import CannotCheck, Check

_UNDERSTATED = "a function is at its apex, where only some of its subgradients were tried"


class Hierarchy:
    """One pass over a model at a point. A `credulous` one takes nearly every price for real, however small."""

    def __init__(
        self,
        declaration: Declaration,
        point: Floats,
        duals: dict[str, Floats],
        units: Floats,
        credulous: bool,
        method: str,
    ) -> None:
        self.declaration, self.duals, self.units, self.credulous, self.method = (
            declaration,
            duals,
            units,
            credulous,
            method,
        )
        self.columns, self.region = ScaledPoint(point, duals, units), MoveRegion()
        self.passed: list[Conditions] = []
        self.unsettled: Trial | None = None  # the stage whose solutions the region is yet to be cut down to
        self.rests_on_prices = False  # whether the region has been cut down at all
        self.understated = False

    def checks(self) -> list[Check]:
        """Of a level's stages, each check is reported once: the first that does not pass, or else the first."""
        found: dict[tuple[int, str], Check] = {}
        for check in self._all_checks():
            if self.understated and check.outcome == "fail" and check.name != "feasibility":
                check = replace(check, outcome="unchecked", detail=_UNDERSTATED)
            known = found.setdefault((check.level, check.name), check)
            if (known.outcome, check.outcome) in (("pass", "unchecked"), ("pass", "fail"), ("unchecked", "fail")):
                found[check.level, check.name] = check
        return list(found.values())

    def _all_checks(self) -> Iterator[Check]:
        obstacle, holds, last = "", True, len(self.declaration.levels) - 1
        for index, level in enumerate(self.declaration.levels):
            if not obstacle and (missing := duals_used([level]) - set(self.duals)):
                obstacle = f"it uses dual({min(missing)}), which the result does not give"
            if obstacle:
                yield Check(index, "optimality", "unchecked", obstacle)
                continue
            try:
                for check in self._level(index, level):
                    holds &= check.outcome == "pass"
                    yield check
                    if check.outcome == "fail" and check.name != "multipliers":
                        obstacle = "an earlier level failed"
            except CannotCheck as reason:
                yield Check(index, "optimality", "unchecked", str(reason))
                obstacle = "an earlier level could not be checked"
        if holds and not obstacle and self.passed:
            try:
                is_near = is_near_a_solution(self.passed, self.columns.given)
                detail = f"{'one' if is_near else 'no one'} move within the tolerance solves every level"
                yield Check(last, "distance", "pass" if is_near else "fail", detail)
            except CannotCheck as reason:
                yield Check(last, "distance", "unchecked", str(reason))

    def _level(self, index: int, level: Level) -> Iterator[Check]:
        is_last = index + 1 == len(self.declaration.levels)
        if index == 0:
            domains = [c for unknown in self.declaration.unknowns for c in domain_constraints(unknown)]
            level = replace(level, constraints=(*domains, *level.constraints))
        if level.leximax is not None:
            yield from self._leximax(index, level, level.leximax)
        elif level.allowance is not None and level.allowance.amount and not is_last:
            yield from self._within(index, level)
        else:
            yield from self._judge(self._trial(index, level, is_last))

    def _settle(self) -> None:
        if self.unsettled is not None:
            self.unsettled.keep_solutions()
            self.unsettled, self.rests_on_prices = None, True

    def _trial(self, index: int, level: Level, is_last: bool = False) -> Trial:
        self._settle()
        trial = Trial(self.declaration, index, level, self.columns, self.region, self.credulous, self.method, is_last)
        self.understated |= trial.smooth.understated
        return trial

    def _judge(self, trial: Trial) -> list[Check]:
        checks = list(trial.checks())
        if all(check.outcome == "pass" for check in checks):
            self.passed.append(conditions(trial))
        self.unsettled = trial
        return checks

    def _within(self, index: int, level: Level) -> Iterator[Check]:
        trial = self._trial(index, level)
        yield (feasibility := trial.feasibility())
        if feasibility.outcome == "fail":
            return
        widening = widen(trial)
        if not widening.constraints:
            yield from self._judge(trial)
            return
        self.passed.append(conditions(trial))
        if trial.names:
            yield self._multipliers_at(index, widening.solution)
        wider = self._trial(index, Level(constraints=tuple(widening.constraints)))
        check = replace(wider.feasibility(), name="allowance")
        yield replace(check, detail="the point is within it") if check.outcome == "pass" else check
        self.passed.append(conditions(wider))

    def _multipliers_at(self, index: int, solution: Floats) -> Check:
        """Those reported belong to the level's exact solutions, so they are judged at CVXPY's."""
        shorter = replace(self.declaration, levels=self.declaration.levels[: index + 1])
        for check in Hierarchy(shorter, solution, self.duals, self.units, self.credulous, self.method).checks():
            if (check.level, check.name) == (index, "multipliers"):
                return check
        return Check(index, "multipliers", "unchecked", "CVXPY found no exact solution to judge them at")

    def _leximax(self, index: int, level: Level, vector: Node) -> Iterator[Check]:
        """For each group of equal entries, from the top: their largest cannot fall, and then nor can their sum."""
        at = Expansion([vector], self.columns)
        for count, group in enumerate(_ties(at.value[vector], at.reach(vector))):
            for reduction in ("max", "sum") if len(group) > 1 else ("max",):
                first = count == 0 and reduction == "max"
                if not first:
                    self._settle()
                    if at.affine[vector] and not can_move(self.region, at.jacobian[vector][group]).any():
                        break
                entries = nodes.Take(group.shape, (vector,), group)
                cost = nodes.Reduce((), (entries,), "max" if reduction == "max" else "sum")
                stage = replace(level if first else Level(), owners=(Owner("objective", "", None, cost),))
                yield from (checks := self._judge(self._trial(index, stage)))
                if any(check.outcome == "fail" for check in checks):
                    return


def _ties(values: Floats, reach: Floats) -> list[Ints]:
    """The entries from largest to smallest, in groups that the point's error could make equal."""
    order = np.argsort(-values)
    is_apart = -np.diff(values[order]) > reach[order][1:] + reach[order][:-1]
    return np.split(order, 1 + np.flatnonzero(is_apart))
