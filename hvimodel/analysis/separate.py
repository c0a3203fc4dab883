"""The curvature of many rows, or of many players, in one pass. Each keeps its own: a sum could hide a bad one."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hvimodel.analysis.tape_arguments import argument_slopes, row_widths
from hvimodel.arrays import Floats, Ints, Mask, Sparse
from hvimodel.expr.functions import EDGE, FUNCTIONS, SMOOTH
from hvimodel.problem.linear import Block, LinearMap, diagonal
from hvimodel.problem.tape import Op, Tape

_NARROW = 300  # a row in more unknowns is not worth a dense Hessian
_FEW_OWNERS = 8
_BATCH = 2e6  # entries held at once
_MOST_ENTRIES = 1e8  # in all the rows' Hessians


def bending_rows(tape: Tape, point: Floats, tolerance: float) -> tuple[Mask, Mask]:
    """Which outputs may bend downward at `point`, and which are too wide to tell. The rest are convex there."""
    curved = np.flatnonzero(tape.ops != Op.COPY)
    # Nudging each curved step in place of the unknowns gives its weight in every output.
    nudged = replace(tape, inputs=tape.links[:, curved], shift=tape.shift + tape.inputs @ point)
    weights = nudged.jacobian(np.zeros(len(curved)))
    counts = row_widths(weights)
    rows = np.flatnonzero(counts <= _NARROW**2)
    rows = rows[np.cumsum(counts[rows]) <= 10 * _BATCH]
    held = weights.rows(rows).to_sparse()
    used = np.unique(held.indices)
    held, steps = held[:, used], curved[used]
    first, second = (argument_slopes(tape, point, 2 * steps + k) for k in (0, 1))
    widths = row_widths(first) + row_widths(second)
    entries = (held != 0) @ np.where(widths <= 2 * _NARROW, widths**2, np.inf)
    narrow = np.argsort(entries, kind="stable")
    narrow = narrow[np.cumsum(entries[narrow]) <= _MOST_ENTRIES]
    bends, is_wide = np.zeros(len(counts), dtype=bool), np.ones(len(counts), dtype=bool)
    amounts, shares = _second_derivatives(tape, tape.run(point)[1])
    for batch in np.split(narrow, np.flatnonzero(np.diff(np.cumsum(entries[narrow]) // _BATCH)) + 1):
        pairs = held[batch].tocoo()
        step = steps[pairs.col]
        a, b = first.rows(pairs.col).to_sparse(), second.rows(pairs.col).to_sparse()
        is_product = tape.ops[step] == Op.PRODUCT
        left = a + diagonal(shares[step]) @ b
        right = diagonal(1.0 * is_product) @ b + diagonal(1.0 * ~is_product) @ left
        hessians = _side_by_side(left, pairs.data * amounts[step], right, pairs.row)
        bends[rows[batch]], is_wide[rows[batch]] = _indefinite_blocks(*hessians, len(batch), tolerance)
    return bends, is_wide


def _second_derivatives(tape: Tape, arguments: Floats) -> tuple[Floats, Floats]:
    """A step bends by its amount times (da + share * db)^2, or times da * db if it is a product."""
    amounts, shares = np.full(len(tape.ops), 2.0), np.zeros(len(tape.ops))
    for i, j in zip(tape.runs[:-1], tape.runs[1:], strict=True):
        a, b = arguments[2 * i : 2 * j : 2], arguments[2 * i + 1 : 2 * j : 2]
        match tape.ops[i]:
            case Op.LOG_ADD_EXP:
                amounts[i:j], shares[i:j] = SMOOTH["logistic"].second_derivative(a - b, 0), -1.0
            case Op.REL_ENTR:
                amounts[i:j], shares[i:j] = 1 / np.maximum(a, EDGE), -a / np.maximum(b, EDGE)
            case Op.VALUE:
                amounts[i:j] = FUNCTIONS[tape.functions[i]].second_derivative(a, tape.parameters[i:j])
    return amounts, shares


def _side_by_side(left: Sparse, amounts: Floats, right: Sparse, groups: Ints) -> tuple[Sparse, Floats, Ints]:
    """`left.T @ diag(amounts) @ right` with a block for each group, its diagonal's terms' sizes, and their groups."""
    both, owners = _own_columns(sp.vstack([left, right]), np.tile(groups, 2))
    left, right = diagonal(amounts / 2) @ both[: len(groups)], both[len(groups) :]
    half = left.T @ right
    return half + half.T, 2 * abs(left.multiply(right)).sum(axis=0), owners


def _own_columns(matrix: Sparse, groups: Ints) -> tuple[Sparse, Ints]:
    """Gives each group of rows its own copy of the columns that it uses. Also returns each copy's group, ascending."""
    entries, width = sp.coo_array(matrix), max(1, matrix.shape[1])
    keys, columns = np.unique(groups[entries.row].astype(np.int64) * width + entries.col, return_inverse=True)
    return sp.csr_array((entries.data, (entries.row, columns)), shape=(matrix.shape[0], len(keys))), keys // width


def _indefinite_blocks(matrix: Sparse, sizes: Floats, groups: Ints, count: int, tolerance: float) -> tuple[Mask, Mask]:
    widths, units = np.bincount(groups, minlength=count), 1 / np.sqrt(sizes)
    place = np.arange(len(groups)) - (np.cumsum(widths) - widths)[groups]
    entries, bends = sp.coo_array(matrix), np.zeros(count, dtype=bool)
    entries.eliminate_zeros()
    scaled = np.clip(entries.data * units[entries.row] * units[entries.col], -2, 2)  # beyond 1 is indefinite anyway
    of_entry = groups[entries.row]
    for width in np.unique(widths[(widths > 0) & (widths <= _NARROW)]):
        alike = np.flatnonzero(widths == width)
        for members in np.array_split(alike, 1 + int(len(alike) * width**2 // _BATCH)):
            chosen, blocks = np.isin(of_entry, members), np.zeros((len(members), width, width))
            at = np.searchsorted(members, of_entry[chosen]), place[entries.row[chosen]], place[entries.col[chosen]]
            blocks[at] = np.nan_to_num(scaled[chosen], nan=-2.0)
            bends[members] = np.linalg.eigvalsh(blocks)[:, 0] < -tolerance
    return bends, widths > _NARROW


def own_blocks(linear: LinearMap, owners: Ints) -> LinearMap:
    """`linear` without the entries that link one owner's unknowns to another's."""
    if len(everyone := np.unique(owners)) <= _FEW_OWNERS:  # then no large matrix need be read
        parts = [linear.then(own).after(own) for own in (diagonal(1.0 * (owners == k)) for k in everyone)]
        return sum(parts[1:], parts[0])
    size, entries = len(owners), sp.coo_array(linear.sparse)
    kept = owners[entries.row] == owners[entries.col]
    total = LinearMap(sp.csr_array((entries.data[kept], (entries.row[kept], entries.col[kept])), shape=entries.shape))
    is_small = np.sum(np.bincount(owners) ** 2) <= 10 * _BATCH
    for block in linear.blocks:
        factors = sp.vstack([block.left, sp.csr_array(block.core @ block.right).T])
        both = _own_columns(factors, np.tile(owners, 2))[0]
        left, right = both[:size], both[size:].T.tocsr()
        if is_small:
            total += LinearMap(left @ right)
        else:
            total = LinearMap(total.sparse, (*total.blocks, Block(left, right, diagonal(np.ones(size)))))
    return total


def own_rows(equalities: LinearMap, owners: Ints) -> LinearMap:
    """The equalities that each owner must keep while the others stand still."""
    return LinearMap(_own_columns(equalities.to_sparse().T, owners)[0].T.tocsr())
