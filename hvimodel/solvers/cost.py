"""About how long one Newton step takes, from the structure alone."""

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Sparse
from hvimodel.problem.inequality import Problem
from hvimodel.problem.linear import Block

TYPICAL_STEPS = 15
_PER_STEP = 2e-3  # seconds in Python, with a share of scaling and finishing
_DENSE_RATE = 4e10  # flops per second; only the ratios between these and a pass over the data matter
_SPARSE_RATE = 4e9
_PER_ENTRY = 2e-7  # seconds to order and assemble one sparse entry
_PER_NUMBER = 5e-9  # seconds to pass over one stored number as often as a step does
_SMALL = 1500  # sparse systems of this size are cheap however they fill in


def solve_seconds(problem: Problem, point: Floats) -> float:
    return TYPICAL_STEPS * (step_seconds(problem, point) + _PER_STEP)


def step_seconds(problem: Problem, point: Floats) -> float:
    operator = problem.operator
    flops, border, patterns = 0.0, 0.0, [abs(operator.linear.sparse)]
    for block in operator.linear.blocks:
        short, long = _sides(block)
        if sp.issparse(block.core):
            flops += _sparse_flops(block.core)
        else:  # a block and its transpose are eliminated together
            flops, border = flops + short * short * long, border + short / 2
    for count, matrix in ((len(term.maps), matrix) for term in operator.terms for matrix in term.maps):
        for block in matrix.blocks:
            short, long = _sides(block)
            if sp.issparse(block.core):
                flops += count * _sparse_flops(block.core)
            else:
                flops, border = flops + 2 * count * short * short * long, border + count * short
        flops += count * _sparse_flops(matrix.sparse)
    blocks = (*operator.linear.blocks, *(block for term in operator.terms for m in term.maps for block in 2 * m.blocks))
    unread = sum(block.stored - np.prod(_sides(block)) for block in blocks if not sp.issparse(block.core))
    patterns += [abs(tape.jacobian(point).sparse) for tape in operator.tapes]
    pattern = sum(patterns[1:], patterns[0])
    flops += _fill_flops(pattern + pattern.T) * _DENSE_RATE / _SPARSE_RATE
    passes = _PER_NUMBER * (operator.stored - unread)
    return (flops + border**3) / _DENSE_RATE + passes + _PER_ENTRY * (pattern.nnz + problem.size)


def _sides(block: Block) -> list[float]:
    return sorted(float(len(side)) for side in block.used_core())


def _sparse_flops(matrix: Sparse) -> float:
    """For a rectangular factor, in dense flops."""
    short = min(matrix.shape)
    if np.diff(matrix.indptr).max(initial=0) <= 1:  # nothing fills in
        return _PER_ENTRY * matrix.nnz * _DENSE_RATE
    if matrix.nnz > 2_000_000:  # too large to look at closely
        return float(short) ** 3 + 500.0 * matrix.nnz**2 / max(matrix.shape)
    fill = _fill_flops(sp.block_array([[None, matrix], [matrix.T, None]], format="csr"))
    return (min(fill, float(short) ** 3) / _SPARSE_RATE + _PER_ENTRY * matrix.nnz) * _DENSE_RATE


def _fill_flops(pattern: Sparse) -> float:
    """A band ordering's work: more than a fill-reducing ordering's, but far cheaper to find."""
    size = pattern.shape[0]
    if size <= _SMALL:
        return min(float(size) ** 3 / 10, float(pattern.nnz) ** 2 / max(1, size))
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    ordinary = np.flatnonzero(np.diff(pattern.indptr) <= max(60, 3 * np.sqrt(size)))
    crowded = size - len(ordinary)
    rest = pattern[ordinary][:, ordinary].tocsr()
    widths = np.zeros(len(ordinary))
    if rest.nnz:
        rank = np.empty(len(ordinary), dtype=np.int64)
        rank[reverse_cuthill_mckee(rest, symmetric_mode=True)] = np.arange(len(ordinary))
        entries = rest.tocoo()
        np.maximum.at(widths, entries.row, (rank[entries.row] - rank[entries.col]).astype(float))
    return float(np.sum((widths / 4) ** 2) + crowded**3 / 10 + crowded * pattern.nnz)
