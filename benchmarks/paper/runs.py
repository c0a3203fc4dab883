"""Runs of either schedule on a model, as points against work."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import hvimodel as hvi
from hvimodel.arrays import Floats
from hvimodel.options import make_settings
from hvimodel.selection.hierarchy import Climb
from hvimodel.selection.preview import unsolved_stages
from hvimodel.selection.regularized import joint_problem
from hvimodel.solvers import paper
from hvimodel.solvers.first_order.published import Oracles, oracles
from hvimodel.solvers.first_order.system import Reduction
from hvimodel.solvers.monitor import Monitor

Curves = dict[tuple[str, ...], Floats]  # each is indexed by seed, measure and place on a grid

_MOST_EPOCHS = 1e7


class Trace(NamedTuple):
    """A whole run, or one row of it."""

    epochs: Floats
    steps: Floats
    average: Floats  # a row of the model's variables for each entry of `epochs`
    last: Floats


def load(name: str, **params: Any) -> hvi.Model:
    return hvi.load(Path(__file__).with_name(f"{name}.hvi"), **params)


def random_strategies(size: int, seed: int) -> Floats:
    return np.random.default_rng(seed).dirichlet(np.ones(size), 2).ravel()


def resampled(grid: Floats, places: Floats, values: Floats) -> Floats:
    """Each row of `values` on the grid, interpolated between logarithms; NaN where the run has no data."""
    logs = np.log(np.maximum(np.abs(values), 1e-300))
    return np.exp([np.interp(np.log(grid), np.log(places), row, left=np.nan, right=np.nan) for row in logs])


@dataclass
class Runner:
    """An epoch is the numbers read by one evaluation of both levels' operators, whichever method runs."""

    model: hvi.Model
    start: Floats

    def __post_init__(self) -> None:
        self._declaration = self.model.declaration()
        stages = unsolved_stages(self._declaration, self.start)
        self._problem, self._upper = joint_problem(stages)
        self._point = stages[-1].outcome.point
        self._reduction = Reduction(self._problem, self._point, with_barriers=False)

    def published(self, method: str, until: Callable[[Trace], object], **options: Any) -> Trace:
        """`until` sees each new row of the trace, and ends the run."""
        share = self._stored(method) / self._stored("eg")  # a method may multiply a sum of squares out
        settings = make_settings({"schedule": "paper", "method": method, "max_epochs": _MOST_EPOCHS, **options})
        monitor, size, seen = Monitor(settings), len(self.start), []

        def observe(done: float, average: Floats, last: Floats) -> None:
            seen.append(Trace(np.array(share * done), np.array(monitor.iterations), average[:size], last[:size]))
            monitor.interrupted = bool(until(seen[-1]))

        paper.solve(self._problem, self._upper, self._point, monitor, observe)
        return Trace(*map(np.array, zip(*seen, strict=True)))

    @np.errstate(all="ignore")
    def exact(self, budgets: Floats, method: str, seed: int) -> tuple[Floats, Floats]:
        """The epochs used and the point returned, for each budget up to the first that is not used up."""
        epochs, points = [], []
        for budget in budgets:
            monitor = Monitor(make_settings({"method": method, "polish": False, "max_epochs": budget, "seed": seed}))
            stages = Climb(self._declaration, 2, monitor, self.start, set()).stages
            ends = {step.level: step.epochs for step in monitor.history}
            sizes = [Reduction(stages[k].posed.problem, stages[k].outcome.point).system.stored for k in ends]
            epochs.append(np.diff([0.0, *ends.values()]) @ sizes / self._stored("eg"))
            points.append(stages[-1].unknowns[: len(self.start)])
            if not monitor.stop_reason:
                break
        return np.maximum.accumulate(epochs), np.array(points)

    def sampled_lipschitz(self) -> float:
        """Algorithm 2's Euclidean constant at beta = 1, which is made of Frobenius norms."""
        return float(self._oracles("vr-mirror-prox").lipschitz(np.ones(1))[0])

    def _oracles(self, method: str) -> Oracles:
        reduction = self._reduction
        return oracles(reduction.system, reduction.reduced(self._upper), reduction.inward(self._point), method, False)

    def _stored(self, method: str) -> int:
        both = self._oracles(method)
        return both.lower.operator.stored + both.upper.operator.stored
