"""The equilibrium of least norm in Leduc poker."""

from functools import partial
from pathlib import Path

import numpy as np

import hvimodel as hvi
from benchmarks import zero_sum
from benchmarks.case import Case, Data, Family, Setup
from benchmarks.ours import every_method
from benchmarks.projection import SIMPLEX, projection
from benchmarks.verdicts import speedups
from hvimodel.arrays import Floats
from hvimodel.formats.efg import read_efg
from hvimodel.formats.games import build_sequence_game, payoff_matrix, plan_matrix


def _poker(path: Path) -> Data:
    return {"game": read_efg(path)}


def _poker_model(data: Data) -> "hvi.Model":
    model = hvi.Model()
    build_sequence_game(model, data["game"])
    model.upper.minimize(hvi.sum_squares(model["x"]) + hvi.sum_squares(model["y"]))
    return model


def _sequence_form(data: Data) -> zero_sum.Game:
    payoff, (first, second) = payoff_matrix(data["game"], 0), data["game"].information_sets
    return zero_sum.Game(-payoff, (plan_matrix(first), plan_matrix(second)), np.zeros(sum(payoff.shape)))


def _poker_reference(data: Data) -> Floats:
    game = _sequence_form(data)
    return game.strategies(*map(projection, game.faces("HiGHS", SIMPLEX)))


def _poker_cases(setup: Setup) -> list[Case]:
    title, name = ("Leduc poker", "leduc") if setup.scale >= 1 else ("Kuhn poker", "kuhn")
    rivals = zero_sum.rivals(_sequence_form, "Clarabel 1, Clarabel 2, HiGHS 2, PDLP 2, SCS 2, OSQP 2")
    data = partial(_poker, setup.file(f"efg/openspiel_{name}_poker.efg"))
    return [Case(f"{title}, least norm", data, _poker_reference, every_method(_poker_model) + rivals)]


FAMILIES = [Family("leduc", _poker_cases, speedups(1), 10)]
