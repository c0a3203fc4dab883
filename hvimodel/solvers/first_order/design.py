"""Which terms to sample and how, and the steps that this allows."""

from dataclasses import dataclass
from itertools import islice
from math import ceil

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints
from hvimodel.problem.linear import Block, LinearMap, diagonal
from hvimodel.problem.row_sum import RowSum
from hvimodel.problem.sampling import Sampler
from hvimodel.problem.sums import Columns, FiniteSum, SampledRows
from hvimodel.problem.term import Term
from hvimodel.solvers.first_order.hessian import SampledHessian
from hvimodel.solvers.first_order.metric import Metric, evened, reciprocal, row_squares
from hvimodel.solvers.first_order.structure import Structure, entry_rows, kept_entries
from hvimodel.solvers.first_order.system import System

_PER_COORDINATE = 12  # a step's prox maps and vector updates, in numbers read
_PER_DRAW = 60
_DRAWN_SHARE, _FEWEST_STEPS = 0.15, 30  # between anchors, in the Hessian's distance
_NEARLY_EVEN = 5.0  # the largest odds at which a table of them costs more than it saves
_MOST_CENTRED = 8  # simplices


@dataclass(frozen=True, eq=False)
class Design:
    sum: FiniteSum
    theta: float  # anchors per step
    column_noise: float = 0.0  # the sampled columns' mean-square Lipschitz constant, in the metric's steps
    row_noise: float = 0.0  # the sampled rows' mean smoothness, in the metric's `own`
    weight_noise: Floats | float = 0.0  # what sampling adds to the curvature that each of an adversary's weights feels

    @property
    def step_cost(self) -> float:
        """In numbers read."""
        draws = sum(sampler.batch for sampler in self.sum.samplers)
        return self.sum.touched + _PER_COORDINATE * self.sum.operator.size + _PER_DRAW * draws + 300

    def steps(self, system: System, structure: Structure, metric: Metric) -> Floats:
        """The paper's sqrt(theta) / L for what rotates, and the larger 1 / L for gradients."""
        descending = metric.own if structure.is_saddle else 0.0
        rotating = np.hypot(metric.own - descending + metric.coupling, self.column_noise / metric.steps)
        sizes = 1.3 * (descending + rotating / np.sqrt(self.theta)) + 1.1 * self.row_noise * metric.own
        sizes += self.weight_noise
        simplices = system.prox.simplices
        if system.prox.entropic:  # the same step as the Euclidean one, at the centre
            sizes[simplices.index] *= simplices.spread(simplices.totals / simplices.counts)
        return 1 / evened(system, sizes)


def unsampled(system: System) -> Design:
    return Design(FiniteSum.unsampled(system.operator), 1.0)


def sampled(
    system: System,
    structure: Structure,
    metric: Metric,
    z: Floats,
    hessian: SampledHessian | None = None,
    *,
    uniform: bool,
    by_difference: bool,
) -> Design:
    """Mini-batches are as large as makes the rest of a step, whose cost goes with the dimension, a minor part of it.

    So a sampled row costs time in proportion to its own nonzeros.
    """
    operator = system.operator
    exact, drawn = _split_linear(operator.linear)
    terms = [term for term in operator.terms if _is_worth_sampling(term)]
    whole = [SampledRows(term) for term in operator.terms if not _is_worth_sampling(term)]
    if not (operator.linear.is_explicit and all(m.has_rows for term in operator.terms for m in term.maps)):
        return unsampled(system)
    dense_cost = len(hessian.index) ** 2 / 2 if hessian else 0.0
    if hessian and drawn.stored <= 4 * dense_cost:
        exact, drawn = operator.linear, LinearMap.zero(*drawn.shape)
    fixed_cost = Design(FiniteSum(operator, exact, (), tuple(whole)), 1.0).step_cost + dense_cost

    groups: list[Ints] = []
    if drawn.stored:
        # Scaling a column by its own step as well makes its mass the same in every choice of units.
        masses = metric.steps * row_squares(system, drawn.T, metric.steps)
        groups = [np.flatnonzero((masses > 0) & side) for side in (structure.is_dual, ~structure.is_dual)]
        groups = [index for index in groups if len(index)]
    first, column_noise, row_noise = 0, 0.0, 0.0

    def sampler(mass: Floats, stored: int, power: int = 0, least: float = 1) -> Sampler:
        nonlocal first
        affordable = fixed_cost / (stored / len(mass) + _PER_DRAW)
        batch = int(np.clip(max(affordable, least), 1, ceil(len(mass) / 4)))
        first += batch
        return Sampler(mass, batch, first - batch, power)

    columns, rows = [], []
    for index in groups:
        transposed, mass = drawn.T.rows(index), masses[index]
        odds = _odds(mass, uniform, 0.02)
        if by_difference:
            chosen = sampler(np.sqrt(odds / metric.steps[index]), transposed.stored, power=1)
            noise = (mass / odds).max() * odds.sum()
        else:
            chosen = sampler(odds, transposed.stored)
            noise = (mass / chosen.probabilities).max()
        column_noise = max(column_noise, float(np.sqrt(noise / chosen.batch)))
        columns.append(Columns(index, _centred_columns(system, transposed, index), chosen))
    inverse, weight_noise = reciprocal(metric.own), np.zeros(system.size)
    leverages = hessian.leverages if hessian else [np.zeros(1)] * len(metric.jacobian.grams)
    grams = iter(zip(metric.jacobian.grams, leverages, strict=True))
    for term in operator.terms:
        own = list(islice(grams, term.grams))
        if term not in terms:
            continue
        mass = np.sum(
            [np.maximum(curvatures * matrix.squares_times(inverse), rare) for (matrix, curvatures), rare in own], axis=0
        )
        mass /= np.sqrt(max(1, len(term.maps) - 1))  # a row with several scores spreads over as many directions
        odds = _odds(mass, uniform, 0.02)
        if term.function != "square" or isinstance(term, RowSum):  # a row that is flat here may not be flat nearby
            sizes = term.maps[0].squares_times(metric.steps)
            odds = odds + 0.5 * _odds(sizes if isinstance(term, RowSum) else np.abs(term.weight) * sizes, uniform, 0.02)
        if hessian and odds.max() < _NEARLY_EVEN * odds.mean():
            odds = np.ones(len(odds))
        constant = float((mass / odds).max() * odds.sum())
        chosen = sampler(odds, term.stored, least=constant if hessian else 1)
        row_noise += constant / chosen.batch * (mass.sum() / len(hessian.index) if hessian else 1.0)
        rows.append(SampledRows(term, chosen))
        if isinstance(term, RowSum) and term.weights and not term.is_gradient:
            losses = term.loss_derivatives(term.inputs(z)[:-1]).squares_times(metric.steps)
            weight_noise += term.weights.T.squares_times(losses / chosen.probabilities) / chosen.batch

    whole_sum = FiniteSum(operator, exact, tuple(columns), (*whole, *rows))
    if not whole_sum.samplers:
        return unsampled(system)
    theta = min(0.5, (Design(whole_sum, 1.0).step_cost + dense_cost) / system.stored)
    if hessian:  # an epoch's error goes with the root of the rows drawn, so a small share of them is best
        theta = min(theta / _DRAWN_SHARE, 1 / _FEWEST_STEPS)
    return Design(whole_sum, theta, column_noise, row_noise, weight_noise)


def _odds(mass: Floats, uniform: bool, even_share: float) -> Floats:
    """With mean 1."""
    if uniform or not 0 < mass.mean() < np.inf:
        return np.ones(len(mass))
    return (1 - even_share) * mass / mass.mean() + even_share


def _is_worth_sampling(term: Term) -> bool:
    is_diagonal = all(matrix.has_single_entries for matrix in term.maps) and term.height <= 2 * term.maps[0].shape[1]
    return term.height > 1 and not is_diagonal


def _split_linear(linear: LinearMap) -> tuple[LinearMap, LinearMap]:
    """What costs no more than a vector update is read in every step. The rest is sampled."""
    sparse = linear.sparse
    is_drawn = entry_rows(sparse) != sparse.indices
    is_drawn &= is_drawn.sum() > 2 * sparse.shape[0]
    drawn = [block for block in linear.blocks if min(block.core.shape) > 1 and block.stored >= block.right.nnz]
    exact = [block for block in linear.blocks if block not in drawn]
    return LinearMap(kept_entries(sparse, ~is_drawn), tuple(exact)), LinearMap(
        kept_entries(sparse, is_drawn), tuple(drawn)
    )


def _centred_columns(system: System, transposed: LinearMap, index: Ints) -> LinearMap:
    """Take each simplex's mean column off its columns. Moves within a simplex add up to 0, so only variance goes."""
    simplices = system.prox.simplices
    if not 0 < len(simplices) <= _MOST_CENTRED:
        return transposed
    simplex_of = np.full(system.size, -1)
    simplex_of[simplices.index] = np.repeat(np.arange(len(simplices)), simplices.counts)
    members = (simplex_of[index][:, None] == np.arange(len(simplices))).astype(float)
    members = members[:, members.sum(axis=0) == simplices.counts]
    if not members.size:
        return transposed
    means = np.ascontiguousarray((transposed.T @ (members / members.sum(axis=0))).T)
    centres = Block(sp.csr_array(-members), means, diagonal(np.ones(system.size)))
    return LinearMap(transposed.sparse, (*transposed.blocks, centres))
