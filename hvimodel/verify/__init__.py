"""An independent judgement of a point, by CVXPY. It reads the declaration and nothing that the compiler made."""

from collections.abc import Sequence

from hvimodel.arrays import Floats
from hvimodel.expr.nodes import Node
from hvimodel.model.declaration import Declaration
from hvimodel.verify.verdict import Check, Verdict

__all__ = ["Check", "Verdict", "verify"]


def verify(
    declaration: Declaration,
    point: Floats,
    duals: dict[str, Floats],
    figures: Sequence[tuple[int, str, Node | None, Floats]] = (),
    method: str = "",
) -> Verdict:
    """Judge a point, and what was reported with it, level by level.

    Parameters
    ----------
    declaration : Declaration
        The model.
    point : ndarray
        All the unknowns, as one flat vector.
    duals : dict
        The reported multipliers, by constraint name.
    figures : sequence
        Reported values, each with its level, title and expression.
    method : str
        What found the point. The verifier prefers another solver.
    """
    from hvimodel.verify.figures import Figure
    from hvimodel.verify.judge import judge  # loads CVXPY, which solving must not

    return judge(declaration, point, duals, [Figure(*figure) for figure in figures], method)
