"""Whether a result's named expressions and objectives are those of its point."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.expr.evaluate import evaluate
from hvimodel.expr.nodes import Dual, Node, postorder
from hvimodel.model.declaration import indexed_name
from hvimodel.verify.columns import TOLERANCE, ScaledPoint
from hvimodel.verify.expansion import Expansion
from hvimodel.verify.verdict import CannotCheck, Check, Outcome


class Figure(NamedTuple):
    level: int
    title: str
    node: Node | None  # None where the model has no such thing
    values: Floats


def check_figures(figures: Sequence[Figure], point: Floats, duals: dict[str, Floats], units: Floats) -> Iterator[Check]:
    """One check for each level that has figures."""
    nodes = [figure.node for figure in figures if figure.node is not None]
    values = dict(zip(nodes, evaluate(nodes, point, duals), strict=True))
    for level in sorted({figure.level for figure in figures}):
        found: dict[Outcome, str] = {"pass": "they follow from the point"}
        for figure in (figure for figure in figures if figure.level == level):
            try:
                if figure.node is None:
                    raise CannotCheck("the model has no such thing")
                if fault := _fault(figure, figure.node, values[figure.node], point, duals, units):
                    found["fail"] = fault
                    break
            except CannotCheck as reason:
                found.setdefault("unchecked", f"the result gives {figure.title}, but {reason}")
        outcome = next(reversed(found))
        yield Check(level, "reported values", outcome, found[outcome])


def _fault(figure: Figure, node: Node, true: Floats, point: Floats, duals: dict[str, Floats], units: Floats) -> str:
    given, true = figure.values.ravel(), true.ravel()
    allowed = TOLERANCE * np.maximum(1.0, np.abs(given))
    # A file holds `null` for any number that is not finite.
    is_right = np.where(np.isfinite(given), np.abs(given - true) <= allowed, ~np.isfinite(true))
    if is_right.all():
        return ""
    for part in postorder([node]):
        if isinstance(part, Dual) and part.name not in duals:
            raise CannotCheck(f"not dual({part.name}), which it uses")
    reach = np.nan_to_num(Expansion([node], ScaledPoint(point, duals, units)).reach(node), posinf=0.0)
    # The point may have been rounded since. Near a pole, though, a slope would excuse anything.
    wrong = np.flatnonzero(~is_right & ~(np.abs(given - true) <= allowed + np.minimum(reach, 1e3 * allowed)))
    if not len(wrong):
        return ""
    name = indexed_name(figure.title, int(wrong[0]), node.shape, (None,) * len(node.shape))
    return f"{name} is given as {given[wrong[0]]:.7g}, but is {true[wrong[0]]:.7g} at the point"
