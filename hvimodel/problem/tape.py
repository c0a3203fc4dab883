"""General smooth operators, as a straight-line program over scalars."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints, Mask, Sparse
from hvimodel.expr.functions import CODES, EDGE, FUNCTIONS, SMOOTH
from hvimodel.problem.linear import Block, LinearMap, diagonal, selector
from hvimodel.problem.squares import squared

_DENSE_ENTRIES = 100_000  # up to this many, derivatives are carried through the steps in a dense array
_CANCELLED = 1e-14
_HUB_WIDTH = 64  # a step that depends on more unknowns than this stays a factor of the Jacobian


class Op(IntEnum):
    """What a step does with its arguments `a` and `b`."""

    COPY = 0  # a
    PRODUCT = 1  # a * b
    LOG_ADD_EXP = 2  # log(exp(a) + exp(b))
    REL_ENTR = 3  # a * log(a / b)
    VALUE = 4  # f(a), for the step's function and parameter; `log` treats zero as `EDGE`
    DERIVATIVE = 5  # f'(a)


@dataclass(frozen=True, eq=False)
class Tape:
    """`outputs @ steps(z)`.

    Step i has arguments a and b at rows 2i and 2i + 1 of `inputs @ z + links @ steps + shift`. Steps come in runs
    with one op and function, and read only earlier runs. All matrices are CSR.
    """

    ops: Ints
    functions: Ints  # values of `functions.CODES`
    parameters: Floats
    runs: Ints  # where each run starts, and the number of steps
    inputs: Sparse
    links: Sparse
    shift: Floats
    outputs: Sparse

    @property
    def stored(self) -> int:
        return int(self.inputs.nnz + self.links.nnz + self.outputs.nnz + len(self.ops))

    @cached_property
    def _run_links(self) -> list[tuple[int, int, Sparse]]:
        return [(i, j, self.links[2 * i : 2 * j]) for i, j in pairwise(self.runs.tolist())]

    @cached_property
    def _squared(self) -> list[Sparse]:
        matrices = (self.inputs, self.outputs, *(links for _, _, links in self._run_links))
        return [squared(matrix) if matrix.nnz else matrix for matrix in matrices]

    @cached_property
    def edges(self) -> Floats:
        """Two rows. A step that is a slope is constant below the first and above the second."""
        edges = np.repeat([[-np.inf], [np.inf]], len(self.ops), axis=1)
        for i, j, _ in self._run_links:
            if self.ops[i] == Op.DERIVATIVE:
                edges[0, i:j], edges[1, i:j] = FUNCTIONS[self.functions[i]].curved_between(self.parameters[i:j])
        return edges

    @property
    def has_edges(self) -> bool:
        return bool(np.isfinite(self.edges).any())

    def run(self, z: Floats) -> tuple[Floats, Floats]:
        """Every step's value, and its two arguments."""
        arguments = self.inputs @ z + self.shift
        steps = np.zeros(len(self.ops))
        for i, j, links in self._run_links:
            if links.nnz:
                arguments[2 * i : 2 * j] += links @ steps
            steps[i:j] = self._values(i, j, arguments[2 * i : 2 * j : 2], arguments[2 * i + 1 : 2 * j : 2])
        return steps, arguments

    def __call__(self, z: Floats) -> Floats:
        return self.outputs @ self.run(z)[0]

    def jacobian(self, z: Floats, nominal: bool = False, is_constant: Mask | None = None) -> LinearMap:
        """Sparse plus low rank: a total that many steps share is never expanded into each of them.

        A `nominal` one gives sizes to scale by: logistic functions are at their steepest, and what cancels is zero.
        `is_constant` marks steps that are to count as constants.
        """
        arguments = self.run(z)[1]
        if nominal:
            is_logistic = (self.ops == Op.LOG_ADD_EXP) | (self.functions == CODES["logistic"])
            arguments[np.repeat(is_logistic, 2)] = 0.0
        partials = np.empty(len(arguments))
        for i, j, _ in self._run_links:
            partials[2 * i : 2 * j] = self._both_partials(i, j, arguments)
        if is_constant is not None:
            partials[np.repeat(is_constant, 2)] = 0.0
        is_small = max(len(arguments), self.outputs.shape[0]) * len(z) <= _DENSE_ENTRIES
        chain = Tape._dense_chain if is_small else Tape._sparse_chain
        found = chain(self, partials)
        if not nominal:
            return found
        unsigned = replace(self, inputs=abs(self.inputs), links=abs(self.links), outputs=abs(self.outputs))
        is_rounding = abs(found.sparse) < _CANCELLED * chain(unsigned, np.abs(partials)).sparse
        return LinearMap(found.sparse - found.sparse.multiply(is_rounding), found.blocks)

    def _dense_chain(self, partials: Floats) -> LinearMap:
        """For a small tape, on which making each sparse matrix would take longer than all the arithmetic."""
        arguments = self.inputs.toarray()
        steps = np.zeros((len(self.ops), arguments.shape[1]))
        for i, j, links in self._run_links:
            rows = arguments[2 * i : 2 * j] + links @ steps if links.nnz else arguments[2 * i : 2 * j]
            np.multiply(rows, partials[2 * i : 2 * j, None], out=rows, where=rows != 0)  # a partial may be infinite
            steps[i:j] = rows[::2] + rows[1::2]
        total = self.outputs @ steps
        rows, columns = total.nonzero()
        starts = rows.searchsorted(np.arange(len(total) + 1))
        entries = total[rows, columns], columns.astype(np.int32), starts.astype(np.int32)
        return LinearMap(sp.csr_array(entries, shape=total.shape))

    def _sparse_chain(self, partials: Floats) -> LinearMap:
        count, n = len(self.ops), self.inputs.shape[1]
        # Columns are the unknowns, then one per step, of which only the hubs' are used.
        inputs = sp.csr_array((self.inputs.data, self.inputs.indices, self.inputs.indptr), shape=(2 * count, n + count))
        done = sp.csr_array((0, n + count))
        hubs, hub_rows = np.zeros(0, dtype=np.int64), sp.csr_array((0, n))
        for i, j, links in self._run_links:
            chain = sp.csr_array((partials[2 * i : 2 * j], np.arange(2 * (j - i)), np.arange(0, 2 * (j - i) + 1, 2)))
            rows = chain @ (inputs[2 * i : 2 * j] + links[:, :i] @ done if links.nnz else inputs[2 * i : 2 * j])
            is_hub = np.diff(rows.indptr) > _HUB_WIDTH
            if is_hub.any():
                wide = rows[np.flatnonzero(is_hub)]
                hub_rows = sp.vstack([hub_rows, wide[:, :n] + wide[:, n + hubs] @ hub_rows], format="csr")
                hubs = np.concatenate([hubs, i + np.flatnonzero(is_hub)])
                rows = diagonal(1.0 - is_hub) @ rows + selector(n + np.arange(i, j), n + count, 1.0 * is_hub)
            done = sp.vstack([done, rows], format="csr")
        total = self.outputs @ done
        blocks = (Block(total[:, n + hubs], hub_rows, diagonal(np.ones(n))),) if len(hubs) else ()
        return LinearMap(total[:, :n], blocks)

    def is_singular_at(self, z: Floats) -> bool:
        """Whether an argument is exactly at the end of its function's domain."""
        arguments = self.run(z)[1][::2]
        return any(
            np.any(FUNCTIONS[self.functions[i]].needs_nonnegative(self.parameters[i:j]) & (arguments[i:j] == 0))
            for i, j, _ in self._run_links
            if self.ops[i] >= Op.VALUE
        )

    def is_felt(self, z: Floats) -> Mask:
        """The steps whose values reach an output at this point."""
        arguments, is_felt = self.run(z)[1], np.bincount(self.outputs.nonzero()[1], minlength=len(self.ops)) > 0
        for i, j, links in reversed(self._run_links):
            partials = self._both_partials(i, j, arguments)
            is_felt |= ((partials != 0) & np.repeat(is_felt[i:j], 2)) @ abs(links) > 0
        return is_felt

    def curved_arguments(self, z: Floats) -> Sparse:
        """The linear forms at which a strictly curved function's slope is taken, where that is felt at this point."""
        is_curved = np.zeros(len(self.shift), dtype=bool)
        is_curved[::2] = (self.ops == Op.DERIVATIVE) & np.isinf(self.edges).all(axis=0)
        factors = self.run(z)[1].reshape(-1, 2)[:, ::-1].ravel()  # a square's slope is a form times a price
        is_curved |= np.repeat(self.ops == Op.PRODUCT, 2) & (factors != 0)
        return self.inputs[
            np.flatnonzero(is_curved & (np.diff(self.links.indptr) == 0) & np.repeat(self.is_felt(z), 2))
        ]

    def term_sizes(self, z: Floats) -> Floats:
        """What each output's rounding error is relative to, with every cancellation on the way counted."""
        steps, arguments = self.run(z)
        inputs, outputs, *run_links = self._squared
        sizes, total = np.zeros(len(steps)), inputs @ (z * z) + self.shift**2
        for (i, j, _), links in zip(self._run_links, run_links, strict=True):
            inner = total[2 * i : 2 * j] + links @ sizes if links.nnz else total[2 * i : 2 * j]
            moves = np.where(inner > 0, self._both_partials(i, j, arguments) ** 2 * inner, 0.0)
            sizes[i:j] = steps[i:j] ** 2 + moves[::2] + moves[1::2]
        return np.sqrt(outputs @ sizes)

    def nonlinear_inputs(self) -> Sparse:
        """The linear forms of the unknowns that reach a nonlinear step."""
        is_copy, rows = self.ops == Op.COPY, self.inputs
        for _ in range(int(is_copy[self.runs[:-1]].sum())):
            rows = self.inputs + self.links @ (diagonal(1.0 * is_copy) @ rows[::2])
        return rows[np.flatnonzero(np.repeat(~is_copy, 2) & (np.diff(rows.indptr) > 0))]

    def substituted(self, basis: Sparse, origin: Floats) -> "Tape":
        outputs = (basis.T @ self.outputs).tocsr()
        tape = replace(self, inputs=self.inputs @ basis, shift=self.shift + self.inputs @ origin, outputs=outputs)
        vars(tape)["_run_links"] = self._run_links  # the links are the same, and slow to cut up again
        return tape

    def _values(self, i: int, j: int, a: Floats, b: Floats) -> Floats:
        function = FUNCTIONS[self.functions[i]]
        match self.ops[i]:
            case Op.COPY:
                return a
            case Op.PRODUCT:
                return a * b
            case Op.LOG_ADD_EXP:
                return np.logaddexp(a, b)
            case Op.REL_ENTR:
                return a * (np.log(_off_zero(a)) - np.log(_off_zero(b)))
            case Op.VALUE:
                at_pole = (a == 0) & function.has_pole(self.parameters[i:j])
                return function.value(np.where(at_pole, EDGE, a), self.parameters[i:j])
        return function.derivative(a, self.parameters[i:j])

    def _both_partials(self, i: int, j: int, arguments: Floats) -> Floats:
        """Of one run's steps, in the order of their arguments."""
        partials, own = np.empty(2 * (j - i)), arguments[2 * i : 2 * j]
        partials[::2], partials[1::2] = self._partials(i, j, own[::2], own[1::2])
        return partials

    def _partials(self, i: int, j: int, a: Floats, b: Floats) -> tuple[Floats | float, Floats | float]:
        function = FUNCTIONS[self.functions[i]]
        match self.ops[i]:
            case Op.COPY:
                return 1.0, 0.0
            case Op.PRODUCT:
                return b, a
            case Op.LOG_ADD_EXP:
                return SMOOTH["logistic"].derivative(a - b, 0), SMOOTH["logistic"].derivative(b - a, 0)
            case Op.REL_ENTR:
                return np.log(_off_zero(a)) - np.log(_off_zero(b)) + 1, -a / _off_zero(b)
            case Op.VALUE:
                return function.derivative(a, self.parameters[i:j]), 0.0
        return function.second_derivative(a, self.parameters[i:j]), 0.0


def _off_zero(x: Floats) -> Floats:
    return np.where(x == 0, EDGE, x)
