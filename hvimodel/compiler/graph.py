"""What the symbols of one level stand for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints, Mask, Matrix, Sparse, times
from hvimodel.compiler.forms import LINK, STEP, TOTAL, VARIABLE, Forms, kind_of, number_of
from hvimodel.problem.cores import Applied, as_core
from hvimodel.problem.linear import Block, LinearMap, diagonal, selector, widened
from hvimodel.problem.squares import Squares
from hvimodel.problem.tape import Op

WIDE = 16  # a row with more entries is shared rather than copied
MANY = 4  # ... when it is used more often than this


@dataclass(frozen=True, eq=False)
class LinkGroup:
    """Links `start, start + 1, ...` are `core @ right @ variables`."""

    start: int
    core: Matrix
    right: Sparse
    squares: Squares

    @property
    def end(self) -> int:
        return int(self.start + self.core.shape[0])


@dataclass(frozen=True, eq=False)
class Kink:
    """Each of `variables` is the epigraph variable of a function of its own run of rows of `arguments`."""

    function: str  # a key of `NONSMOOTH`
    parameter: float | Floats
    variables: Ints
    arguments: Forms

    @property
    def width(self) -> int:
        return len(self.arguments) // len(self.variables)


@dataclass(frozen=True, eq=False)
class Steps:
    """Nonlinear steps, with the meanings of `tape.Op`."""

    ops: Ints
    functions: Ints
    parameters: Floats
    depths: Ints
    a: Forms
    b: Forms

    def __len__(self) -> int:
        return len(self.ops)

    @cached_property
    def runs(self) -> list[Ints]:
        """Groups of steps with one op and function, each reading only earlier groups."""
        keys = (self.depths * 16 + self.ops) * 256 + self.functions
        order = np.argsort(keys, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(order) else []


class ScalarGraph:
    """The variables, totals, links and steps that forms refer to. It only grows."""

    def __init__(self, variables: int, bounds: tuple[Floats, Floats] | None = None) -> None:
        self.variables = variables
        self._bounds = bounds or (np.zeros(0), np.zeros(0))  # of the first variables
        self.asked: list[tuple[Forms, Floats]] = []  # what `ends_of` has answered, by the signs, which decide
        self.is_analysed = False  # whether the region's numbers have been read in any other way
        self.shapes: list[tuple[Ints, bool]] = []  # steps known to be convex (True) or concave, though no rule shows it
        self.link_groups: list[LinkGroup] = []
        self.kinks: list[Kink] = []
        self.fits: list[tuple[Ints, int]] = []  # steps that are squares, and how many of them were written as one array
        self._totals: list[Forms] = []
        self._total_count = 0
        self._step_count = 0
        self._new_steps: list[tuple[int, int, float | Floats, int, Forms, Forms]] = []
        no_index, no_forms = np.zeros(0, dtype=np.int64), Forms.stack([])
        self._steps = Steps(no_index, no_index, np.zeros(0), no_index, no_forms, no_forms)

    @property
    def link_count(self) -> int:
        return self.link_groups[-1].end if self.link_groups else 0

    @property
    def totals(self) -> Forms:
        self._totals = [Forms.stack(self._totals)]
        return self._totals[0]

    @property
    def steps(self) -> Steps:
        if self._new_steps:
            ops, functions, parameters, depths, a, b = zip(*self._new_steps, strict=True)
            sizes, old = [len(forms) for forms in a], self._steps
            if any(isinstance(parameter, np.ndarray) for parameter in parameters):
                filled = np.concatenate([np.full(size, p, float) for p, size in zip(parameters, sizes, strict=True)])
            else:
                filled = np.repeat(parameters, sizes)
            self._steps = Steps(
                np.concatenate([old.ops, np.repeat(ops, sizes)]),
                np.concatenate([old.functions, np.repeat(functions, sizes)]),
                np.concatenate([old.parameters, filled]),
                np.concatenate([old.depths, np.repeat(depths, sizes)]),
                Forms.stack([old.a, Forms.stack(a).compact()]),
                Forms.stack([old.b, Forms.stack(b).compact()]),
            )
            self._new_steps = []
        return self._steps

    def replace_arguments(self, a: Forms, b: Forms) -> None:
        old = self.steps
        self._steps = Steps(old.ops, old.functions, old.parameters, old.depths, a, b)

    def name_arguments(self, index: Ints) -> Forms:
        """Puts new variables in place of some arguments, and returns the forms that must then equal zero.

        All the steps' first arguments are numbered before their second ones.
        """
        count, both = len(self.steps), Forms.stack([self.steps.a, self.steps.b])
        variables, layout = Forms.of_symbols(self.new_variables(len(index))), np.arange(2 * count)
        layout[index] = 2 * count + np.arange(len(index))
        named = Forms.stack([both, variables])
        self.replace_arguments(named.take(layout[:count]), named.take(layout[count:]))
        return both.take(index) - variables

    def ends_of(self, forms: Forms) -> tuple[Floats, Floats] | None:
        """Each row's least and largest value, if the forms read only variables whose bounds were given."""
        if forms.symbols.max(initial=0) >= len(self._bounds[0]):
            return None
        ends = forms.interval({VARIABLE: self._bounds})
        self.asked.append((forms, np.sign(ends)))
        return ends

    def new_variables(self, count: int) -> Ints:
        self.variables += count
        return np.arange(self.variables - count, self.variables)

    def step(
        self, op: Op, a: Forms, b: Forms | None = None, function: int = 0, parameter: float | Floats = 0.0
    ) -> Forms:
        count = len(a)
        b = Forms.of_constant(np.zeros(count)) if b is None else b
        depth = 1 + max(a.depth, b.depth)
        self._new_steps.append((int(op), function, parameter, depth, a, b))
        self._step_count += count
        return Forms.of_symbols(np.arange(STEP + self._step_count - count, STEP + self._step_count), depth)

    def kink(self, function: str, arguments: Forms, count: int, parameter: float | Floats = 0.0) -> Forms:
        variables = self.new_variables(count)
        if count:
            self.kinks.append(Kink(function, parameter, variables, arguments))
        return Forms.of_symbols(variables)

    def holds_epigraph_variables(self, forms: Forms) -> bool:
        """Whether these affine forms read one."""
        if not self.kinks:
            return False
        return bool(
            np.isin(self.linear_map(forms).columns_read, np.concatenate([k.variables for k in self.kinks])).any()
        )

    def link(self, core: Matrix, argument: Forms) -> Forms:
        """`core @ argument` for an affine argument, without copying `core`."""
        core = as_core(core)
        constant = times(core, argument.constant) if argument.constant.any() else np.zeros(core.shape[0])
        inner = self.linear_map(argument)
        if all(sp.issparse(block.core) for block in inner.blocks):
            right = inner.to_sparse()
        else:
            used = inner.columns_read
            core, right = _composed(core, inner.columns(used)), selector(used, self.variables)
        start = self.link_count
        self.link_groups.append(LinkGroup(start, core, right, Squares(core)))
        return Forms.of_symbols(LINK + np.arange(start, self.link_count)).shifted(constant)

    def product(self, a: Forms, b: Forms) -> Forms:
        """Row by row; a row where either factor is constant stays affine in the other."""
        both = (a.widths() > 0) & (b.widths() > 0)
        if both.all():
            return self.step(Op.PRODUCT, a, b)
        index = np.flatnonzero(both)
        parts = [a.scaled(b.constant * ~both), b.shifted(-b.constant).scaled(a.constant * ~both)]
        if len(index):
            parts.append(self.step(Op.PRODUCT, a.take(index), b.take(index)).summed_into(index, len(a)))
        return Forms.add(parts).compact()

    def take(self, forms: Forms, index: Ints) -> Forms:
        """`forms.take(index)`, in space that is linear even where a wide row is taken many times."""
        if len(index) > MANY and len(forms.rows) > WIDE and len(forms.rows) > len(forms):
            forms = self.share(forms, np.bincount(index, minlength=len(forms)) > MANY)
        return forms.take(index)

    def share(self, forms: Forms, candidates: Mask | bool = True) -> Forms:
        """The same forms, with each wide row's variables, and its steps, behind one symbol."""
        if not np.any(candidates & (forms.widths() > WIDE)):
            return forms
        forms = forms.compact()
        for kind in (VARIABLE, STEP):
            of_kind = kind_of(forms.symbols) == kind
            is_wide = candidates & (np.bincount(forms.rows[of_kind], minlength=len(forms)) > WIDE)
            if is_wide.any():
                moved, index = of_kind & is_wide[forms.rows], np.flatnonzero(is_wide)
                sums = forms.only(moved).shifted(-forms.constant).take(index)
                shared = self._total(sums) if kind == VARIABLE else self.step(Op.COPY, sums)
                forms = forms.only(~moved) + shared.summed_into(index, len(forms))
        return forms

    def _total(self, sums: Forms) -> Forms:
        self._totals.append(sums)
        self._total_count += len(sums)
        return Forms.of_symbols(TOTAL + np.arange(self._total_count - len(sums), self._total_count))

    def linear_map(self, forms: Forms) -> LinearMap:
        """The forms' dependence on the variables, leaving out steps and constants."""
        forms, n = forms.compact(), self.variables
        sparse, blocks = forms.matrix(VARIABLE, n), []
        kinds = kind_of(forms.symbols)
        if np.any(kinds == TOTAL):
            block = Block(
                forms.matrix(TOTAL, self._total_count), self.totals.matrix(VARIABLE, n), diagonal(np.ones(n))
            ).trimmed()
            expanded = np.diff(block.core.indptr)[block.left.indices].sum()
            if expanded <= max(10_000, MANY * (block.core.nnz + block.left.nnz)):
                sparse = sparse + block.left @ block.core
            else:
                blocks.append(block)
        links = number_of(forms.symbols[kinds == LINK])
        if len(links):
            weights = forms.matrix(LINK, self.link_count)
            for group in (self.link_groups[k] for k in np.unique(self.group_of(links))):
                left = weights[:, group.start : group.end] if len(self.link_groups) > 1 else weights
                blocks.append(Block(left, group.core, widened(group.right, n), group.squares))
        return LinearMap(sparse, tuple(blocks))

    def reads_applied_matrix(self, forms: Forms) -> Mask:
        """Which rows hold a link to a matrix whose entries are not at hand."""
        links = forms.only(kind_of(forms.symbols) == LINK)
        is_applied = np.array([isinstance(group.core, Applied) for group in self.link_groups], dtype=bool)
        return links.rows_with(is_applied[self.group_of(number_of(links.symbols))])

    def group_of(self, links: Ints) -> Ints:
        return np.searchsorted([group.start for group in self.link_groups], links, side="right") - 1

    def reach(self, forms: Forms) -> tuple[Mask, Mask]:
        """Which variables and which steps the forms read, at any depth."""
        steps, is_read = self.steps, self.steps_read(forms)
        parts = [forms.compact().symbols, *(side.symbols[is_read[side.rows]] for side in (steps.a, steps.b))]
        symbols = np.concatenate(parts)
        variables = np.bincount(symbols[symbols < TOTAL], minlength=self.variables) > 0
        if len(shared := np.unique(symbols[(symbols >= TOTAL) & (symbols < STEP)])):
            linear = self.linear_map(Forms.of_symbols(shared))
            variables[np.flatnonzero(linear.T.row_norms()) if linear.is_explicit else linear.columns_read] = True
        return variables, is_read

    def steps_read(self, forms: Forms) -> Mask:
        steps = self.steps
        is_read = np.zeros(len(steps), dtype=bool)
        frontier = forms.only(forms.symbols >= STEP).compact().symbols
        while len(frontier):
            new = np.flatnonzero((np.bincount(frontier - STEP, minlength=len(steps)) > 0) & ~is_read)
            is_read[new] = True
            frontier = np.concatenate([steps.a.take(new).symbols, steps.b.take(new).symbols])
            frontier = frontier[frontier >= STEP]
        return is_read


def _composed(outer: Matrix, inner: LinearMap) -> Matrix:
    """`outer @ inner`: multiplied out, unless one of them is only to be applied."""
    cores = [outer, *(block.core for block in inner.blocks)]
    if not any(isinstance(core, Applied) or core.dtype != np.float64 for core in cores):
        return outer @ inner.to_dense()
    from scipy.sparse.linalg import LinearOperator

    shape = outer.shape[0], inner.shape[1]
    return as_core(
        LinearOperator(shape, lambda x: times(outer, inner @ x), lambda y: inner.T @ times(outer.T, y), dtype=float)
    )
