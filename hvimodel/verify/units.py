"""The unit in which each unknown's error is measured.

`optimal` promises each variable relative to its own size. A far origin makes that size say nothing about the model,
so the unit is cut down to lengths that the model itself has, which a shift leaves alone.
"""

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Sparse
from hvimodel.expr import nodes
from hvimodel.expr.functions import SMOOTH
from hvimodel.expr.nodes import Node, postorder
from hvimodel.model.declaration import Constraint, Declaration
from hvimodel.verify.columns import ScaledPoint
from hvimodel.verify.differences import is_square, parameters
from hvimodel.verify.expansion import Expansion, diagonal, is_linear
from hvimodel.verify.homogeneous import NORMS
from hvimodel.verify.lifting import constraints_of, domain_constraints, roots_of
from hvimodel.verify.region import row_lengths

_ROUNDING = 1e-5  # in units this share of a variable's size, its last digit is still below SHARP
_BEND = 100.0  # in units this many times a curve's own length, it is still straight within the tolerance


def _sizes(declaration: Declaration, point: Floats) -> Floats:
    """For each unknown, its variable's largest entry or 1."""
    return _largest_by_variable(declaration, np.maximum(np.abs(point), 1.0))


def choose_units(declaration: Declaration, point: Floats, duals: dict[str, Floats]) -> tuple[Floats, Floats]:
    """The units to judge in, and finer ones for variables whose every length is below 1."""
    size = _sizes(declaration, point)
    constraints = [c for unknown in declaration.unknowns for c in domain_constraints(unknown)]
    constraints += [c for level in declaration.levels for c in constraints_of(level)]
    roots = [*(c.expr for c in constraints), *(root for level in declaration.levels for root in roots_of(level))]
    roots = [r for r in roots if all(n.name in duals for n in postorder([r]) if isinstance(n, nodes.Dual))]
    at = Expansion(roots, ScaledPoint(point, duals, size))
    constraints = [c for c in constraints if c.expr in at.value]
    arguments = [arg for node in at.value if not is_linear(node) for arg in node.args]
    arguments += [block.expr for level in declaration.levels for block in level.operators if block.expr in at.value]
    affine = [node for node in (*arguments, *(c.expr for c in constraints)) if at.affine[node]]
    extent, offset = _extents(declaration, at, affine, 1 / size)
    limit = size * _limits(at, [*_function_lengths(at), *_radii(at, constraints)])[: len(size)]
    # A slope within the tolerance of an edge is understated, and a pole beyond it shows only as the units shrink.
    for _ in range(0 if all(at.affine[arg] for arg in arguments) else 10):
        if np.all(limit >= at.columns.units[: len(size)] / 2):
            break
        at = Expansion(roots, ScaledPoint(point, duals, units := np.minimum(size, limit)))
        limit = np.minimum(limit, units * _limits(at, _function_lengths(at))[: len(size)])
    own = _largest_by_variable(declaration, np.abs(point))
    fine = np.clip(size * extent, _ROUNDING * own, size)
    # The floor of 1 is no length of the model's, so it gives way where it would drown the other variables.
    usual = np.maximum(fine, np.minimum(1.0, _BEND * size * offset))
    usual, fine = (np.minimum(unit, limit) for unit in (usual, fine))
    return usual, np.where(fine > 1e-12 * usual, fine, usual)


def _limits(at: Expansion, curves: list[tuple[Sparse, Floats]]) -> Floats:
    """For each column, the largest unit, in its present one, in which all the curves are nearly straight."""
    limit = np.full(at.width, np.inf)
    for rows, lengths in curves:
        rows = sp.coo_array(rows)
        allowed = _BEND * lengths[rows.row] / np.abs(rows.data)
        np.minimum.at(limit, rows.col, np.where(allowed > 0, allowed, np.inf))
    return limit


def _largest_by_variable(declaration: Declaration, values: Floats) -> Floats:
    parts = [values[u.node.offset : u.node.offset + u.node.size] for u in declaration.unknowns]
    return np.concatenate([np.zeros(0), *(np.full(part.size, part.max(initial=0)) for part in parts)])


def _extents(declaration: Declaration, at: Expansion, affine: list[Node], floor: Floats) -> tuple[Floats, Floats]:
    """For each unknown, in its present unit, two lengths of its variable.

    The first is the way to the farthest bound, constraint or zero of an argument that it takes part in. The second is
    the longest move that the other variables can offset in a row they share, going as far as the first or `floor`.
    """
    counts = [unknown.node.size for unknown in declaration.unknowns]
    if not affine or not sum(counts):
        return np.zeros(sum(counts)), np.full(sum(counts), np.inf)
    variable = np.repeat(np.arange(len(counts)), counts)
    members = sp.csr_array((np.ones(len(variable)), (np.arange(len(variable)), variable)), (at.width, len(counts)))
    squares = sp.coo_array(sp.vstack([at.jacobian[node] for node in affine]).power(2) @ members)
    squares.eliminate_zeros()
    row, column, slopes = squares.row, squares.col, np.sqrt(squares.data)
    values = np.abs(np.concatenate([at.value[node] for node in affine]))[row]
    extent, least, offset = np.zeros((3, len(counts)))
    np.maximum.at(extent, column, np.nan_to_num(values / slopes, posinf=0.0))
    least[variable] = floor
    reaches = slopes * np.clip(extent, least, 1)[column]
    others = np.bincount(row, reaches)[row] - reaches
    np.maximum.at(offset, column, np.where(np.bincount(row)[row] > 1, np.maximum(others / slopes, 1e-300), 0))
    return extent[variable], np.where(offset > 0, offset, np.inf)[variable]


def _function_lengths(at: Expansion) -> list[tuple[Sparse, Floats]]:
    """Arguments, and how far each may move before its function's slope is quite different."""
    found = []
    for node in at.value:
        x = np.abs(at.value[node.args[-1]]) if node.args else np.zeros(0)
        if isinstance(node, nodes.RelativeEntropy):
            lengths = np.where(at.value[node.args[0]] > at.reach(node.args[0]), x, np.inf)
        elif isinstance(node, nodes.Reduce) and node.reduction == "log_sum_exp":
            lengths = np.ones(x.size)
        elif isinstance(node, nodes.Reduce) and node.reduction == "quad_over_lin":
            is_last = np.arange(1, x.size + 1) % node.args[0].shape[-1] == 0
            lengths = np.where(is_last & np.repeat(at.value[node] > 0, node.args[0].shape[-1]), x, np.inf)
        elif not isinstance(node, nodes.Apply) or node.function not in SMOOTH:
            continue
        elif node.function in ("exp", "logistic"):
            lengths = np.maximum(1.0, x * (node.function == "logistic"))
        else:
            function, p = SMOOTH[node.function], parameters(node)
            lengths = np.where(function.has_pole(p), x, np.maximum(x, function.straight_beyond(p)))
        found.append((at.jacobian[node.args[-1]], lengths))
    return found


def _radii(at: Expansion, constraints: list[Constraint]) -> list[tuple[Sparse, Floats]]:
    """Arguments of squares and norms in constraints, and how large those constraints let each be."""
    found = []
    for root in (c.expr for c in constraints if not at.affine[c.expr]):
        terms = [node for node in postorder([root]) if _is_round(node) and at.affine[node.args[0]]]
        if not terms:
            continue
        weights = at.weights({root: diagonal(np.ones(root.size))})
        used = np.sum([weights[node] @ at.value[node] for node in terms], axis=0)
        rest = at.jacobian[root] - sum(weights[node] @ at.jacobian[node] for node in terms)
        room = used - at.value[root] + row_lengths(sp.csr_array(rest))
        room = np.where(room > 1e-6 * np.abs(used), room, np.inf)  # or the set is one point, with no size
        for node in terms:
            lengths = 1 / abs(diagonal(1 / room) @ weights[node]).max(axis=0).toarray().ravel()
            lengths = np.sqrt(lengths) if is_square(node) else np.repeat(lengths, node.args[0].shape[-1])
            found.append((at.jacobian[node.args[0]], lengths))
    return found


def _is_round(node: Node) -> bool:
    return is_square(node) or (isinstance(node, nodes.Reduce) and node.reduction in NORMS)
