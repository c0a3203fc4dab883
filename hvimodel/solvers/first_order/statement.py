"""The paper's two algorithms and the extragradient method, as one loop in plain NumPy.

It takes any operators with the `Oracle` interface, and it is what the kernels are tested against.

| method         | `alpha`   | `refresh`               | `averaged` |
|----------------|-----------|-------------------------|------------|
| eg             | 0         | always                  | no         |
| vr-eg          | 1 - theta | with probability theta  | no         |
| vr-mirror-prox | 1 - theta | every 1 / theta steps   | yes        |
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hvimodel.arrays import Floats, Mask
from hvimodel.kernels.layout import ROUNDING


class Geometry(Protocol):
    def mirror(self, z: Floats) -> Floats:
        """The gradient of the function that generates the distance."""

    def from_mirror(self, target: Floats, steps: Floats, near: Floats) -> tuple[Floats, Floats]:
        """The Bregman prox of a mirror image: the point, and its own image. `near` is a point of the set."""


class Oracle(Protocol):
    def __call__(self, z: Floats) -> Floats:
        """F(z)."""

    def difference(self, y: Floats, w: Floats, uniforms: Floats) -> Floats:
        """An unbiased estimate of F(y) - F(w), given independent uniform numbers in [0, 1)."""


@dataclass(frozen=True)
class Backtracking:
    """A step is refused, and the next one shortened, when it breaks the inequality that convergence rests on."""

    cap: float  # on `State.scale`
    growth: float  # of `State.scale`, per accepted step
    memory: float  # the weight of earlier steps; sampled steps need only keep the inequality on average
    margin: float


@dataclass(frozen=True, eq=False)
class Schedule:
    """What to do in each of some steps. The operator of step k is `lower + betas[k] * upper`."""

    steps: Floats  # per coordinate; step k uses `rates[k] * State.scale * steps`
    rates: Floats
    betas: Floats
    refresh: Mask  # whether the anchor moves after the step
    uniforms: Floats  # a row per step
    alpha: float
    averaged: bool = False  # the new anchor is the mean of the iterates since the last, not the latest
    backtracking: Backtracking | None = None


class State:
    """The iterate and the anchor with their mirror images, the operators at the anchor, and running sums."""

    VECTORS = (
        "x",
        "x_image",
        "anchor",
        "anchor_image",
        "lower_value",
        "upper_value",
        "window",
        "window_image",
        "y_total",
    )
    NUMBERS = ("window_count", "y_weight", "scale", "excess", "allowance")

    def __init__(self, prox: Geometry, start: Floats, lower_value: Floats, upper_value: Floats | None = None) -> None:
        self.vectors = np.zeros((9, len(start)))
        self.x, self.x_image, self.anchor, self.anchor_image, self.lower_value, self.upper_value = self.vectors[:6]
        self.window, self.window_image, self.y_total = self.vectors[6:]
        self.x[:] = self.anchor[:] = start
        self.x_image[:] = self.anchor_image[:] = prox.mirror(start)
        self.lower_value[:] = lower_value
        self.upper_value[:] = 0.0 if upper_value is None else upper_value
        self.window_count = 0
        self.y_weight = self.excess = self.allowance = 0.0
        self.scale = 1.0

    @property
    def average(self) -> Floats:
        """Of the leading points y, weighted by their steps."""
        return self.y_total / self.y_weight if self.y_weight else self.anchor.copy()


@dataclass(frozen=True, eq=False)
class Statement:
    prox: Geometry
    lower: Oracle
    upper: Oracle | None = None

    def evaluate(self, z: Floats) -> Floats:
        return self.lower(z)

    def advance(self, state: State, schedule: Schedule) -> int:
        """Take the schedule's steps. Returns the number of anchors evaluated."""
        anchors = 0
        for k, refresh in enumerate(schedule.refresh):
            before = state.y_weight
            self._step(state, schedule, k)
            if refresh and (schedule.alpha > 0 or state.y_weight != before):
                self.move_anchor(state)
                anchors += 1
        return anchors

    def _step(self, state: State, schedule: Schedule, k: int) -> None:
        rate, beta, alpha = state.scale * schedule.rates[k], schedule.betas[k], schedule.alpha
        steps = rate * schedule.steps
        base = state.anchor_image + alpha * (state.x_image - state.anchor_image)
        base -= steps * (state.lower_value + beta * state.upper_value)
        y, y_image = self.prox.from_mirror(base, steps, state.x)

        change = self.lower.difference(y, state.anchor, schedule.uniforms[k])
        if self.upper is not None:
            change = change + beta * self.upper.difference(y, state.anchor, schedule.uniforms[k])
        if not np.isfinite(change).all():
            _retreat(state)
            return
        x, x_image = self.prox.from_mirror(base - steps * change, steps, y)

        if rule := schedule.backtracking:
            moved = y - state.anchor
            excess = (y - x) @ (2 * change - (y_image - x_image) / steps)
            # The second term is what a gradient's cocoercivity adds to the paper's bound.
            allowance = (1 - alpha) * (moved @ ((y_image - state.anchor_image) / steps)) + alpha * max(
                moved @ change, 0
            )
            allowance = rule.margin * allowance + ROUNDING * np.abs(y) @ (
                np.maximum(np.abs(y), np.abs(y_image)) / steps
            )
            excess, allowance = rule.memory * state.excess + excess, rule.memory * state.allowance + allowance
            if not excess <= allowance:
                state.scale *= 0.7 if excess < 4 * allowance else 0.25
                state.excess *= 0.5
                return
            state.excess, state.allowance = excess, allowance
            state.scale = min(rule.cap, state.scale * rule.growth)

        state.x[:], state.x_image[:] = x, x_image
        state.y_total += rate * y
        state.y_weight += rate
        if schedule.averaged:
            state.window += x
            state.window_image += x_image
            state.window_count += 1

    def move_anchor(self, state: State) -> None:
        anchor, image = state.x, state.x_image
        if state.window_count:
            anchor, image = state.window / state.window_count, state.window_image / state.window_count
        lower_value, upper_value = self.lower(anchor), 0.0 if self.upper is None else self.upper(anchor)
        if not (np.isfinite(lower_value).all() and np.isfinite(upper_value).all()):
            _retreat(state)
            return
        state.anchor[:], state.anchor_image[:] = anchor, image
        state.lower_value[:], state.upper_value[:] = lower_value, upper_value
        _empty_window(state)


def _retreat(state: State) -> None:
    """Go back to the anchor, from outside the operator's domain."""
    state.x[:], state.x_image[:] = state.anchor, state.anchor_image
    _empty_window(state)
    state.scale *= 0.5


def _empty_window(state: State) -> None:
    state.window[:] = state.window_image[:] = 0.0
    state.window_count = 0
