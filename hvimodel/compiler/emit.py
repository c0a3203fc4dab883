"""Forms and adjoints to the terms of an operator."""

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints, Matrix, times
from hvimodel.compiler.analysis import FUNCTIONS
from hvimodel.compiler.forms import LINK, STEP, TOTAL, VARIABLE, Forms, kind_of, number_of
from hvimodel.compiler.gradient import Adjoints, Differentiator
from hvimodel.compiler.graph import ScalarGraph
from hvimodel.compiler.ownership import EVERYONE
from hvimodel.problem.cores import Applied, as_core
from hvimodel.problem.linear import Block, LinearMap, dense, diagonal, widened
from hvimodel.problem.operator import Operator
from hvimodel.problem.ridge import Ridge
from hvimodel.problem.tape import Op, Tape

_SLAB = 1 << 20  # entries
_FEW_OWNERS = 8  # with more, each would read the whole matrix for a few columns


def operator_of(graph: ScalarGraph, forms: Forms) -> Operator:
    """F(z) = the forms, one per variable."""
    nonlinear = forms.only(forms.symbols >= STEP).compact()
    tapes = (_tape(graph, nonlinear),) if len(nonlinear.rows) else ()
    return Operator(forms.constant, graph.linear_map(forms).folded(), (), tapes)


def tape_of(graph: ScalarGraph, forms: Forms) -> Tape:
    """The same as one tape, affine parts and all, for terms that are monotone only as a whole."""
    index = np.flatnonzero((forms.widths() > 0) | (forms.constant != 0))
    return _tape(graph, graph.step(Op.COPY, forms.take(index)).summed_into(index, len(forms)))


def affine_operator(differentiator: Differentiator, leaves: Adjoints) -> Operator:
    """The operator for affine adjoints. Large matrices stay where they are."""
    graph, n = differentiator.graph, differentiator.graph.variables
    groups = np.where(kind_of(leaves.symbols) == LINK, graph.group_of(number_of(leaves.symbols)), -1)
    is_copied, operator = groups < 0, Operator.zero(n)
    for k in np.unique(groups[groups >= 0]):
        group, owners = graph.link_groups[k], np.unique(leaves.owners[groups == k])
        if len(owners) > _FEW_OWNERS:
            is_copied |= groups == k
            continue
        owner_of = differentiator.ownership.of_symbols(np.arange(n))
        for owner in owners:
            own = leaves.where((groups == k) & (leaves.owners == owner))
            forms = own.forms.summed_into(own.symbols - LINK - group.start, group.core.shape[0])
            left = (diagonal(1.0 * ((owner == EVERYONE) | (owner_of == owner))) @ widened(group.right, n).T).tocsr()
            inner = graph.linear_map(forms)
            core = as_core(group.core).T
            blocks = [Block(left, core, inner.sparse, group.squares.T)] if inner.sparse.nnz else []
            blocks += [Block(left, _product(core, block), block.right) for block in inner.blocks]
            offset = left @ times(core, forms.constant) if forms.constant.any() else np.zeros(n)
            operator += Operator(offset, LinearMap(sp.csr_array((n, n)), tuple(blocks)).folded())
    return operator + operator_of(graph, differentiator.gradient(leaves.where(is_copied)))


def _product(matrix: Matrix, block: Block) -> Matrix:
    """`matrix @ block.left @ block.core`, without a copy of a large one."""
    if isinstance(matrix, Applied) or isinstance(block.core, Applied):
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(
            (matrix.shape[0], block.core.shape[1]),
            lambda x: times(matrix, block.left @ times(block.core, x)),
            lambda y: times(block.core.T, block.left.T @ times(matrix.T, y)),
            dtype=float,
        )
    if sp.issparse(matrix) or sp.issparse(block.core):
        return dense(matrix @ (block.left @ block.core))
    height, width = block.left.shape[0], block.core.shape[1]
    inner, step = LinearMap.of(block.core).then(block.left), max(width, _SLAB // width)
    slabs = (np.arange(start, min(start + step, height)) for start in range(0, height, step))
    return sum(times(matrix[:, rows[0] : rows[-1] + 1], inner.rows(rows).to_dense()) for rows in slabs)


def ridges_of(
    graph: ScalarGraph, arguments: Forms, functions: Ints, parameters: Floats, weights: Floats
) -> list[Ridge]:
    """One ridge for each function and large matrix."""
    keys = (link_groups_of(graph, arguments) + 1) * len(FUNCTIONS) + functions
    ridges = []
    for key in np.flatnonzero(np.bincount(keys)):
        index = np.flatnonzero(keys == key)
        part = arguments if len(index) == len(arguments) else arguments.take(index)
        name = FUNCTIONS[key % len(FUNCTIONS)].name
        ridges.append(Ridge(name, graph.linear_map(part).folded(), part.constant, weights[index], parameters[index]))
    return ridges


def link_groups_of(graph: ScalarGraph, forms: Forms) -> Ints:
    """For each row, one of the large matrices that it reads, or -1."""
    groups = np.full(len(forms), -1)
    is_link = kind_of(forms.symbols) == LINK
    groups[forms.rows[is_link]] = graph.group_of(number_of(forms.symbols[is_link]))
    return groups


def _tape(graph: ScalarGraph, outputs: Forms) -> Tape:
    steps, n = graph.steps, graph.variables
    is_read = graph.reach(outputs)[1]
    runs = [run[is_read[run]] for run in steps.runs if is_read[run].any()]
    order = np.concatenate(runs) if runs else np.zeros(0, dtype=np.int64)
    interleaved = np.arange(2 * len(order)).reshape(2, -1).T.ravel()
    arguments = Forms.stack([steps.a.take(order), steps.b.take(order)]).take(interleaved)
    # Totals and links become the first steps, so that each is computed once.
    shared = np.unique(arguments.symbols[(arguments.symbols >= TOTAL) & (arguments.symbols < STEP)])
    first, count = len(shared), len(shared) + len(order)
    place = np.zeros(len(steps), dtype=np.int64)
    place[order] = np.arange(first, count)

    def step_weights(forms: Forms) -> Forms:
        forms = forms.only(forms.symbols >= TOTAL)
        places = np.searchsorted(shared, forms.symbols)
        places[forms.symbols >= STEP] = place[forms.symbols[forms.symbols >= STEP] - STEP]
        return Forms(forms.rows, places, forms.weights, forms.constant)

    sums = Forms.of_matrix(graph.linear_map(Forms.of_symbols(shared)).to_sparse())
    arguments = Forms.stack([sums.summed_into(2 * np.arange(first), 2 * first), arguments])
    padding = np.zeros(first, dtype=np.int64)
    return Tape(
        ops=np.concatenate([padding + Op.COPY, steps.ops[order]]),
        functions=np.concatenate([padding, steps.functions[order]]),
        parameters=np.concatenate([padding, steps.parameters[order]]),
        runs=np.unique(np.cumsum([0, first, *map(len, runs)])),
        inputs=arguments.matrix(VARIABLE, n),
        links=step_weights(arguments).matrix(VARIABLE, count),
        shift=arguments.constant,
        outputs=step_weights(outputs).matrix(VARIABLE, count),
    )
