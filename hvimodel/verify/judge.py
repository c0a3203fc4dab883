"""Judging a point level by level, each over the solutions of the one before."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.errors import DataError
from hvimodel.model.declaration import Declaration
from hvimodel.verify.figures import Figure, check_figures
from hvimodel.verify.hierarchy import Hierarchy
from hvimodel.verify.units import choose_units
from hvimodel.verify.verdict import CannotCheck, Check, Verdict

_SMALL_PRICES = "it holds only if some prices of an earlier level, too small to tell from zero, are real"


def judge(
    declaration: Declaration, point: Floats, duals: dict[str, Floats], figures: Sequence[Figure], method: str
) -> Verdict:
    point, duals = _validated(declaration, point, duals)
    if not all(np.isfinite(values).all() for values in (point, *duals.values())):
        return Verdict((Check(0, "feasibility", "fail", "some entries are not finite numbers"),))
    with np.errstate(all="ignore"):
        try:
            units, finer = choose_units(declaration, point, duals)
        except CannotCheck as reason:
            return Verdict((Check(0, "optimality", "unchecked", str(reason)),))
        checks = _in_units(declaration, point, duals, units, method)
        # A model that fits inside the tolerance shows no prices. A pass in finer units proves more, so it stands.
        if not Verdict(tuple(checks)).ok and np.any(finer < 0.01 * units):
            again = _in_units(declaration, point, duals, finer, method)
            checks = again if Verdict(tuple(again)).ok else checks
        checks += check_figures(figures, point, duals, units)
    return Verdict(tuple(sorted(checks, key=lambda check: check.level)))


def _in_units(
    declaration: Declaration, point: Floats, duals: dict[str, Floats], units: Floats, method: str
) -> list[Check]:
    # A price that the point's error could have made counts as zero, so solution sets err on the large side.
    # That is safe for confirming a point. To reject one, they must err on the small side.
    hierarchy = Hierarchy(declaration, point, duals, units, False, method)
    checks = hierarchy.checks()
    failed = [check for check in checks if check.outcome == "fail"]
    if not failed or not hierarchy.rests_on_prices or (failed[0].level == 0 and declaration.levels[0].leximax is None):
        return checks
    return [
        replace(c, outcome="unchecked", detail=_SMALL_PRICES)
        if c.level >= failed[0].level and c.outcome == "pass" and c.name != "feasibility"
        else c
        for c in Hierarchy(declaration, point, duals, units, True, method).checks()
    ]


def _validated(declaration: Declaration, point: Floats, duals: dict[str, Floats]) -> tuple[Floats, dict[str, Floats]]:
    point = np.asarray(point, float).ravel()
    if point.size != declaration.size:
        raise DataError(f"the result has {point.size} entries, but the model has {declaration.size} unknowns")
    shapes = {name: layout.shape for level in declaration.levels for name, layout in level.multipliers.items()}
    for name, values in duals.items():
        if shapes.get(name) != np.shape(values):
            raise DataError(f"the model has no constraint `{name}` of shape {np.shape(values)}, but the result has")
    return point, {name: np.asarray(values, float) for name, values in duals.items()}
