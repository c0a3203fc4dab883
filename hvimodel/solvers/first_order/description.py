"""A problem's finite sums, prox blocks and plan, in words."""

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.problem.inequality import Problem
from hvimodel.problem.prox import Prox
from hvimodel.solvers.first_order import design
from hvimodel.solvers.first_order.augmented import row_duals
from hvimodel.solvers.first_order.epigraphs import Epigraphs
from hvimodel.solvers.first_order.hessian import curved_block
from hvimodel.solvers.first_order.metric import metric_at, row_squares
from hvimodel.solvers.first_order.plan import choose, reduction_for
from hvimodel.solvers.first_order.published import row_constants
from hvimodel.solvers.first_order.structure import Structure
from hvimodel.solvers.first_order.system import Point, System
from hvimodel.solvers.settings import Settings


@np.errstate(all="ignore")
def describe(problem: Problem, settings: Settings) -> list[str]:
    """Lines for `hvi explain`. Constants are in the problem's units; a nonlinear term's hold at one point."""
    if not problem.size:
        return ["nothing is left to solve"]
    problem = problem if settings.schedule == "paper" else Epigraphs(problem).problem
    reduction = reduction_for(problem, np.ones(problem.size), settings.method, settings)
    system = reduction.system
    z = reduction.inward(np.zeros(problem.size))
    if not np.abs(system.operator(z)).max() < 1e30:  # on the edge of a domain
        z = reduction.inward(np.ones(problem.size))
    structure = Structure.of(system, z)
    lines = [*_sums(system, z), f"prox: {_blocks(system.prox)}"]

    method, reason = choose(system, structure)
    lines.append(f"first-order method under auto: {method}, because {reason}")
    method = method if settings.method == "auto" else settings.method
    if method.startswith("vr-"):
        if (is_row := row_duals(system, structure)) is not None:
            return [*lines, f"{method} samples the rows of an augmented Lagrangian, in {is_row.sum():,} dual variables"]
        if (settings.geometry == "hessian" or settings.method == "auto") and len(
            tied := curved_block(system, structure, settings.geometry == "hessian")
        ):
            return [*lines, f"{method} samples rows, in the distance of a sampled Hessian of {len(tied):,} unknowns"]
        metric = metric_at(system, structure, Point(z, np.nan_to_num(system.operator(z))))[0]
        chosen = design.sampled(
            system, structure, metric, z, uniform=settings.sampling == "uniform", by_difference=False
        )
        draws = sum(sampler.batch for sampler in chosen.sum.samplers)
        lines.append(
            f"{method} draws {_count(draws, 'component')} per step, with {1 / chosen.theta:,.0f} steps per anchor"
            if draws
            else f"{method} reads every term in each step: none is large enough to sample"
        )
    return lines


def _sums(system: System, z: Floats) -> list[str]:
    operator, ones = system.operator, np.ones(system.size)
    lines = []
    if operator.linear.stored:
        squares = row_squares(system, operator.linear.T, ones)
        lines.append(
            f"linear sum: {_count(int(np.count_nonzero(squares)), 'column')}, "
            f"{_count(operator.linear.stored, 'stored number')}; "
            f"Lipschitz constant {np.sqrt(squares.sum()):.3g} in mean square"
        )
    for term in operator.terms:
        constants = row_constants(term, z, ones)[0]
        lines.append(
            f"sum of {'' if term.is_gradient else 'weighted '}{term.function}: {_count(term.height, 'row')}, "
            f"{_count(term.maps[0].stored, 'stored number')}; "
            f"Lipschitz constants add up to {constants.sum():.3g}, the largest is {constants.max():.3g}"
            + ("" if term.function == "square" and term.is_gradient else " (local values)")
        )
    for tape in operator.tapes:
        lines.append(f"smooth term: one component of {_count(len(tape.ops), 'operation')}; steps by backtracking")
    return lines or ["the operator is constant"]


def _blocks(prox: Prox) -> str:
    is_plain = np.ones(len(prox.lower), dtype=bool)
    is_plain[prox.beyond_intervals] = False
    bounded = int((is_plain & (np.isfinite(prox.lower) | np.isfinite(prox.upper))).sum())
    geometry = "entropic " if prox.entropic else ""
    counts = [
        (len(prox.simplices), f"{geometry}simplex block"),
        (len(prox.cones), "second-order cone"),
        (len(prox.barriers), "entropy or log term"),
        (bounded, "interval"),
        (int(is_plain.sum()) - bounded, "free coordinate"),
    ]
    return ", ".join(_count(count, noun) for count, noun in counts if count)


def _count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
