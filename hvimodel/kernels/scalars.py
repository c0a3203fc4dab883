"""The smooth functions and the tape's steps, one number at a time."""

import math

from hvimodel.expr.functions import CODES, EDGE
from hvimodel.kernels.jit import inlined, inner

SQUARE, POWER, EXP, LOG = CODES["square"], CODES["power"], CODES["exp"], CODES["log"]
LOGISTIC, ENTR, HUBER = CODES["logistic"], CODES["entr"], CODES["huber"]
ABS_POWER, POS_POWER = CODES["abs_power"], CODES["pos_power"]
COPY, PRODUCT, LOG_ADD_EXP, REL_ENTR, VALUE, DERIVATIVE = range(6)


@inlined
def _inside(x: float) -> float:
    return EDGE if 0 <= x < EDGE else (x if x > 0 else math.nan)


@inlined
def _off_zero(x: float) -> float:
    return EDGE if x == 0 else x


@inlined
def _log_add_exp(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


@inner
def value(function: int, x: float, p: float) -> float:
    if function == SQUARE:
        return x * x
    if function == POWER:
        return (_off_zero(x) if p < 0 else x) ** p
    if function == EXP:
        return math.exp(x)
    if function == LOG:
        return math.log(_off_zero(x))
    if function == LOGISTIC:
        return _log_add_exp(0.0, x)
    if function == ENTR:
        return -x * math.log(_inside(x))
    if function == HUBER:
        return x * x if abs(x) <= p else 2 * p * abs(x) - p * p
    if function == ABS_POWER:
        return abs(x) ** p
    if function == POS_POWER:
        return max(x, 0.0) ** p
    return math.nan


@inner
def derivative(function: int, x: float, p: float) -> float:
    if function == SQUARE:
        return 2 * x
    if function == POWER:
        return p * (_off_zero(x) if p < 1 else x) ** (p - 1)
    if function == EXP:
        return math.exp(x)
    if function == LOG:
        return 1 / _inside(x)
    if function == LOGISTIC:
        small = math.exp(-abs(x))
        return (1.0 if x >= 0 else small) / (1 + small)
    if function == ENTR:
        return -math.log(_inside(x)) - 1
    if function == HUBER:
        return 2 * (p if x > p else (-p if x < -p else x))
    if function == ABS_POWER:
        return p * (1.0 if x > 0 else (-1.0 if x < 0 else 0.0)) * abs(x) ** (p - 1)
    if function == POS_POWER:
        return (1.0 if x >= 0 else 0.0) * p * max(x, 0.0) ** (p - 1)
    return math.nan


@inner
def tape_step(op: int, function: int, p: float, a: float, b: float) -> float:
    if op == COPY:
        return a
    if op == PRODUCT:
        return a * b
    if op == LOG_ADD_EXP:
        return _log_add_exp(a, b)
    if op == REL_ENTR:
        return a * (math.log(_off_zero(a)) - math.log(_off_zero(b)))
    if op == VALUE:
        return value(function, a, p)
    if op == DERIVATIVE:
        return derivative(function, a, p)
    return math.nan
