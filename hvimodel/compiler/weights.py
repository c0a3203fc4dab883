"""Positive weights on owners' blocks that make an operator monotone.

Over a product of sets, multiplying one factor's block of the operator by a positive number changes no solution.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints, Sparse
from hvimodel.compiler.statements import Statements
from hvimodel.linalg.spectrum import NONLINEAR_ROUNDING, ROUNDING, flattened, inspect, is_symmetric
from hvimodel.problem.linear import LinearMap, diagonal, selector
from hvimodel.problem.operator import Operator
from hvimodel.problem.region import Region, Sense

_SIZES = (1.0, 0.1, 30.0)  # of the points at which a nonlinear operator is looked at
_EXPANDED = 250_000  # entries of a low-rank part that may be written out
_PIVOTS = 64  # rows and columns that stand for it where there are more


class Blocks:
    """The finest groups of unknowns over which the region is a product, and that keep each player whole."""

    def __init__(self, statements: Statements, region: Region, owner_of: Ints) -> None:
        from scipy.sparse.csgraph import connected_components

        self._statements, self._region, self._count = statements, region, region.size
        self._pairs: list[tuple[Ints, Ints]] = []
        played = np.flatnonzero(owner_of < len(statements.level.owners))
        self._pairs.append((played, self._new(len(statements.level.owners))[owner_of[played]]))
        free = np.flatnonzero(region.is_free)
        self._rows = self._new(len(region.rows))
        self._tie(region.rows.matrix.columns(free), self._rows, free)
        tails = np.flatnonzero(region.rows.sense == Sense.CONE_TAIL)
        self._pairs.append((self._rows[tails], self._rows[tails - 1]))
        self._multipliers = [self._new(len(curved.source)) for curved in region.curved]
        for curved, multipliers in zip(region.curved, self._multipliers, strict=True):
            self._tie_operator(curved.operator, np.concatenate([np.arange(curved.width), multipliers]))
        ends = tuple(map(np.concatenate, zip(*self._pairs, strict=True)))
        ties = sp.csr_array((np.ones(len(ends[0])), ends), shape=(self._count, self._count))
        self._labels = connected_components(ties, directed=False)[1]
        self.of_unknowns: Ints = self._labels[: region.size]

    def spread(self, weights: Floats) -> tuple[Floats, Floats]:
        """From those of the first unknowns, the weights of all unknowns and of the level's constraint entries."""
        region, of_blocks = self._region, np.ones(self._count)
        of_blocks[self._labels[: len(weights)]] = weights
        of_entries = np.ones(len(self._statements.entries))
        sources = [region.rows.source, *(curved.source for curved in region.curved)]
        for source, nodes in zip(sources, [self._rows, *self._multipliers], strict=True):
            of_entries[source[source >= 0]] = of_blocks[self._labels[nodes[source >= 0]]]
        return of_blocks[self.of_unknowns], of_entries

    def _new(self, count: int) -> Ints:
        self._count += count
        return np.arange(self._count - count, self._count)

    def _tie(self, matrix: LinearMap, rows: Ints, columns: Ints) -> None:
        """Each row with the columns that it reads. A dense matrix ties all that it touches."""
        at = matrix.sparse.nonzero()
        self._pairs.append((rows[at[0]], columns[at[1]]))
        for block in matrix.blocks:
            if sp.issparse(block.core):
                inner_rows, inner_columns = map(self._new, block.core.shape)
                self._tie(LinearMap.of(block.core), inner_rows, inner_columns)
            else:
                hub = self._new(1)[0]
                inner_rows, inner_columns = (np.full(count, hub) for count in block.core.shape)
            self._tie(LinearMap(block.left), rows, inner_rows)
            self._tie(LinearMap(block.right), inner_columns, columns)

    def _tie_operator(self, operator: Operator, nodes: Ints) -> None:
        self._tie(operator.linear, nodes, nodes)
        for term in operator.terms:
            rows = self._new(term.maps[0].shape[0])
            for matrix in term.maps:
                self._tie(matrix, rows, nodes)
        for tape in operator.tapes:
            steps = self._new(len(tape.ops))
            self._tie(LinearMap(tape.inputs), np.repeat(steps, 2), nodes)
            self._tie(LinearMap(tape.links), np.repeat(steps, 2), steps)
            self._tie(LinearMap(tape.outputs), nodes, steps)


def may_gain_by_weights(statements: Statements, operator: Operator, tapes_are_monotone: bool) -> bool:
    """A saddle's or a gradient's weights are right as they are."""
    level = statements.level
    if any(owner.kind != "player" for owner in level.owners) or not (level.operators or len(level.owners) > 1):
        return False
    return operator.is_explicit and not (tapes_are_monotone and is_symmetric(operator.linear))


def balancing_weights(
    operator: Operator, region: Region, blocks: Blocks, is_proved: bool, stop: Callable[[], None]
) -> tuple[Floats, bool] | None:
    """Weights under which the operator is monotone at some points, and whether it fails at those without them.

    `is_proved` says that its nonlinear terms are monotone as they are.
    """
    free = np.flatnonzero(region.is_free)
    labels = np.unique(blocks.of_unknowns[free], return_inverse=True)[1]
    if not labels.any():
        return None
    equalities = region.rows.where(region.rows.sense == Sense.ZERO).matrix.columns(free)
    if is_proved and inspect(operator.linear.rows(free).columns(free), equalities).failing is None:
        return None
    jacobians = [flattened(operator.jacobian(point)).rows(free).columns(free) for point in _points(operator, region)]
    jacobians = [jacobian for jacobian in jacobians if np.all(np.isfinite(jacobian.row_norms()))]

    def is_monotone(weights: Floats) -> bool:
        stop()
        tolerance = ROUNDING if operator.is_affine else NONLINEAR_ROUNDING
        return all(inspect(j.then(diagonal(weights)), equalities, tolerance).failing is None for j in jacobians)

    is_needed = not is_monotone(np.ones(len(free)))
    for jacobian in jacobians if is_needed or not is_proved else ():
        weights = _balanced(_entries(jacobian), labels)[labels]
        if not np.allclose(weights, 1.0, rtol=ROUNDING, atol=0.0) and is_monotone(weights):
            of_blocks = np.ones(blocks.of_unknowns.max() + 1)
            of_blocks[blocks.of_unknowns[free]] = weights
            return of_blocks[blocks.of_unknowns], is_needed
    return None


def _points(operator: Operator, region: Region) -> list[Floats]:
    """Within the bounds. The first treats all owners alike, so that the differences that it shows are their weights."""
    lower, upper = region.implied_bounds()
    spread = np.random.default_rng(0).uniform(0.2, 1.8, (len(_SIZES), region.size))
    spread[0] = 1.0
    room = np.where(upper > lower, upper - lower, 0.0)
    steps = np.minimum(np.array(_SIZES)[:, None], room[room > 0].min(initial=np.inf) / 2) * spread
    base, is_capped = np.clip(0.0, lower, upper), upper <= 0
    points = np.clip(base + np.where(is_capped, -steps, steps), lower, upper)
    return list(points[: 1 if operator.is_affine else None])


def _entries(jacobian: LinearMap) -> Sparse:
    """All of them or, where a low-rank part would fill the matrix, those in a few rows and the same columns."""
    size = jacobian.shape[0]
    filled = sum(np.count_nonzero(np.diff(b.left.indptr)) * len(np.unique(b.right.indices)) for b in jacobian.blocks)
    if filled <= _EXPANDED + 4 * jacobian.stored:
        return jacobian.to_sparse()
    pivots = selector(np.linspace(0, size - 1, _PIVOTS).astype(np.int64), size)
    rows, columns = pivots.T @ jacobian.then(pivots).to_sparse(), jacobian.after(pivots.T).to_sparse() @ pivots
    return abs(rows).maximum(abs(columns))


def _balanced(jacobian: Sparse, labels: Ints) -> Floats:
    """One weight per block, such that two blocks act on each other with the same strength.

    A spanning tree fixes them. It takes the pairs whose coupling is strongest beside their own curvature, since those
    must be balanced best. Where only one of a pair feels the other, it is weighted down until that is covered.
    """
    from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

    count, entries = int(labels.max()) + 1, sp.coo_array(jacobian)
    sizes = sp.csr_array((entries.data**2, (labels[entries.row], labels[entries.col])), shape=(count, count)).sqrt()
    sizes.eliminate_zeros()
    own, pairs = sizes.diagonal(), sp.coo_array(sp.triu(sizes + sizes.T, 1))
    if not pairs.nnz:
        return np.ones(count)
    degrees = np.bincount(np.concatenate([pairs.row, pairs.col]), minlength=count)

    def coupling(one: Ints, other: Ints) -> tuple[Floats, Floats]:
        """How strongly each feels the other; a missing side counts as what the pair's curvature can cover."""
        there, back = sizes[one, other], sizes[other, one]
        covered = own[one] * own[other] / (degrees[one] * degrees[other] * np.maximum(there, back))
        covered = np.where(covered > 0, np.minimum(covered, np.maximum(there, back)), np.maximum(there, back))
        return np.where(there > 0, there, covered), np.where(back > 0, back, covered)

    weakness = own[pairs.row] * own[pairs.col] / np.multiply(*coupling(pairs.row, pairs.col))
    ranks = 1.0 + np.unique(weakness, return_inverse=True)[1]
    edges = pairs.row.astype(np.int32), pairs.col.astype(np.int32)  # SciPy 1.15 takes no wider indices here
    forest = sp.coo_array(minimum_spanning_tree(sp.csr_array((ranks, edges), shape=sizes.shape)))
    roots = np.unique(connected_components(forest, directed=False)[1], return_index=True)[1]
    ends = np.concatenate([forest.row, roots]), np.concatenate([forest.col, np.full(len(roots), count)])
    tree = sp.csr_array((np.ones(len(ends[0])), ends), shape=(count + 1, count + 1))
    order, parents = breadth_first_order(tree, count, directed=False)
    children = order[1 + len(roots) :]
    weights = [1.0] * count
    ratios = np.divide(*coupling(parents[children], children))
    for child, parent, ratio in zip(children.tolist(), parents[children].tolist(), ratios.tolist(), strict=True):
        weights[child] = weights[parent] * ratio
    return np.array(weights) / np.sort(weights)[count // 2]
