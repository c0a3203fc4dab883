"""CVXPY's nonlinear atoms that we compose from several functions, or whose domain differs from that of ours."""

from typing import Any

import numpy as np

from hvimodel.bridge.affine import along, fitted
from hvimodel.errors import ModelError
from hvimodel.expr.expression import Expression, numbers
from hvimodel.expr.nodes import Apply, Product, Reduce, RelativeEntropy, postorder
from hvimodel.expr.reductions import across
from hvimodel.model import vocabulary as hvi


def _is_zero(x: Expression) -> bool:
    return x.graph is None and not numbers(x).any()


def _is_affine(x: Expression) -> bool:
    return not any(
        isinstance(node, Apply | Product | RelativeEntropy) or (isinstance(node, Reduce) and node.reduction != "sum")
        for node in postorder([x.node])
    )


def _where_nonnegative(value: Expression, x: Expression) -> Expression:
    """A rising function of `pos(x)`, with the domain x >= 0, which a root carries even at weight zero.

    CVXPY replaces a convex argument by a variable above it, so there the domain binds nothing.
    """
    return value + 0.0 * hvi.sqrt(x) if _is_affine(x) else value


def power(atom: Any, x: Expression, exponent: Expression) -> Expression:
    """Ours is defined wherever NumPy's is. CVXPY's needs x >= 0, unless the exponent is 0, 1, 2, 4, 8 and so on."""
    if x.is_constant or exponent.graph is not None:
        return x**exponent
    p = float(exponent)
    if p < 0:
        return x**p if p % 1 else hvi.inv_pos(x) ** -p
    is_exact = type(atom).__name__ == "Power"  # with approx=False, every even power is defined everywhere
    if p <= 1 or np.log2(p).is_integer() or (is_exact and p % 2 == 0):
        return x**p
    return x**p if p % 1 and _is_affine(x) else _where_nonnegative(hvi.pos(x) ** p, x)


def log1p(atom: Any, x: Expression) -> Expression:
    return hvi.log(1.0 + x)


def xexp(atom: Any, x: Expression) -> Expression:
    """As a rising convex function of `exp(x)`, it is convex by the composition rules."""
    return x * hvi.exp(x) if x.is_constant else _where_nonnegative(-hvi.entr(hvi.exp(hvi.pos(x))), x)


def huber(atom: Any, x: Expression, threshold: Expression) -> Expression:
    return 0.0 * x if _is_zero(threshold) else hvi.huber(x, threshold)


def huber_perspective(atom: Any, x: Expression, scale: Expression, threshold: Expression) -> Expression:
    return scale * huber(atom, x * hvi.inv_pos(scale), threshold)


def huber_by_parts(inlier: Expression, x: Expression, scale: Expression, threshold: Expression) -> Expression:
    """A part of `abs(x)` costs its square, and the rest its size. So written, it is convex by rule."""
    squares = hvi.quad_over_lin(inlier[..., None], fitted(scale, inlier.shape), axis=-1)
    return squares + 2 * threshold * hvi.pos(abs(x) - inlier)


def maximum(atom: Any, *operands: Expression) -> Expression:
    """CVXPY has no `pos` of its own, and ours needs fewer rows than a maximum."""
    others = [each for each in operands if not _is_zero(each)]
    return hvi.pos(others[0]) if len(others) == 1 else hvi.maximum(*operands)


def pnorm(atom: Any, x: Expression) -> Expression:
    x, axis = along(atom, x)
    if (p := float(atom.p)) >= 1:
        return hvi.norm(x, p, axis=axis)
    return (x**p if p % 1 else hvi.inv_pos(x) ** -p).sum(axis=axis) ** (1 / p)


def geo_mean(atom: Any, x: Expression) -> Expression:
    x, axis = along(atom, x)
    kept = getattr(atom, "_keep", np.ones(len(atom.w), dtype=bool))  # `w` leaves out the weights that are zero
    weights = np.zeros(len(kept))
    weights[kept] = [float(weight) for weight in atom.w]
    return hvi.geo_mean(x.T.ravel() if axis is None else x, weights, axis=axis)


def quad_over_lin(atom: Any, x: Expression, y: Expression) -> Expression:
    x, axis = along(atom, x)
    return hvi.quad_over_lin(x, y, axis=axis)


def cummax(atom: Any, x: Expression) -> Expression:
    """Each round doubles the number of entries that a maximum covers."""
    x, axis = (x.ravel(), 0) if atom.axis is None or not x.ndim else (x, atom.axis % x.ndim)
    before, reach = (slice(None),) * axis, 1
    while reach < x.shape[axis]:
        larger = hvi.maximum(x[(*before, slice(reach, None))], x[(*before, slice(None, -reach))])
        x, reach = hvi.concat(x[(*before, slice(reach))], larger, axis=axis), 2 * reach
    return x


def dotsort(atom: Any, x: Expression, weights: Expression) -> Expression:
    """The sums of the k largest entries, each times the gap between the k-th largest weight and the next."""
    if not weights.is_constant:
        raise ModelError("the weights of dotsort must be constant")
    n = x.size
    padded = hvi.concat(weights.ravel(), np.zeros(n - weights.size))
    if padded.graph is None:
        gaps = dict(enumerate(np.diff(np.sort(padded.value))[::-1], 1))
        gaps = {k: gap for k, gap in gaps.items() if gap}
    else:
        tops = [0.0, *(hvi.sum_largest(padded, k) for k in range(1, n + 1))]
        gaps = {k: hvi.pos(2 * tops[k] - tops[k - 1] - tops[k + 1]) for k in range(1, n)}
    return across("sum", [padded.min() * x.sum(), *(gap * hvi.sum_largest(x, k) for k, gap in gaps.items())])
