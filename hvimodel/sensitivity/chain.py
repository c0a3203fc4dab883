"""Derivatives by the implicit function theorem: with its active sets fixed, the chain of levels is a smooth system.

Each level's solution moves on its face, and carries the next level's set along. A column stands only if the last
level's motion keeps every level's KKT conditions in both directions. The others are left to `differences`.
"""

from contextlib import suppress
from itertools import pairwise

import numpy as np

from hvimodel.arrays import Floats, Ints, Mask
from hvimodel.errors import HviError
from hvimodel.expr.nodes import Dual, Variable
from hvimodel.problem.region import Rows, Sense
from hvimodel.selection.multipliers import NamedMultipliers
from hvimodel.selection.stage import Stage
from hvimodel.sensitivity.data_slopes import STEP, data_slopes
from hvimodel.sensitivity.linearization import Linearization, Push
from hvimodel.sensitivity.study import Study, Variant

_MOST_NUMBERS = 2_000_000  # in one motion, which limits the columns that are taken together


def smooth_slopes(study: Study, entries: Ints, is_wanted: Mask) -> Floats:
    """A column for each of the parameter's `entries`, all NaN where it was not established."""
    slopes = np.full((len(study.values), len(entries)), np.nan)
    if not _is_plain(study.stages):
        return slopes
    chain = _Chain(study, is_wanted)
    width = max(1, _MOST_NUMBERS // max(len(level.point) for level in chain.levels))
    for start in range(0, len(entries) if chain.is_sound else 0, width):
        slopes[:, start : start + width] = chain.slopes(entries[start : start + width])
    return slopes


def _is_plain(stages: list[Stage]) -> bool:
    """Whether each level is one factorized stage without cones, and each solution set is a polyhedron."""
    for stage in stages:
        problem, is_factorized = stage.posed.problem, stage.evidence.face is not None
        if (
            len(problem.cones)
            or stage.level.leximax
            or stage.among.region.curved
            or (problem.size and not is_factorized)
        ):
            return False
    for stage, after in pairwise(stages):
        operator = stage.posed.problem.operator
        if stage.level.allowance or ((operator.tapes or operator.sums) and after.among.region.is_free.any()):
            return False
    return True


class _Chain:
    def __init__(self, study: Study, is_wanted: Mask) -> None:
        self.study, self.is_wanted, stages = study, is_wanted, study.stages
        choices = [*(bool(stage.among.region.is_free.any()) for stage in stages[1:]), False]
        self.levels = [Linearization(stage, stages[-1], choice) for stage, choice in zip(stages, choices, strict=True)]
        self._origins = [_origins(a.posed.region.rows, b.among.region.rows) for a, b in pairwise(stages)]
        self._named = [NamedMultipliers(stage.compiled, stage.posed.sources) for stage in stages]
        self.is_sound = all(np.isfinite(level.data).all() and level.face.resolve() for level in self.levels)
        for level, origins in zip(self.levels[1:], self._origins, strict=True):
            is_tight = ~level.is_pressed[level.size : level.size + len(origins)]
            is_inequality = level.stage.among.region.rows.sense == Sense.NONNEGATIVE
            self.is_sound &= not np.any(is_tight & is_inequality & (origins < 0))

    def slopes(self, entries: Ints) -> Floats:
        study = self.study
        # Grouping the entries is a guess at the data's pattern, which the trial step tests.
        for is_grouped in (True, False) if len(entries) > 3 else (False,):
            data = data_slopes(study, entries, self._data, is_grouped)
            if data is None:
                continue
            is_valid = np.isfinite(data).all(axis=0)
            *own, direct = np.split(np.where(is_valid, data, 0.0), np.cumsum([len(each.data) for each in self.levels]))
            pushes, motions, holds = self._motions(own)
            is_valid &= holds
            sizes = np.maximum(np.abs(self.levels[-1].point[: self.levels[-1].size]), 1.0)[:, None]
            speeds = np.abs(motions[-1][: len(sizes)] / sizes).max(axis=0)
            steps = STEP / np.maximum(1 / study.scales[entries], np.nan_to_num(speeds))
            if not is_valid.any() or self._is_confirmed(entries, steps * is_valid, pushes, motions, direct):
                slopes = np.full(direct.shape, np.nan)
                for k in np.flatnonzero(is_valid):
                    slopes[:, k] = direct[:, k] + self._along([motion[:, k] for motion in motions], steps[k])
                return slopes
        return np.full((len(study.values), len(entries)), np.nan)

    def _data(self, variant: Variant) -> Floats:
        values = variant.values(self.study.answer.point, self.study.answer.duals)
        parts = [level.data_of(variant.declaration) for level in self.levels]
        return np.concatenate([*parts, np.where(self.is_wanted, values, 0.0)])

    def _motions(self, data: list[Floats]) -> tuple[list[Push], list[Floats], Mask]:
        pushes: list[Push] = []
        motions: list[Floats] = []
        holds = np.ones(data[0].shape[1], dtype=bool)
        for k, level in enumerate(self.levels):
            push, is_turning = level.push_of(data[k])
            if k:
                _inherit(level, push, self.levels[k - 1], pushes[-1], motions[-1], self._origins[k - 1])
            pushes.append(push)
            motions.append(level.motion(push))
            holds &= ~is_turning
        for motion, after in zip(motions, self.levels[1:], strict=False):
            shared = after.stage.among.region.size  # the unknowns, and the multipliers if they were kept
            motion[:shared] = motions[-1][:shared]
        for level, push, motion in zip(self.levels, pushes, motions, strict=True):
            holds &= level.holds(push, motion)
        return pushes, [np.where(holds, motion, 0.0) for motion in motions], holds

    def _is_confirmed(
        self, entries: Ints, steps: Floats, pushes: list[Push], motions: list[Floats], direct: Floats
    ) -> bool:
        """Takes one step in all the entries at once, each way."""
        study, draws = self.study, np.random.default_rng(1)
        mix = steps * draws.uniform(0.5, 1.0, len(steps)) * draws.choice([-1, 1], len(steps)) / np.sqrt(len(steps))
        with suppress(HviError):
            for signed in (mix, -mix):
                variant = study.moved(np.bincount(entries, signed, len(study.parameter)))
                miss = variant.values(study.answer.point, study.answer.duals) - study.values - direct @ signed
                if not np.all((np.abs(miss) <= 1e-4 * np.abs(direct) @ np.abs(signed) + study.noise)[self.is_wanted]):
                    return False
                for level, push, motion in zip(self.levels, pushes, motions, strict=True):
                    if not level.predicts(
                        variant.declaration, Push(*(part @ signed for part in push)), motion @ signed
                    ):
                        return False
            return True
        return False

    def _along(self, motions: list[Floats], step: float) -> Floats:
        """The quantities' slopes as the solution moves; NaN if one of them has a kink here."""
        study, moves = self.study, motions[-1][: len(self.study.answer.point)]
        duals: dict[str, Floats] = {}
        for level, named, motion in zip(self.levels, self._named, motions, strict=True):
            duals |= named.values(motion[level.size :])
        if all(isinstance(node, Variable | Dual) for node in study.base.nodes):
            return study.base.values(moves, duals)

        def quotient(length: float) -> Floats:
            moved = {name: value + length * duals[name] for name, value in study.answer.duals.items()}
            return (study.base.values(study.answer.point + length * moves, moved) - study.values) / length

        right, left, far_right, far_left = map(quotient, (step, -step, 2 * step, -2 * step))
        kink = np.abs(2 * (right - left) - (far_right - far_left))  # curvature cancels in this
        is_smooth = kink <= 1e-6 * np.abs(right) + 1e-2 * np.abs(right - left) + study.noise / step
        slope = (4 * (right + left) - (far_right + far_left)) / 6
        return slope if is_smooth[self.is_wanted].all() else np.full(len(slope), np.nan)


def _inherit(
    level: Linearization, push: Push, before: Linearization, pushed: Push, motion: Floats, origins: Ints
) -> None:
    """Adds the motion of the set that `level` chooses from.

    Its fixed values and equalities go with the earlier solution. Its bounds and inequalities go with their data.
    """
    among, motion = level.stage.among.region, motion[: level.stage.among.region.size]
    for own, bound, inherited, earlier in (
        (push.lower, level.problem.lower, among.lower, pushed.lower),
        (push.upper, level.problem.upper, among.upper, pushed.upper),
    ):
        moves = np.where(among.is_free[:, None], earlier[: among.size], motion)
        own[: among.size] += moves * (bound[: among.size] == inherited)[:, None]
    limits = pushed.force[before.size + origins] * (origins >= 0)[:, None]
    is_equality = (among.rows.sense == Sense.ZERO)[:, None]
    push.force[level.size : level.size + len(origins)] += np.where(is_equality, among.rows.matrix @ motion, limits)


def _origins(earlier: Rows, rows: Rows) -> Ints:
    """For each row, the earlier row that it repeats, or -1."""
    probe = np.random.default_rng(0).standard_normal(rows.matrix.shape[1])
    keys, earlier_keys = (
        zip((each.matrix @ probe[: each.matrix.shape[1]]).tolist(), each.bound.tolist(), strict=True)
        for each in (rows, earlier)
    )
    known = {key: index for index, key in enumerate(earlier_keys)}
    return np.array([known.get(key, -1) for key in keys], dtype=np.int64)
