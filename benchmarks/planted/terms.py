"""Convex functions of a vector argument, each drawn with the argument's value at the answer and a subgradient there.

Slopes are exact. An argument may be a rounded logarithm, which shifts the solution set by a rounding error and no more.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.planted.draws import Draws, Redraw
from hvimodel.arrays import Floats


@dataclass(frozen=True)
class TermPlan:
    """Between solutions of a level with this term, its argument moves by d with `fixed @ d == 0, cone @ d <= 0`."""

    text: str  # with {} for the argument
    argument: Floats
    slope: Floats
    fixed: Floats
    cone: Floats
    slope_text: str = ""  # for smooth terms that an `operator` may use
    value: float | None = None  # where it is exact, so that the term may be a constraint


def _strict(text: str, argument: Floats, slope: Floats, slope_text: str = "", value: float | None = None) -> TermPlan:
    return TermPlan(text, argument, slope, np.eye(len(slope)), np.zeros((0, len(slope))), slope_text, value)


def square(draws: Draws, count: int) -> TermPlan:
    r = draws.integers(4, count) / 2 * draws.chance(0.7)
    return _strict(draws.pick("sum_squares({})", "sum(({})^2)"), r, 2 * r, "2 * ({})", float(r @ r) or None)


def logistic(draws: Draws, count: int) -> TermPlan:
    slope = draws.among([1, 2, 3, 4, 5, 6, 7], count) / 8
    return _strict("sum(logistic({}))", np.log(slope / (1 - slope)), slope)


def exponential(draws: Draws, count: int) -> TermPlan:
    slope = draws.positive(count)
    return _strict("sum(exp({}))", np.log(slope), slope, "exp({})")


def quartic(draws: Draws, count: int) -> TermPlan:
    r = draws.among([-1.5, -1, -0.5, 0.5, 1, 1.5], count)
    return _strict("sum(({})^4)", r, 4 * r**3, "4 * ({})^3")


def barrier(draws: Draws, count: int) -> TermPlan:
    r = draws.among([0.25, 0.5, 1, 2, 4], count)
    return _strict("-sum(log({}))", r, -1 / r)


def reciprocal(draws: Draws, count: int) -> TermPlan:
    """Convex only where bounds keep its argument positive."""
    r = 2.0 ** draws.integers(3, count)
    return _strict("sum(1 / ({}))", r, -1 / r**2, value=float(sum(1 / r)))


def logarithms(draws: Draws, count: int) -> TermPlan:
    """The arguments multiply to one, so that the value is exact."""
    powers = draws.integers(2, count)
    r = 2.0 ** (powers - np.roll(powers, 1))
    return _strict("-sum(log({}))", r, -1 / r, value=0.0)


def roots(draws: Draws, count: int) -> TermPlan:
    root = 2.0 ** draws.integers(2, count)
    if draws.chance(0.5):
        return _strict("-sum(sqrt({}))", root**2, -0.5 / root, value=-float(root.sum()))
    return _strict("sum(({})^-0.5)", root**2, -0.5 / root**3, value=float(sum(1 / root)))


def disc(draws: Draws, count: int) -> TermPlan:
    r, size = pythagorean(draws, count)
    return _strict("sum_squares({})", r, 2 * r, value=size * size)


def growth(draws: Draws, count: int) -> TermPlan:
    return _strict("sum(exp({}))", np.zeros(count), np.ones(count), value=float(count))


def entropy(draws: Draws, count: int) -> TermPlan:
    slope = draws.integers(4, count) / 2
    return _strict("-sum(entr({}))", np.exp(slope - 1), slope)


def log_sum_exp(draws: Draws, count: int) -> TermPlan:
    whole = 2 ** int(np.ceil(np.log2(count)) + 2)
    shares = (1 + draws.rng.multinomial(whole - count, np.full(count, 1 / count))) / whole
    each = np.eye(count)
    return TermPlan("log_sum_exp({})", np.log(shares), shares, each[1:] - each[0], each[:0])


def huber(draws: Draws, count: int) -> TermPlan:
    r = draws.among([-3, -2, -0.5, -0.25, 0, 0.25, 0.5, 2, 3] + [-1, 1] * draws.degenerate, count)
    each = np.eye(count)
    return TermPlan("sum(huber({}, 1))", r, 2 * np.clip(r, -1, 1), each[abs(r) < 1], -(each * r)[abs(r) == 1])


def absolute(draws: Draws, count: int) -> TermPlan:
    slope = draws.among([-1, -1, -0.5, 0, 0.25, 1, 1], count)
    r = np.trunc(slope) * draws.gaps(count) * (draws.among([0, 1, 1], count) if draws.degenerate else 1)
    each, edge = np.eye(count), (abs(slope) == 1) & (r == 0)
    return TermPlan(
        "norm1({})", r, slope, each[abs(slope) < 1], -(each * slope)[edge], value=float(abs(r).sum()) or None
    )


def hinge(draws: Draws, count: int) -> TermPlan:
    term = absolute(draws, count)
    return TermPlan("sum(pos({}))", term.argument, (term.slope + 1) / 2, term.fixed, term.cone)


def largest(draws: Draws, count: int) -> TermPlan:
    shares = draws.shares(count)
    below = draws.gaps(count) * (shares == 0) * (draws.among([0, 1], count) if draws.degenerate else 1)
    signs, text = (draws.among([-1, 1], count), "norm_inf({})") if draws.chance(0.5) else (np.ones(count), "max({})")
    each = np.diag(signs)
    rises = each - each[shares.argmax()]
    return TermPlan(
        text, signs * (3 - below), signs * shares, rises[shares > 0], rises[(shares + below) == 0], value=3.0
    )


def pythagorean(draws: Draws, count: int) -> tuple[Floats, float]:
    """A vector whose length is exact, and that length."""
    p, m = draws.integers(1, count - 1), draws.count(1, 3)
    length = float(m * m + p @ p)
    unit = 2.0 ** -int(np.log2(length))
    return unit * np.append(2 * m * p, m * m - p @ p), unit * length


def length(draws: Draws, count: int) -> TermPlan:
    if draws.chance(0.3):
        slope = draws.integers(1, count) / 2 ** int(np.log2(count) / 2 + 1)
        return _strict("norm2({})", np.zeros(count), slope)
    r, size = pythagorean(draws, count)
    each, top = np.eye(count), int(abs(r).argmax())
    return TermPlan(f"{size} * norm2({{}})", r, r, r[top] * each - np.outer(r, each[top]), each[:0], value=size * size)


def three_norm(draws: Draws, count: int) -> TermPlan:
    """The cubes add up to 216, and the factor makes the slope exact."""
    r = draws.among([-1, 1], max(count, 3)) * draws.rng.permutation([3, 4, 5] + [0] * (count - 3)) / 4
    return _along_a_ray("2.25 * norm({}, 3)", r, r * abs(r), 3.375)


def geometric_mean(draws: Draws, count: int) -> TermPlan:
    r = logarithms(draws, count).argument
    return _along_a_ray(f"-{count} * geo_mean({{}})", r, -1 / r, -float(count))


def quotient(draws: Draws, count: int) -> TermPlan:
    top, bottom = draws.integers(4, max(count - 1, 1)) / 2, 2.0 ** draws.count(-2, 2)
    value = float(top @ top / bottom)
    slope = np.append(2 * top, -value) / bottom
    return _along_a_ray("quad_over_lin(({0})[:-1], ({0})[-1])", np.append(top, bottom), slope, value or None)


def _along_a_ray(text: str, r: Floats, slope: Floats, value: float | None) -> TermPlan:
    each, top = np.eye(len(r)), int(abs(r).argmax())
    return TermPlan(text, r, slope, r[top] * each - np.outer(r, each[top]), each[:0], value=value)


def several_largest(draws: Draws, count: int) -> TermPlan:
    """Entries with a share between 0 and 1 tie at the cut. The shares add up to how many entries are summed."""
    shares = np.append(0.5, draws.among([0, 0, 0.25, 0.75, 1, 1], count - 1))
    r = 1 + draws.gaps(count) * ((shares == 1) * 1.0 - (shares == 0))
    each = np.eye(count)
    if shares.sum() < 1:
        raise Redraw
    text = f"sum_largest({{}}, {shares.sum()})" if draws.chance(0.5) else f"-sum_smallest(-({{}}), {shares.sum()})"
    return TermPlan(text, r, shares, (each - each[0])[shares % 1 > 0], each[:0], value=float(shares @ r) or None)


def positive_inverse(draws: Draws, count: int) -> TermPlan:
    return replace(reciprocal(draws, count), text="sum(inv_pos({}))")


def divergence(draws: Draws, count: int) -> TermPlan:
    slope = draws.integers(4, count) / 2
    return _strict("sum(kl_div({}, 2))", 2 * np.exp(slope), slope)


Recipe = Callable[[Draws, int], TermPlan]
SMOOTH: tuple[Recipe, ...] = (square, logistic, exponential, quartic, barrier, entropy, log_sum_exp, huber)
POLES: tuple[Recipe, ...] = (reciprocal, logarithms, roots)
CURVED: tuple[Recipe, ...] = (disc, disc, length, growth)
FURTHER: tuple[Recipe, ...] = (three_norm, geometric_mean, quotient, several_largest, positive_inverse, divergence)
KINKED: tuple[Recipe, ...] = (absolute, hinge, largest, length)
