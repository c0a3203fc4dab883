"""One entry per smooth elementwise function: its value, derivatives, curvature and domain.

Each callable takes the argument `x` and the function's parameter `p`, as arrays that broadcast.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

Formula = Callable[[Any, Any], Any]

# Arguments at the edge of a domain are moved this far inside, so that derivatives stay finite there.
EDGE = 1e-60


@dataclass(frozen=True)
class SmoothFunction:
    name: str
    value: Formula
    derivative: Formula
    second_derivative: Formula
    curvature: Callable[[Any], tuple[Any, Any]]  # left and right of zero: 1 convex, -1 concave
    needs_nonnegative: Callable[[Any], Any] = lambda p: False
    has_pole: Callable[[Any], Any] = lambda p: False  # at zero
    turning_point: float = 0.0  # the one place where the slope may change sign
    curved_between: Callable[[Any], tuple[Any, Any]] = lambda p: (-np.inf, np.inf)  # it is affine on either side
    # An antiderivative, as (name, parameter, a, b) for a * SMOOTH[name](x, parameter) + b * x; a is NaN for none.
    integral: Callable[[Any], tuple[str, Any, Any, float]] = lambda p: ("square", p, np.nan, 0.0)
    is_power: bool = False  # of degree p, so that at zero it is flat or infinitely curved
    is_internal: bool = False  # only the compiler makes it; no node names it

    def is_straight(self, x: Any, p: Any) -> Any:
        """Whether `x` is strictly within an affine piece."""
        low, high = self.curved_between(p)
        return (x < low) | (x > high)

    def is_strictly_curved(self, p: Any) -> Any:
        """Whether it has no affine piece."""
        low, high = self.curved_between(p)
        return np.isinf(low) & np.isinf(high)

    def straight_beyond(self, p: Any) -> Any:
        """The size of argument beyond which it may be affine."""
        low, high = self.curved_between(p)
        return np.minimum(-low, high)


def _inside(x: Any) -> Any:
    """`x`, kept off zero; NaN outside the domain."""
    return np.where(x < 0, np.nan, np.maximum(x, EDGE))


def _power(x: Any, p: Any) -> Any:
    return np.where((x == 0) & (p < 0), EDGE, x) ** p


def _sigmoid(x: Any) -> Any:
    small = np.exp(-np.abs(x))
    return np.where(x >= 0, 1.0, small) / (1 + small)


def _bell(x: Any) -> Any:
    small = np.exp(-np.abs(x))
    return small / (1 + small) ** 2


def _power_curvature(p: Any) -> tuple[Any, Any]:
    right = np.sign(p * (p - 1))
    return np.where(p % 2 == 1, -right, right), right


FUNCTIONS = (
    SmoothFunction(
        "square",
        lambda x, p: x * x,
        lambda x, p: 2 * x,
        lambda x, p: 2 + 0 * x,
        lambda p: (1, 1),
        integral=lambda p: ("power", 3.0, 1 / 3, 0.0),
    ),
    SmoothFunction(
        "power",
        lambda x, p: np.asarray(x, dtype=float) ** p,
        lambda x, p: p * _power(x, p - 1),
        lambda x, p: p * (p - 1) * _power(x, p - 2),
        _power_curvature,
        needs_nonnegative=lambda p: p % 1 != 0,
        has_pole=lambda p: p < 0,
        integral=lambda p: ("power", p + 1, 1 / (p + 1), 0.0),
        is_power=True,
    ),
    SmoothFunction(
        "exp",
        lambda x, p: np.exp(x),
        lambda x, p: np.exp(x),
        lambda x, p: np.exp(x),
        lambda p: (1, 1),
        integral=lambda p: ("exp", p, 1.0, 0.0),
    ),
    SmoothFunction(
        "log",
        lambda x, p: np.log(x),
        lambda x, p: 1 / _inside(x),
        lambda x, p: -1 / _inside(x) ** 2,
        lambda p: (-1, -1),
        needs_nonnegative=lambda p: True,
        has_pole=lambda p: True,
        integral=lambda p: ("entr", p, -1.0, -1.0),
    ),
    SmoothFunction(
        "logistic", lambda x, p: np.logaddexp(0, x), lambda x, p: _sigmoid(x), lambda x, p: _bell(x), lambda p: (1, 1)
    ),
    SmoothFunction(
        "entr",
        lambda x, p: -x * np.log(_inside(x)),
        lambda x, p: -np.log(_inside(x)) - 1,
        lambda x, p: -1 / _inside(x),
        lambda p: (-1, -1),
        needs_nonnegative=lambda p: True,
        turning_point=float(np.exp(-1)),
    ),
    SmoothFunction(
        "huber",
        lambda x, p: np.where(np.abs(x) <= p, x * x, 2 * p * np.abs(x) - p * p),
        lambda x, p: 2 * np.clip(x, -p, p),
        lambda x, p: 2.0 * (np.abs(x) <= p),
        lambda p: (1, 1),
        curved_between=lambda p: (-p, p),
    ),
    SmoothFunction(
        "abs_power",  # |x|^p, for p > 1
        lambda x, p: np.abs(x) ** p,
        lambda x, p: p * np.sign(x) * np.abs(x) ** (p - 1),
        lambda x, p: p * (p - 1) * _power(np.abs(x), p - 2),
        lambda p: (1, 1),
        is_power=True,
        is_internal=True,
    ),
    SmoothFunction(
        "pos_power",  # max(x, 0)^p, for p > 1
        lambda x, p: np.maximum(x, 0.0) ** p,
        lambda x, p: p * np.maximum(x, 0.0) ** (p - 1),
        lambda x, p: (x >= 0) * p * (p - 1) * _power(np.maximum(x, 0.0), p - 2),
        lambda p: (1, 1),
        curved_between=lambda p: (0.0, np.inf),
        integral=lambda p: ("pos_power", p + 1, 1 / (p + 1), 0.0),
        is_power=True,
        is_internal=True,
    ),
)

SMOOTH = {entry.name: entry for entry in FUNCTIONS}
CODES = {name: code for code, name in enumerate(SMOOTH)}  # how tapes and kernels name a function
