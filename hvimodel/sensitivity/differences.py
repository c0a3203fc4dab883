"""One-sided derivatives from certified solves at ever smaller steps. It suits any model, at kinks and ties too."""

from typing import NamedTuple

import numpy as np

from hvimodel import selection
from hvimodel.arrays import Floats, Mask
from hvimodel.errors import HviError
from hvimodel.sensitivity.study import Study
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.settings import Settings

_FIRST_STEP = 1e-3  # of the parameter's entry, or of 1 if that is larger
_LAST_STEP = 1e-7  # of the entry: a smaller change in a cost may not break a tie
_NOTHING = 1e-10  # an entry below this has no scale of its own
_RESOLVED, _FAIRLY = 2e-12, 1e-2  # a step of this share of the entry gives a quotient about so exact
_RATIO = 10.0
_SETTLED = 1e-6  # two estimates that agree so closely end the search
_ROUGH = 1e-4  # what will do, where solves are too inexact for that


class Slope(NamedTuple):
    value: Floats  # NaN where the quotients have no limit
    error: Floats
    obstacle: str | None  # why the nearest step gave no solution


def one_sided(study: Study, entry: int, sign: float, is_wanted: Mask) -> Slope:
    """The limit of difference quotients as one entry of the parameter rises (`sign` 1) or falls (-1)."""
    size, scale = max(abs(study.parameter[entry]), study.least_scales[entry]), study.scales[entry]
    step, last = _FIRST_STEP * scale, max(_LAST_STEP * (size if size > _NOTHING else 1.0), 1e-12)
    value, error = np.full(len(is_wanted), np.nan), np.full(len(is_wanted), np.inf)
    earlier, is_open, obstacle = np.full((2, len(is_wanted)), np.nan), is_wanted.copy(), None
    while step > last / 2 and is_open.any():
        quotient, obstacle = _quotient(study, entry, sign * step)
        if obstacle and not np.isfinite(earlier).any() and (nearest := _quotient(study, entry, sign * last)[1]):
            return Slope(value, error, nearest)
        estimates = np.array([quotient, quotient + (quotient - earlier[0]) / (_RATIO - 1)])  # Richardson's
        gap = np.fmin(*np.abs(estimates - earlier))
        is_settled = gap <= _SETTLED * np.abs(quotient) + study.noise / step
        is_rough = gap <= _ROUGH * np.abs(quotient) + study.noise / (_SETTLED * scale) * 10
        is_better = is_open & np.isfinite(gap) & (is_settled | (is_rough & (gap < error)))
        value[is_better], error[is_better] = estimates[1, is_better], (gap + study.noise / step)[is_better]
        is_open &= ~(is_better & is_settled)
        earlier, step = estimates, step / _RATIO
    # A far origin makes all those steps long. The shortest that rounding allows must not tell another story.
    if (step := max(_FIRST_STEP, _RESOLVED * size)) < last and not study.least_scales[entry]:
        quotient = _quotient(study, entry, sign * step)[0]
        value[np.abs(quotient - value) > _FAIRLY * np.abs(value) + error + study.noise / step] = np.nan
        if np.isnan(value[is_wanted]).any():
            obstacle = obstacle or "bends too sharply for so large a parameter, unless the selection jumps,"
    return Slope(value, error, obstacle)


def _quotient(study: Study, entry: int, step: float) -> tuple[Floats, str | None]:
    change, nothing = np.zeros(len(study.parameter)), np.full(len(study.values), np.nan)
    change[entry] = step = (study.parameter[entry] + step) - study.parameter[entry]
    try:
        variant = study.moved(change)
        answer = selection.solve(variant.declaration, Monitor(Settings()), study.answer.point, study.answer.traces)
    except HviError as error:
        return nothing, f"is refused ({error.cause})"
    if answer.status not in ("optimal", study.answer.status):
        return nothing, f"is {answer.status}"
    return (variant.values(answer.point, answer.duals) - study.values) / step, None
