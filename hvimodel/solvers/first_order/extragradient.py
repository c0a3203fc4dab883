"""`eg`, `vr-eg` and `vr-mirror-prox`, as iterations for the driver."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.solvers.first_order import design
from hvimodel.solvers.first_order.compiled import Compiled, Fetching
from hvimodel.solvers.first_order.hessian import SampledHessian, curved_block
from hvimodel.solvers.first_order.metric import LARGE, Metric
from hvimodel.solvers.first_order.statement import Backtracking, Schedule, State, Statement
from hvimodel.solvers.first_order.structure import Structure
from hvimodel.solvers.first_order.system import Point, System
from hvimodel.solvers.first_order.work import NUMPY_STEP, SECONDS_PER_NUMBER, Work

_EXACT = Backtracking(cap=1e3, growth=1.02, memory=0.0, margin=0.8)
_SAMPLED = Backtracking(cap=4.0, growth=1.002, memory=0.95, margin=0.7)
_DESCENDING = Backtracking(cap=1.0, growth=1.002, memory=0.95, margin=1.0)
_SHORTEST_ROUND = 2e-4  # seconds of effort; less would leave most of the time to Python
_KERNEL_CALL = 4e-5
_NUMPY_PATIENCE = 0.7  # seconds of effort that `auto` spends in NumPy before it loads the kernels


@dataclass(frozen=True)
class _Whole:
    """An operator with one component, whose value at the anchor is known."""

    evaluate: Callable[[Floats], Floats]
    at_anchor: Callable[[], Floats]

    def __call__(self, z: Floats) -> Floats:
        return self.evaluate(z)

    def difference(self, y: Floats, w: Floats, uniforms: Floats) -> Floats:
        return self(y) - self.at_anchor()


class Extragradient:
    keeps_momentum = False

    def __init__(
        self,
        name: str,
        system: System,
        structure: Structure,
        work: Work,
        random: np.random.Generator,
        in_hessian: bool = False,
        lazy: bool = False,
    ) -> None:
        """With `lazy`, an `eg` that ends soon never loads the kernels."""
        self.name, self.system, self.structure, self.work, self.random = name, system, structure, work, random
        self._lazy, self._in_hessian = lazy, in_hessian
        self.needs_norms = not (in_hessian and len(curved_block(system, structure)) == (~structure.is_dual).sum())
        self._designed_for: Metric | None = None
        self.design: design.Design
        self._engine: Statement | Compiled | Fetching
        self._state: State

    def restart(self, at: Point, metric: Metric) -> None:
        is_new = self._designed_for is None
        if is_new or ((self.name != "eg" or self._in_hessian) and self._is_outdated(metric)):
            self._design(at, metric)
        if self._hessian:
            metric = replace(self._hessian_metric, weight=metric.weight)
        self._steps = self.design.steps(self.system, self.structure, metric)
        # With all that rotates damped by curvature, each outer loop of the sampled steps contracts by itself.
        self._is_damped = bool(
            self._hessian and self.design.theta < 1 and not (metric.cross.any() or self.design.sum.columns)
        )
        self._begin(at, 1.0 if is_new else max(self._state.scale, 0.1))

    def _begin(self, at: Point, scale: float) -> State:
        if own := self._prox.ellipsoid:
            own.centre[:] = at.z[own.index]
        self._state = State(self._prox, *at)
        self._state.scale = scale
        return self._state

    def advance(self, effort: float) -> list[Point]:
        state, theta = self._state, self.design.theta
        if self._is_damped:
            z = self._inside(self.descend(at := Point(state.anchor, state.lower_value)))
            landed = Point(z, self.evaluate(z))
            is_finite = np.isfinite(landed.value).all()
            self._begin(at := landed if is_finite else at, self._state.scale / (1 if is_finite else 4))
            return [at]
        if (
            self._lazy
            and self.work.effort > _NUMPY_PATIENCE
            and self.system.stored <= LARGE
            and self.system.operator.is_explicit
        ):
            self._engine, self._lazy, effort = Compiled(self._prox, self.design.sum), False, 0.0
        per_anchor = self._step_effort / theta + SECONDS_PER_NUMBER * self.system.stored
        anchors = max(round(max(effort, _SHORTEST_ROUND) / per_anchor), 4 if theta == 1 else 2)
        affordable = self.work.left / (self.design.sum.touched / theta + self.system.stored)
        anchors = int(np.clip(affordable, 1, anchors))
        self._run(state, anchors * round(1 / theta), theta, ends_on_anchor=True)
        average = self._inside(state.average)
        return [Point(average, self.evaluate(average)), Point(state.anchor.copy(), state.lower_value.copy())]

    def _inside(self, mean: Floats) -> Floats:
        """A mean is feasible but for rounding, and projecting it would lift a simplex's zeros."""
        mean = np.clip(mean, self._prox.lower, self._prox.upper)
        if len(simplices := self._prox.simplices):
            mean[simplices.index] *= simplices.spread(simplices.totals / simplices.sums(mean[simplices.index]))
        return mean

    def descend(self, at: Point) -> Floats:
        """One outer loop from this anchor: the mean of its later steps."""
        state = self._begin(at, self._state.scale)
        count = max(round(1 / self.design.theta), round(_SHORTEST_ROUND / self._step_effort), 2)
        theta = self.design.theta / (10 if self.design.theta < 0.1 else 1)
        if count >= 10:  # the first steps are left out of the average
            self._run(state, count // 3, theta, ends_on_anchor=False)
            state.y_total[:], state.y_weight, count = 0.0, 0.0, count - count // 3
        self._run(state, count, theta, ends_on_anchor=False)
        return state.average

    def pull(self, move: Floats) -> Floats:
        if own := self._prox.ellipsoid:
            move = move.copy()
            move[own.index] = own.matrix @ move[own.index]
        return move / self._steps

    def shorten(self) -> None:
        self._state.scale /= 4

    def evaluate(self, z: Floats) -> Floats:
        self.work.add(self.system.stored, overhead=_KERNEL_CALL)
        return self._engine.evaluate(z)

    @property
    def _step_effort(self) -> float:
        overhead = 2 * NUMPY_STEP if isinstance(self._engine, Statement) else 0.0
        return SECONDS_PER_NUMBER * self.design.step_cost + overhead

    def _is_outdated(self, metric: Metric) -> bool:
        assert self._designed_for is not None
        if metric.own is not self._designed_for.own:
            return True
        # With no curvature, the weight cancels out of the masses and the constants.
        return (
            bool(self.design.sum.columns)
            and bool(metric.own.any())
            and not 0.25 < metric.weight / self._designed_for.weight < 4
        )

    def _design(self, at: Point, metric: Metric) -> None:
        system, work, self._designed_for = self.system, self.work, metric
        self._hessian = SampledHessian.of(system, self.structure, metric, work) if self._in_hessian else None
        self._prox = replace(system.prox, ellipsoid=self._hessian.ellipsoid) if self._hessian else system.prox
        if self._hessian:
            metric = self._hessian_metric = self._hessian.metric(system, metric)
        self.design = design.unsampled(system)
        if self.name != "eg":
            uniform, by_difference = work.monitor.settings.sampling == "uniform", self.name == "vr-mirror-prox"
            self.design = design.sampled(
                system, self.structure, metric, at.z, self._hessian, uniform=uniform, by_difference=by_difference
            )
            work.add(0, overhead=2e-3)
        is_explicit, is_large = system.operator.is_explicit, system.stored > LARGE and not system.operator.terms
        if self.design.theta == 1 and (self._lazy or is_large or not is_explicit):
            self._engine = Statement(self._prox, _Whole(system.evaluate, lambda: self._state.lower_value))
        else:
            self._engine = (
                Compiled(self._prox, self.design.sum)
                if is_explicit
                else Fetching(self._prox, self.design.sum, round(1 / self.design.theta), self.random)
            )

    def _run(self, state: State, count: int, theta: float, ends_on_anchor: bool) -> None:
        averaged = self.name == "vr-mirror-prox" and theta < 1
        refresh = np.arange(1, count + 1) % round(1 / theta) == 0 if averaged else self.random.random(count) < theta
        refresh[-1] = ends_on_anchor
        uniforms = self.random.random((count, self.design.sum.uniforms))
        rule = _EXACT if theta == 1 else _SAMPLED if ends_on_anchor else _DESCENDING
        if self.system.prox.entropic:
            rule = replace(rule, cap=_EXACT.cap)  # the constants are Euclidean ones
        schedule = Schedule(self._steps, np.ones(count), np.zeros(count), refresh, uniforms, 1 - theta, averaged, rule)
        anchors = self._engine.advance(state, schedule)
        touched = count * self.design.sum.touched
        overhead = count * self._step_effort - SECONDS_PER_NUMBER * touched + _KERNEL_CALL
        self.work.add(touched + anchors * self.system.stored, count, overhead)
