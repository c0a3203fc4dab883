"""The curvature of products of powers, such as `k^0.3 * l^0.7` and `x^2 / y`, which no composition rule gives."""

from collections.abc import Callable

import numpy as np

from hvimodel.arrays import Floats, Mask
from hvimodel.compiler.forms import STEP, Forms
from hvimodel.compiler.graph import Steps
from hvimodel.compiler.tolerances import CANCELLED
from hvimodel.expr.functions import CODES
from hvimodel.problem.tape import Op

# A monomial is described by the sums of its positive and of its negative exponents, how many there are of each, and how
# many of its bases are absolute values. NaN stands for anything that is no monomial.
_POSITIVE, _NEGATIVE, _POSITIVES, _NEGATIVES, _ABSOLUTE = range(5)
_BASE = np.array([1.0, 0.0, 1.0, 0.0, 0.0])


def monomial_curvature(steps: Steps, interval: Callable[[Forms], tuple[Floats, Floats]]) -> tuple[Mask, Mask]:
    """Which steps are convex, and which concave, as products of powers of nonnegative affine forms."""
    found = np.full((len(steps), 5), np.nan)
    for run in steps.runs if np.any(steps.ops == Op.PRODUCT) else ():
        op, function = steps.ops[run[0]], steps.functions[run[0]]
        if op == Op.PRODUCT:
            found[run] = sum(_described(side.take(run), found, interval) for side in (steps.a, steps.b))
        elif op == Op.VALUE and function in (CODES["square"], CODES["power"]):
            p = np.full(len(run), 2.0) if function == CODES["square"] else steps.parameters[run]
            base = _described(arguments := steps.a.take(run), found, interval)
            is_even = (p > 0) & (p % 2 == 0) & arguments.is_affine() & np.isnan(base[:, 0])
            base[is_even] = _BASE + np.eye(5)[_ABSOLUTE]
            base[(p < 0) & (base[:, _ABSOLUTE] > 0)] = np.nan
            base[p < 0] = base[p < 0][:, [_NEGATIVE, _POSITIVE, _NEGATIVES, _POSITIVES, _ABSOLUTE]]
            base[:, :_POSITIVES] *= p[:, None]
            found[run] = base
    degree = found[:, _POSITIVE] + found[:, _NEGATIVE]
    convex = (found[:, _POSITIVES] == 0) | ((found[:, _POSITIVES] == 1) & (degree >= 1 - CANCELLED))
    return convex, (found[:, _NEGATIVES] + found[:, _ABSOLUTE] == 0) & (degree <= 1 + CANCELLED)


def _described(forms: Forms, found: Floats, interval: Callable[[Forms], tuple[Floats, Floats]]) -> Floats:
    """Each row, if it is nonnegative and affine or a positive multiple of an earlier monomial."""
    described = np.where((forms.is_affine() & (interval(forms)[0] >= 0))[:, None], _BASE, np.nan)
    is_single = (forms.widths() == 1) & (forms.constant == 0)
    single = forms.only(is_single[forms.rows] & (forms.symbols >= STEP) & (forms.weights > 0))
    described[single.rows] = found[single.symbols - STEP]
    return described
