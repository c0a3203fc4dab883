"""The published algorithms as printed: no restarts, no scaling, and a regularization that fades slowly.

Dvurechensky, Ebner, Schnebel, Shtern and Staudigl, "Stochastic variance reduced extragradient methods for solving
hierarchical variational inequalities".
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.problem.inequality import Problem
from hvimodel.problem.operator import Operator
from hvimodel.solvers.first_order.compiled import Compiled
from hvimodel.solvers.first_order.published import oracles
from hvimodel.solvers.first_order.statement import Backtracking, Schedule, State
from hvimodel.solvers.first_order.system import Reduction
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.settings import PaperParameters

_THETA = 0.1  # as in the paper's experiments
_DEFAULT_EPOCHS = (100, 20_000)  # the range of the limit when none is given
_DEFAULT_NUMBERS = 1e10  # read within that range
_ROUND_NUMBERS = 1e8
# An operator that is not affine has no Lipschitz constant to set the steps by, only a local estimate.
_SAFEGUARD = Backtracking(cap=1.0, growth=1.002, memory=0.95, margin=1.0)


@dataclass(frozen=True, eq=False)
class PaperRun:
    average: Floats  # of the leading points, weighted by their steps
    last: Floats  # the last anchor
    beta: float  # the upper level's final weight


@np.errstate(all="ignore")
def solve(
    problem: Problem,
    upper: Operator,
    start: Floats,
    monitor: Monitor,
    observe: Callable[[float, Floats, Floats], object] | None = None,
) -> PaperRun:
    """Iterate on `beta * upper + problem.operator` until a limit. `observe` gets epochs, average and last anchor."""
    settings = monitor.settings
    if not problem.size:
        return PaperRun(start, start, settings.paper.a / settings.paper.b**settings.paper.delta)
    method = "vr-eg" if settings.method == "auto" else settings.method
    entropic = method == "vr-mirror-prox" and settings.geometry == "entropy"
    reduction = Reduction(problem, start, entropic=entropic, with_barriers=False)
    system, z = reduction.system, reduction.inward(start, inset=0.0 if (start > 0)[reduction.members].all() else 1e-6)
    both = oracles(system, reduction.reduced(upper), z, method, settings.sampling == "uniform")
    engine = Compiled(system.prox, both.lower, both.upper)
    state = State(system.prox, z, both.lower(z), both.upper(z))
    rule = None if both.lower.operator.is_affine and both.upper.operator.is_affine else _SAFEGUARD
    uniforms, random = max(both.lower.uniforms, both.upper.uniforms), np.random.default_rng(settings.seed % 2**64)
    scheduler = Scheduler(method, settings.paper, both.lipschitz, system.size, uniforms, rule, random)

    epoch = both.lower.operator.stored + both.upper.operator.stored
    step_epochs = (both.lower.touched + both.upper.touched) / epoch
    limit = np.inf if settings.max_epochs is None else settings.max_epochs - monitor.epochs
    if settings.max_epochs is None and settings.time_limit is None:
        limit = float(np.clip(_DEFAULT_NUMBERS / epoch, *_DEFAULT_EPOCHS))
    longest = _ROUND_NUMBERS / (step_epochs * epoch + scheduler.theta * epoch + 60 * system.size + 300)
    epochs, reported = 1.0, 0.0
    while True:
        wanted = min(0.1 * epochs, limit - epochs) / (step_epochs + scheduler.theta)
        schedule = scheduler.next(max(1, int(min(wanted, longest))))
        epochs += len(schedule.refresh) * step_epochs + engine.advance(state, schedule)
        residual = system.prox.residual(state.anchor, state.lower_value, schedule.steps)
        monitor.record(
            method,
            len(schedule.refresh),
            epochs - reported,
            float(np.abs(residual).max()),
            point=lambda: reduction.outward(state.anchor),
        )
        reported = epochs
        is_over = epochs >= limit or monitor.stop_reason is not None
        if observe or is_over:
            run = PaperRun(reduction.outward(state.average), reduction.outward(state.anchor), float(schedule.betas[-1]))
            if observe:
                observe(epochs, run.average, run.last)
            if is_over:
                return run


class Scheduler:
    """The published sequences of weights, steps and anchors, a stretch at a time."""

    def __init__(
        self,
        method: str,
        given: PaperParameters,
        lipschitz: Callable[[Floats], Floats],
        size: int,
        uniforms: int,
        rule: Backtracking | None,
        random: np.random.Generator,
    ) -> None:
        """`lipschitz` gives the sampled operator's constant at each beta, and a step draws `uniforms` numbers."""
        self._given, self._lipschitz, self._rule, self._random = given, lipschitz, rule, random
        self._steps, self._uniforms = np.ones(size), uniforms
        self._is_double_loop = method == "vr-mirror-prox"
        if method == "eg":
            self.theta, self._alpha = 1.0, 0.0
        else:
            inner = given.inner_steps if self._is_double_loop else None
            self.theta = 1 / inner if inner else given.theta or _THETA
            self._alpha = 1 - (given.theta or self.theta) if given.alpha is None else given.alpha
        self._taken = 0

    def next(self, count: int, beta: float | None = None) -> Schedule:
        """With a `beta`, that takes the place of the published weights."""
        given = self._given
        k = np.arange(self._taken, self._taken + count)
        self._taken += count
        if self._is_double_loop:
            inner = max(1, round(1 / self.theta))
            betas, refresh = given.a / (inner * (k // inner + given.b)) ** given.delta, (k + 1) % inner == 0
        else:
            betas, refresh = given.a / (k + given.b) ** given.delta, self._random.random(count) < self.theta
        betas = betas if beta is None else np.full(count, beta)
        rates = np.full(count, given.step) if given.step else np.sqrt(1 - self._alpha) / (2 * self._lipschitz(betas))
        uniforms = self._random.random((count, self._uniforms))
        return Schedule(self._steps, rates, betas, refresh, uniforms, self._alpha, self._is_double_loop, self._rule)
