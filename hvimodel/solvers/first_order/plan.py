"""Which iteration runs."""

from functools import partial

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.problem.inequality import Problem
from hvimodel.solvers.first_order.augmented import AugmentedLagrangian, row_duals
from hvimodel.solvers.first_order.epigraphs import Epigraphs
from hvimodel.solvers.first_order.extragradient import Extragradient
from hvimodel.solvers.first_order.halpern import HalpernPdhg
from hvimodel.solvers.first_order.hessian import curved_block
from hvimodel.solvers.first_order.lbfgs import Lbfgs
from hvimodel.solvers.first_order.least_norm import LeastNorm, fits_least_norm
from hvimodel.solvers.first_order.momentum import Accelerated, ProximalGradient
from hvimodel.solvers.first_order.structure import Structure
from hvimodel.solvers.first_order.system import TALL, Reduction, System
from hvimodel.solvers.first_order.work import Iteration, Work
from hvimodel.solvers.settings import Settings

_WORTH_KERNELS = 10_000_000  # stored numbers: below this, loading the kernels takes longer than NumPy needs in all

# What each of the deterministic relatives needs. The paper's methods fit every problem.
_NEEDS = {
    LeastNorm.name: ("a weighted projection onto linear equalities", fits_least_norm),
    Lbfgs.name: (
        "a smooth minimization of sums over rows, with no bounds or constraints",
        lambda system, structure: structure.is_gradient and not system.operator.tapes and system.prox.is_identity,
    ),
    ProximalGradient.name: (
        "a minimization with no constraints but bounds and simplices",
        lambda _, structure: structure.is_gradient,
    ),
    HalpernPdhg.name: (
        "a linear or quadratic program, or a zero-sum game of that kind",
        lambda system, structure: structure.is_saddle and system.operator.is_affine,
    ),
    AugmentedLagrangian.name: (
        "hundreds of constraints or row weights, and several times as many as there are unknowns",
        lambda system, structure: row_duals(system, structure) is not None,
    ),
}
METHODS = ("eg", "vr-eg", "vr-mirror-prox", *_NEEDS)


@np.errstate(all="ignore")
def refusal(problem: Problem, method: str, settings: Settings) -> str | None:
    """Why one of `METHODS` does not fit the problem, if it does not."""
    if method not in _NEEDS or not problem.size:
        return None
    problem = Epigraphs(problem).problem
    reduction, (wanted, fits) = reduction_for(problem, np.ones(problem.size), method, settings), _NEEDS[method]
    system = reduction.system
    return None if fits(system, Structure.of(system, reduction.inward(np.ones(problem.size)))) else f"it needs {wanted}"


def reduction_for(problem: Problem, start: Floats, method: str, settings: Settings) -> Reduction:
    entropic = method == "vr-mirror-prox" and settings.geometry == "entropy"
    return Reduction(problem, start, entropic=entropic, by_rows=method != "eg" and settings.schedule == "exact")


def choose(system: System, structure: Structure) -> tuple[str, str]:
    """The method that `auto` takes, and why."""
    operator = system.operator
    rows = sum(term.height for term in operator.terms if all(matrix.has_rows for matrix in term.maps))
    is_tall, is_smooth = rows >= TALL * system.size, _NEEDS[Lbfgs.name][1](system, structure)
    is_curved = is_tall and 2 * len(curved_block(system, structure)) >= system.size
    if fits_least_norm(system, structure):
        return LeastNorm.name, "it is a projection onto linear equalities"
    if row_duals(system, structure) is not None:
        return AugmentedLagrangian.name, "each of its many dual variables is one row's own, and can be eliminated"
    if is_tall and system.stored >= _WORTH_KERNELS / (5 if is_curved and not is_smooth else 1):
        reason = f"it has {rows // system.size:,} rows per unknown, so a sampled step is cheap"
        return "vr-mirror-prox" if is_curved else "vr-eg", reason
    if is_smooth:
        return Lbfgs.name, "it is a gradient with no bounds, and too few rows for sampling to pay"
    if is_curved:
        return "eg", "a sampled Hessian makes it well conditioned, but it is too small for sampled steps to pay"
    if structure.is_gradient:
        return ProximalGradient.name, "it is a gradient, with too few rows for sampling to pay"
    if structure.is_saddle and operator.is_affine:
        return HalpernPdhg.name, "it is an affine saddle problem, where a step needs one pass over the data"
    return "eg", "it is neither a gradient nor an affine saddle problem, and too small for sampling to pay"


def iteration_for(
    method: str, work: Work, random: np.random.Generator, system: System, structure: Structure
) -> Iteration:
    """`method` must fit the system, or be "auto"."""
    is_auto = method == "auto"
    name = choose(system, structure)[0] if is_auto else method
    match name:
        case LeastNorm.name:
            return LeastNorm(system, structure, work)
        case Lbfgs.name:
            return Lbfgs(system, structure, work)
        case ProximalGradient.name:
            return Accelerated(ProximalGradient(system, work), system, work)
        case HalpernPdhg.name:
            return HalpernPdhg(system, structure, work)
    if name != "eg" and (is_row := row_duals(system, structure)) is not None:
        inner = "auto" if name == AugmentedLagrangian.name else name
        return AugmentedLagrangian(system, is_row, work, partial(iteration_for, inner, work, random))
    in_hessian = not system.prox.entropic and (is_auto or work.monitor.settings.geometry == "hessian")
    iteration = Extragradient(name, system, structure, work, random, in_hessian, lazy=is_auto and name == "eg")
    if name != "eg" and structure.is_gradient and not system.prox.entropic:
        return Accelerated(iteration, system, work)
    return iteration
