"""The compiled `solvers.first_order.statement`, which is the one to read first."""

import math

from hvimodel.kernels.jit import as_prox, as_run, as_state, entry, floats, inner, integers, vectorized
from hvimodel.kernels.layout import ROUNDING
from hvimodel.kernels.matrices import clear, copy
from hvimodel.kernels.prox import from_mirror
from hvimodel.kernels.sums import add_difference, evaluate


@vectorized
def _energies(address: int, steps: int, y: int, y_image: int, x: int, x_image: int, change: int) -> tuple[float, float]:
    run = as_run(address)
    state = as_state(run.state)
    excess, distance, descent, size = 0.0, 0.0, 0.0, 0.0
    for i in range(as_prox(run.prox).size):
        here, inverse = floats(y)[i], 1 / floats(steps)[i]
        gap, moved = here - floats(x)[i], here - floats(state.anchor)[i]
        excess += gap * (2 * floats(change)[i] - (floats(y_image)[i] - floats(x_image)[i]) * inverse)
        distance += moved * (floats(y_image)[i] - floats(state.anchor_image)[i]) * inverse
        descent += moved * floats(change)[i]
        size += abs(here) * max(abs(here), abs(floats(y_image)[i])) * inverse
    return excess, run.margin * ((1 - run.alpha) * distance + run.alpha * max(descent, 0.0)) + ROUNDING * size


@vectorized
def _add(source: int, factor: float, target: int, size: int) -> None:
    for i in range(size):
        floats(target)[i] += factor * floats(source)[i]


@inner
def _is_finite(vector: int, size: int) -> bool:
    finite = True
    for i in range(size):
        finite &= abs(floats(vector)[i]) < math.inf
    return finite


@inner
def _empty_window(address: int, size: int) -> None:
    state = as_state(address)
    if state.window_count:
        clear(state.window, size)
        clear(state.window_image, size)
        state.window_count = 0


@inner
def _retreat(address: int, size: int) -> None:
    state = as_state(address)
    copy(state.anchor, state.x, size)
    copy(state.anchor_image, state.x_image, size)
    _empty_window(address, size)
    state.scale *= 0.5


@inner
def _move_anchor(address: int, size: int, lower_value: int, upper_value: int) -> None:
    run = as_run(address)
    state = as_state(run.state)
    anchor, image = state.x, state.x_image
    if state.window_count:
        anchor, image = state.window, state.window_image
        for i in range(size):
            floats(anchor)[i] /= state.window_count
            floats(image)[i] /= state.window_count
    evaluate(run.lower, anchor, lower_value)
    if run.upper:
        evaluate(run.upper, anchor, upper_value)
    if not (_is_finite(lower_value, size) and (run.upper == 0 or _is_finite(upper_value, size))):
        _retreat(run.state, size)
        return
    copy(anchor, state.anchor, size)
    copy(image, state.anchor_image, size)
    copy(lower_value, state.lower_value, size)
    if run.upper:
        copy(upper_value, state.upper_value, size)
    _empty_window(run.state, size)


@inner
def _step(address: int, k: int) -> None:
    run = as_run(address)
    state, size = as_state(run.state), as_prox(run.prox).size
    first, width = run.scratch, 8 * size
    y, y_image, x, x_image = first, first + width, first + 2 * width, first + 3 * width
    steps, base, moved, change = first + 4 * width, first + 5 * width, first + 6 * width, first + 7 * width
    free = first + 8 * width
    rate, beta, alpha = state.scale * floats(run.rates)[k], floats(run.betas)[k], run.alpha
    uniforms = run.uniforms + 8 * k * run.width

    full_steps, lower, upper = floats(run.steps), floats(state.lower_value), floats(state.upper_value)
    here, anchor = floats(state.x_image), floats(state.anchor_image)
    for i in range(size):
        floats(steps)[i] = rate * full_steps[i]
    for i in range(size):
        floats(base)[i] = anchor[i] + alpha * (here[i] - anchor[i]) - floats(steps)[i] * (lower[i] + beta * upper[i])
    copy(state.x, y, size)
    from_mirror(run.prox, base, steps, free, y, y_image)

    copy(y, moved, size)
    _add(state.anchor, -1.0, moved, size)
    clear(change, size)
    add_difference(run.lower, y, state.anchor, moved, uniforms, 1.0, change)
    if run.upper:
        add_difference(run.upper, y, state.anchor, moved, uniforms, beta, change)
    if not _is_finite(change, size):
        _retreat(run.state, size)
        return
    for i in range(size):
        floats(base)[i] -= floats(steps)[i] * floats(change)[i]
    copy(y, x, size)
    from_mirror(run.prox, base, steps, free, x, x_image)

    if run.backtracks:
        excess, allowance = _energies(address, steps, y, y_image, x, x_image, change)
        excess, allowance = run.memory * state.excess + excess, run.memory * state.allowance + allowance
        if not excess <= allowance:
            state.scale *= 0.7 if excess < 4 * allowance else 0.25
            state.excess *= 0.5
            return
        state.excess, state.allowance = excess, allowance
        state.scale = min(run.cap, state.scale * run.growth)

    copy(x, state.x, size)
    copy(x_image, state.x_image, size)
    _add(y, rate, state.y_total, size)
    state.y_weight += rate
    if run.averaged:
        _add(x, 1.0, state.window, size)
        _add(x_image, 1.0, state.window_image, size)
        state.window_count += 1


@entry(1)
def advance(address: int) -> int:
    """Returns the number of anchors evaluated. With a negative `count`, it only evaluates the present one."""
    run = as_run(address)
    state, size = as_state(run.state), as_prox(run.prox).size
    if run.count < 0:
        evaluate(run.lower, state.anchor, state.lower_value)
    anchors = 0
    for k in range(run.count):
        before = state.y_weight
        _step(address, k)
        if integers(run.refresh)[k] and (run.alpha > 0 or state.y_weight != before):
            _move_anchor(address, size, run.scratch, run.scratch + 8 * size)
            anchors += 1
    return anchors
