"""The paper's methods on users' operators, and the evidence for where they end."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hvimodel.arrays import Floats
from hvimodel.errors import OptionError
from hvimodel.lowlevel.checks import require_call, vector
from hvimodel.lowlevel.finite_sum import as_sum
from hvimodel.lowlevel.oracle import CountedOracle, size_of
from hvimodel.lowlevel.proxes import GivenGeometry
from hvimodel.options import make_settings
from hvimodel.solvers.first_order.statement import Backtracking, State, Statement
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.paper import Scheduler
from hvimodel.solvers.settings import PaperParameters, Settings

_DEFAULT_EPOCHS = (100, 20_000)  # the range of the limit when none is given
_DEFAULT_EVALUATIONS = 1e6  # of components, within that range
_NAMES = ("lower", "upper")
_RUNAWAY = 1e50
_FALL = 0.1  # of beta, from one stage to the next
_ROUNDINGS = 10.0  # a residual within this many of its rounding errors is as small as it gets
_LEAST_REACH = 1e-3  # a coordinate nearer zero is probed as if it were this large
_WHOLE = Backtracking(cap=1e12, growth=1.02, memory=0.0, margin=0.8)
_SAMPLED = Backtracking(cap=1e12, growth=1.002, memory=0.95, margin=0.5)


@dataclass(frozen=True, eq=False)
class Run:
    """Where a run stands. `converged` speaks of residuals; it does not bound the distance to a solution.

    Attributes
    ----------
    point : array
        `average` or `last`, whichever has the smaller residuals.
    average, last : array
        The leading points' average, weighted by their steps, and the last anchor.
    residuals : tuple of float
        At `point`, for each level.
    converged : bool
        Whether each of them is within `tol`.
    message : str
        Why the run ended.
    iterations, epochs : number
        The steps taken, and the passes over the components.
    beta : float
        The upper level's latest weight.
    """

    point: Floats
    average: Floats
    last: Floats
    residuals: tuple[float, ...]
    converged: bool
    message: str
    iterations: int
    epochs: float
    beta: float


def solve(
    lower: Any,
    start: ArrayLike,
    *,
    upper: Any = None,
    prox: Callable[[Floats, float], ArrayLike] | None = None,
    joint_prox: Callable[[Floats, float, float], ArrayLike] | None = None,
    callback: Callable[[Run], object] | None = None,
    batch: int | None = None,
    **options: Any,
) -> Run:
    """Iterate on `lower + beta * upper`, each a `FiniteSum` or what one is made from.

    Parameters
    ----------
    lower, upper
        The levels' operators.
    start : array_like
        The first iterate.
    prox : callable, optional
        `prox(v, step)` is the prox map of `step * g2`.
    joint_prox : callable, optional
        In place of `prox`, if the upper level has a nonsmooth part too: `joint_prox(v, step, beta)` is the prox map of
        `step * (g2 + beta * g1)`.
    callback : callable, optional
        Sees a `Run` now and then, and stops it by returning True.
    batch : int, optional
        Components drawn in a step, from each level: 1, or for a batched sum the root of its count.
    **options
        Those of a model's solve, with a `schedule` of "stages" or "paper".
    """
    settings, by_stages = _settings(options)
    if batch is not None and (not isinstance(batch, Integral) or isinstance(batch, bool) or batch < 1):
        raise OptionError(f"batch must be a positive whole number, not {batch!r}")
    if callback is not None:
        require_call(callback, "callback", 1, "a function of one argument")
    geometry = GivenGeometry(prox, joint_prox, settings.geometry == "entropy")
    if upper is None and joint_prox is not None:
        upper = np.zeros_like
    levels = [lower] if upper is None else [lower, upper]
    kind = _Stages if by_stages and upper is not None else _Loop
    loop = kind(levels, geometry, geometry.inside(vector(start, "start")), settings, batch)
    while True:
        run = loop.round()
        answer = callback(run) if callback else None
        if run.converged or loop.stop_reason:
            return run
        if isinstance(answer, bool | np.bool_) and answer:
            loop.monitor.interrupted = True
            return loop.standing()


def _settings(options: dict[str, Any]) -> tuple[Settings, bool]:
    """And whether beta falls by stages."""
    for name in options.keys() & {"polish", "iterate"}:
        raise OptionError(f"{name} is an option for models only")
    printed = [field.name for field in fields(PaperParameters) if options.get(field.name) is not None]
    schedule = options.get("schedule") or ("paper" if printed else "stages")
    if schedule not in ("stages", "paper"):
        raise OptionError(f"schedule must be one of stages, paper, not {schedule!r}", hint="exact is for models only")
    if schedule == "stages" and printed:
        raise OptionError(f"{printed[0]} is a parameter of the paper's schedule", hint="set schedule to paper")
    settings = make_settings({**options, "schedule": "paper"})
    if settings.geometry == "hessian":
        raise OptionError("the hessian geometry is for models only", hint="it needs the rows of the data")
    if settings.geometry == "entropy" and settings.method != "vr-mirror-prox":
        raise OptionError("only vr-mirror-prox has the entropic geometry", hint='pass method="vr-mirror-prox"')
    return settings, schedule == "stages"


class _Loop:
    """The schedule as printed."""

    trusts_constants = True

    def __init__(
        self, levels: list[Any], geometry: GivenGeometry, start: Floats, settings: Settings, batch: int | None
    ) -> None:
        sums = [as_sum(level, name) for level, name in zip(levels, _NAMES, strict=False)]
        self._count = sum(map(len, sums))
        batches = [min(batch or (round(len(terms) ** 0.5) if terms.is_batched else 1), len(terms)) for terms in sums]
        if settings.max_epochs is None and settings.time_limit is None:
            limit = float(np.clip(_DEFAULT_EVALUATIONS * max(batches) / self._count, *_DEFAULT_EPOCHS))
            settings = replace(settings, max_epochs=limit)
        self.monitor, self._geometry = Monitor(settings), geometry
        method, given = settings.method, settings.paper
        if method == "auto":
            method = "eg" if self._count == len(sums) else "vr-eg"
        if given.theta is None and given.inner_steps is None:
            given = replace(given, theta=min(0.5, 2 * max(batches) / self._count))

        random = np.random.default_rng(settings.seed)
        self._jitter = random.uniform(-1e-3, 1e-3, len(start))
        nearby = self._near(start)
        self._oracles = [
            CountedOracle(
                terms, sum(batches[:k]), batches[k] * (method != "eg"), settings.sampling == "uniform", start, nearby
            )
            for k, terms in enumerate(sums)
        ]
        is_known = (
            given.step is not None or self.trusts_constants and all(terms.lipschitz is not None for terms in sums)
        )
        rule = None if is_known else _WHOLE if method == "eg" else _SAMPLED
        self._scheduler = Scheduler(method, given, self._lipschitz, len(start), sum(batches), rule, random)
        self._statement = Statement(geometry, *self._oracles)
        self._state = State(geometry, start, *(oracle.at_anchor for oracle in self._oracles))
        self._beta: float | None = None  # in place of the printed ones
        self._since = 0.0  # the epochs at the last fresh start

    @property
    def stop_reason(self) -> str | None:
        return "the iterates ran away" if np.abs(self._state.x).max() > _RUNAWAY else self.monitor.stop_reason

    def round(self) -> Run:
        """A tenth more work, so that measuring costs little."""
        monitor = self.monitor
        until = monitor.epochs + max(0.1 * (monitor.epochs - self._since), 2)
        while monitor.epochs < until and not self.stop_reason:
            step = self._scheduler.next(1, self._beta)  # one at a time, since the prox map must know beta
            self._geometry.beta = float(step.betas[0]) if len(self._oracles) > 1 else 0.0
            self._statement.advance(self._state, step)
            monitor.iterations += 1
            monitor.epochs = sum(oracle.evaluations for oracle in self._oracles) / self._count
        return self.standing()

    def standing(self) -> Run:
        last, average = self._state.anchor.copy(), self._state.average
        residuals, point = min(((self._residuals(z), z) for z in (last, average)), key=lambda pair: max(pair[0]))
        converged = max(residuals) <= self.monitor.settings.tol
        if converged:
            message = "Every level's residual is within the tolerance."
        else:
            found = " and ".join(f"the {name} residual is {r:.1e}" for name, r in zip(_NAMES, residuals, strict=False))
            message = f"Stopped because {self.stop_reason}: {found}." if self.stop_reason else f"Running: {found}."
        work = self.monitor.iterations, self.monitor.epochs
        return Run(point, average, last, residuals, converged, message, *work, self._geometry.beta)

    def _lipschitz(self, betas: Floats) -> Floats:
        return self._oracles[0].lipschitz + betas * sum(oracle.lipschitz for oracle in self._oracles[1:])

    def _near(self, z: Floats) -> Floats:
        return self._geometry.euclidean(z + self._jitter * np.maximum(np.abs(z), _LEAST_REACH), 1e-20, 0.0)

    def _residuals(self, z: Floats) -> tuple[float, ...]:
        """A point that solves `lower` and also `lower + beta * upper` solves the hierarchy, by monotonicity."""
        return tuple(self._measure(z, level)[0] for level in range(len(self._oracles)))

    def _measure(self, z: Floats, level: int) -> tuple[float, float]:
        """A level's residual, and the part of it that stands for rounding."""
        beta, nearby = self._geometry.beta if level else 0.0, self._near(z)
        if level and not beta:  # no step has been taken
            return np.inf, 0.0
        value, size = np.zeros(len(z)), 0.0
        for weight, oracle in zip((1.0, beta), self._oracles[: level + 1], strict=False):
            own_value = oracle.terms(z)
            own_size = size_of(oracle.terms, z, own_value, nearby)
            value, size = value + weight * own_value, size + weight * own_size
        moved = np.abs(z - self._geometry.euclidean(z - value / size, 1 / size, beta)).max()
        rounding, unit = np.finfo(float).eps * np.abs(z).max(), size / (weight * min(1.0, own_size))
        return float((moved + rounding) * unit), float(rounding * unit)


class _Stages(_Loop):
    """Beta stays until `lower + beta * upper` is solved, and then falls tenfold.

    What the upper level decides moves at a speed in proportion to beta, so it is settled while beta is large. A stage
    begins where the line through the last two leads.
    """

    trusts_constants = False

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        z, nearby = self._state.anchor, self._near(self._state.anchor)
        lower, upper = (size_of(oracle.terms, z, oracle.at_anchor, nearby) for oracle in self._oracles)
        self._beta = lower / upper
        self._solved: Floats | None = None  # the last stage's point
        self._restarted_at = np.inf  # the residual then
        self._stage, self._is_at_rounding = 0, False

    @property
    def stop_reason(self) -> str | None:
        return "rounding hides any further progress" if self._is_at_rounding else super().stop_reason

    def round(self) -> Run:
        run, settings = super().round(), self.monitor.settings
        if run.converged or self.stop_reason:
            return run
        residual, floor, z = min(
            (self._measure(z, 1) + (z,) for z in (run.last, run.average)), key=lambda found: found[0]
        )
        lower, lower_floor = self._measure(z, 0)
        # A stage that is slow to give its last digits may stop once they are below its bias.
        is_slow = run.epochs - self._since > (settings.max_epochs or _DEFAULT_EPOCHS[1]) / 20
        is_solved = residual <= max(settings.tol, _ROUNDINGS * floor, is_slow * 1e-2 * _FALL**self._stage)
        if is_solved and lower <= max(settings.tol, _ROUNDINGS * lower_floor):
            self._is_at_rounding = residual <= _ROUNDINGS * floor
        elif is_solved:
            self._beta = self._geometry.beta = run.beta * _FALL
            self._since, self._stage, before, self._solved = run.epochs, self._stage + 1, self._solved, z
            ahead = z if before is None else self._geometry.inside(z + _FALL * (z - before))
            self._restart(min((z, ahead), key=lambda point: self._measure(point, 1)[0]), np.inf)
        elif residual <= 0.2 * self._restarted_at:
            self._restart(z, residual)
        return self.standing() if self._is_at_rounding else run

    def _restart(self, z: Floats, residual: float) -> None:
        scale, self._restarted_at = self._state.scale, residual
        self._state = State(self._geometry, z, *(oracle(z) for oracle in self._oracles))
        self._state.scale = scale
