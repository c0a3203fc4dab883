"""What to tell the user about a level that is seen not to be convex or monotone."""

import numpy as np

from hvimodel.analysis.tolerances import ROUNDED_DATA
from hvimodel.arrays import Floats, Ints
from hvimodel.compiler.level import CompiledLevel
from hvimodel.compiler.refusals import objective_of, wanted_shape
from hvimodel.errors import ModelError
from hvimodel.model.declaration import Declaration, Owner
from hvimodel.problem.linear import LinearMap


class Refusals:
    """Directions and points hold the `free` unknowns. A `hessian` is one that is negative along its direction."""

    def __init__(self, declaration: Declaration, level: CompiledLevel, free: Ints) -> None:
        self._declaration, self._level, self._free = declaration, level, free
        self._is_declared = free < declaration.size

    def not_monotone(self, title: str, direction: Floats) -> ModelError:
        statements, owner = self._level.statements, self._level.owner_of[self._free[np.argmax(np.abs(direction))]]
        return ModelError(
            f"{title} is not monotone: F(z) . d falls as z moves along d = ({self._spell(direction)})",
            statements.controllers[owner].where if owner < len(statements.controllers) else statements.level.where,
            "the solutions of such a game need not be connected, so none can be certified as the best; "
            "zero-sum, constant-sum and most potential and aggregative games are monotone",
        )

    def objective(self, owner: Owner, direction: Floats, hessian: LinearMap | None, point: Floats | None) -> ModelError:
        """With no point, the Hessian is the same everywhere."""
        subject = f"{objective_of(owner)} is not {wanted_shape(owner)}" + " in its own entries" * (
            owner.entries is not None
        )
        if hessian is not None and hessian.row_norms()[~self._is_declared].any():
            return ModelError(
                f"{subject} by the rules of composition, and could not be shown to be so otherwise",
                owner.where,
                "use abs, pos, max and the norms only inside rising convex functions, and never as a factor: "
                "abs(x) * (1 + x^2) is abs(x) + abs(x)^3",
            )
        place = "" if point is None else f" near {self._spell(point, np.argsort(-np.abs(direction))[:3])}"
        return ModelError(
            f"{subject}{place}: it bends the wrong way along ({self._spell(direction)})",
            owner.where,
            (point is None and hessian is not None and _rounding_hint(hessian, direction))
            or "check the signs, and minimize against maximize; bounds such as `>= 0` can keep it where it is fine",
        )

    def constraint(self, source: int, direction: Floats, hessian: LinearMap, is_quadratic: bool) -> ModelError:
        statements, along = self._level.statements, f"bends the wrong way along ({self._spell(direction)})"
        if source < 0:
            return ModelError(
                f"the argument of a nonsmooth function is not convex as written: it {along}",
                statements.level.where,
                "abs and the norms take affine arguments, pos and max convex ones, and min and geo_mean concave ones",
            )
        constraint = statements.constraint_at(source)
        return ModelError(
            f"{constraint.title} is not convex as written, and the set that it describes could not be shown to be: "
            f"the difference of its sides {along}",
            constraint.where,
            (is_quadratic and _rounding_hint(hessian, direction))
            or "write convex <= concave: w * h >= c as geo_mean([w, h]) >= sqrt(c), "
            "and x^2 <= w * h as quad_over_lin(x, w) <= h",
        )

    def _spell(self, values: Floats, index: Ints | None = None) -> str:
        if index is None:
            sizes = np.abs(values) * self._is_declared
            index = np.argsort(-sizes, kind="stable")[: int(np.sum(sizes > 1e-3 * sizes.max()))]
            values = values / values[index[0]] if len(index) else values
        shown = sorted(i for i in index[:6] if self._is_declared[i])
        parts = [f"{self._declaration.entry_name(self._free[i])} = {values[i]:.3g}" for i in shown]
        return ", ".join(parts + ["..."] * (len(index) > 6)) or "the multipliers or a nonsmooth term"


def _rounding_hint(hessian: LinearMap, direction: Floats) -> str | None:
    miss = -(direction @ (hessian @ direction)) / (hessian.row_norms() @ direction**2)
    if not 0 < miss < ROUNDED_DATA:
        return None
    return (
        f"its matrix misses being positive semidefinite by only {miss:.0e} of its size, as rounded data does; "
        "if so, write nearest_psd(S) in place of the matrix S"
    )
