"""Two-player games as a lower level, and their solutions as behaviour."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from hvimodel.arrays import Floats, Matrix, Sparse
from hvimodel.formats.efg import InformationSet, SequenceGame
from hvimodel.formats.imported import Behaviour, Imported, numbered_repeats
from hvimodel.formats.nfg import StrategicGame
from hvimodel.model import vocabulary
from hvimodel.model.builder import ModelBuilder
from hvimodel.model.vocabulary import Expression

NAMES = ("x", "y")
EMPTY_SEQUENCE = "start"
UNREACHED = 1e-9  # a sequence's weight below this is a solver's rounding


def build_strategic_game(builder: ModelBuilder, game: StrategicGame) -> Imported:
    x, y = (
        builder.var(name, [labels], domain=vocabulary.simplex())
        for name, labels in zip(NAMES, game.strategies, strict=True)
    )
    matrices = game.payoffs[:1] if is_constant_sum(game.payoffs) else game.payoffs
    names = _declare_play(builder, game.players, x, y, list(matrices))
    return Imported(names, partial(_mixed_strategies, game.players, game.strategies))


def build_sequence_game(builder: ModelBuilder, game: SequenceGame) -> Imported:
    plans = []
    for name, sets in zip(NAMES, game.information_sets, strict=True):
        labels = [EMPTY_SEQUENCE, *(f"{each.name}: {action}" for each in sets for action in each.actions)]
        plan = builder.var(name, [numbered_repeats(labels)], lower=0)
        builder.lower.subject_to(plan_matrix(sets) @ plan == np.eye(1, len(sets) + 1)[0], name=f"{name}_plan")
        plans.append(plan)
    x, y = plans
    owners = (0,) if is_constant_sum(game.payoffs[:, game.chance > 0]) else (0, 1)
    names = _declare_play(builder, game.players, x, y, [payoff_matrix(game, player) for player in owners])
    return Imported(names, partial(_behaviour, game.players, game.information_sets))


def is_constant_sum(payoffs: Floats) -> bool:
    """Whether the two players' payoffs have one sum, to within the rounding of each pair on its own."""
    sums, rounding = payoffs.sum(axis=0), 4 * np.finfo(float).eps * np.abs(payoffs).sum(axis=0)
    return bool(np.max(sums - rounding) <= np.min(sums + rounding))


def plan_matrix(sets: Sequence[InformationSet]) -> Sparse:
    """Row 0 picks the empty sequence. Each other row is a set's actions minus the sequence that leads to it."""
    from scipy import sparse

    rows = np.repeat(np.arange(len(sets) + 1), [1, *(len(each.actions) for each in sets)])
    columns = np.r_[np.arange(len(rows)), [each.parent for each in sets]].astype(np.int64)
    signs = np.repeat([1.0, -1.0], [len(rows), len(sets)])
    return sparse.csr_array((signs, (np.r_[rows, np.arange(1, len(sets) + 1)], columns)))


def payoff_matrix(game: SequenceGame, player: int) -> Sparse:
    from scipy import sparse

    shape = tuple(1 + sum(len(each.actions) for each in sets) for sets in game.information_sets)
    matrix = sparse.csr_array((game.chance * game.payoffs[player], tuple(game.sequences)), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def _declare_play(
    builder: ModelBuilder, players: Sequence[str], x: Expression, y: Expression, matrices: list[Matrix]
) -> dict[str, Expression]:
    """One matrix makes a saddle; one for each player, a Nash game."""
    payoffs = [x @ (matrix @ y) for matrix in matrices]
    value = builder.let("value", payoffs[0])
    if len(payoffs) == 1:
        builder.lower.saddle(value, min=y, max=x)
    else:
        for player, strategy, payoff in zip(players, (x, y), payoffs, strict=True):
            builder.lower.player(player, controls=strategy).maximize(payoff)
    return {"x": x, "y": y, "value": value}


def _mixed_strategies(
    players: Sequence[str], strategies: Sequence[Sequence[str]], values: Mapping[str, Floats]
) -> list[Behaviour]:
    return [
        Behaviour(player, "", label, float(probability))
        for player, name, labels in zip(players, NAMES, strategies, strict=True)
        for label, probability in zip(labels, values[name], strict=True)
    ]


def _behaviour(
    players: Sequence[str], information_sets: Sequence[Sequence[InformationSet]], values: Mapping[str, Floats]
) -> list[Behaviour]:
    rows = []
    for player, name, sets in zip(players, NAMES, information_sets, strict=True):
        plan = np.maximum(values[name], 0.0)
        for each in sets:
            weights = plan[each.first : each.first + len(each.actions)]
            total = weights.sum()
            rows += [
                Behaviour(player, each.name, action, float(weight / total) if total > UNREACHED else None)
                for action, weight in zip(each.actions, weights, strict=True)
            ]
    return rows
