"""Points where an operator's nonlinear terms bend, however far from the start that is.

Every function bends most where its argument is near zero, and an affine argument can be put there directly.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from hvimodel.analysis.tape_arguments import argument_slopes, degrees, row_widths
from hvimodel.arrays import Floats, Sparse
from hvimodel.problem.linear import diagonal
from hvimodel.problem.operator import Operator
from hvimodel.problem.tape import Op, Tape

_SIZES = np.geomspace(1e-4, 1e4, 25)
_OFFSETS = np.concatenate([-_SIZES[::-1], _SIZES])  # of an argument from zero
_MOST_ENTRIES = 1e6
_WORK = 1e6  # scans, times the numbers that one evaluation reads


def focused_points(operator: Operator, middle: Floats, lower: Floats, upper: Floats, plain: int) -> Iterator[Floats]:
    """Within the bounds. A scan gives a point if it sees the operator fall; the first `plain` give two if not."""
    found = [_affine_arguments(tape, middle) for tape in operator.tapes]
    if not sum(len(values) for _, values in found):
        return
    rows = sp.vstack([slopes for slopes, _ in found], format="csr")
    values, random = np.concatenate([values for _, values in found]), np.random.default_rng(0)
    scans = int(np.clip(_WORK // operator.stored, 2, 40))
    for turn, (centre, moves) in enumerate(_centres(rows, values, middle, scans)):
        moves = diagonal(random.choice([-1.0, 1.0], moves.shape[0])) @ moves
        direction = moves.sum(axis=0)
        steepest, offsets = np.zeros(moves.shape[0]), random.uniform(0.2, 1.0, moves.shape[0])
        before, pull_before = None, np.zeros(0)
        for k, offset in enumerate(_OFFSETS):
            point = np.clip(centre + offset * direction, lower, upper)
            pull = operator(point)
            if before is not None and np.any(point != before):
                # Term by term, or the others' rise would hide one's fall.
                rise = abs(moves) @ (((pull - pull_before) * np.sign(point - before)) + 1e-9 * np.abs(pull))
                slope = rise / (offset - _OFFSETS[k - 1])
                falls = slope < steepest
                steepest[falls], offsets[falls] = slope[falls], (offset + _OFFSETS[k - 1]) / 2
            before, pull_before = point, pull
        for side in (1.0,) if steepest.any() else (1.0, -1.0) if turn < plain else ():
            yield np.clip(centre + side * offsets @ moves, lower, upper)


def _affine_arguments(tape: Tape, middle: Floats) -> tuple[Sparse, Floats]:
    """The slopes of the nonlinear steps' affine arguments, and their values at `middle`; one for each zero set."""
    index = np.flatnonzero((degrees(tape)[1] == 1) & np.repeat(tape.ops != Op.COPY, 2))
    slopes, values = argument_slopes(tape, middle, index), tape.run(middle)[1][index]
    one, other = (slopes @ probe for probe in np.random.default_rng(0).standard_normal((2, len(middle))))
    keys = (np.column_stack([values, other]) / one[:, None]).astype(np.float32)
    kept = np.sort(np.unique(keys, axis=0, return_index=True)[1])
    kept = kept[np.isfinite(keys[kept]).all(axis=1)]
    kept = kept[np.cumsum(row_widths(slopes)[kept]) <= max(_MOST_ENTRIES, len(middle))]
    return slopes.rows(kept).to_sparse(), values[kept]


def _centres(rows: Sparse, values: Floats, middle: Floats, count: int) -> Iterator[tuple[Floats, Sparse]]:
    """Points at which some arguments vanish, each with the moves that change those arguments by one."""
    from scipy.sparse.linalg import lsqr

    squares = rows.multiply(rows).sum(axis=1)
    moves, left = (diagonal(1 / squares) @ rows).tocsr(), np.arange(len(values))
    for turn in range(count - 1):
        # Arguments with no unknown in common go together. In the tape's order, those of one term stay together.
        entries, first = rows[left].tocoo(), np.full(len(middle), len(left))
        np.minimum.at(first, entries.col, entries.row)
        waits = np.bincount(entries.row, first[entries.col] != entries.row, len(left)) > 0
        chosen, left = left[~waits], left[waits]
        yield middle - values[chosen] @ moves[chosen], moves[chosen]
        if turn == 0 and len(left):  # a term of overlapping arguments, such as a residual's, needs them all at once
            scale = 1 / np.sqrt(squares)
            step = lsqr(diagonal(scale) @ rows, scale * values, atol=1e-10, btol=1e-10, iter_lim=50)[0]
            yield middle - step, moves[chosen]
        if not len(left):
            return
