"""The equilibrium of a matrix game that is nearest a random pair of strategies."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

import hvimodel as hvi
from benchmarks import exact, zero_sum
from benchmarks.case import Case, Data, Family, Setup
from benchmarks.ours import every_method
from benchmarks.verdicts import speedups
from hvimodel.arrays import Floats


def _game(payoff: Floats, **structure: object) -> Data:
    targets = np.random.default_rng(1).dirichlet(np.ones(len(payoff)), 2)
    return {"payoff": payoff, "targets": targets, **structure}


def policeman(size: int) -> Data:
    wealth, houses = np.abs(np.random.default_rng(0).standard_normal(size)), np.arange(size)
    return _game(wealth * (1 - np.exp(-0.8 * np.abs(houses[:, None] - houses))))


def low_rank(size: int, rank: int) -> Data:
    factors = np.random.default_rng(0).standard_normal((2, rank, size)) / rank**0.25
    return _game(factors[0].T @ factors[1], factors=factors)


def gaussian(size: int) -> Data:
    return _game(np.random.default_rng(0).standard_normal((size, size)))


def repeated(size: int) -> Data:
    """Three rows and columns in ten are copies of others."""
    generator, distinct = np.random.default_rng(0), size * 7 // 10
    sources = [
        generator.permutation(np.r_[:distinct, generator.integers(distinct, size=size - distinct)]) for _ in "xy"
    ]
    return _game(generator.standard_normal((distinct, distinct))[np.ix_(*sources)], sources=np.array(sources))


def _unique_reference(data: Data) -> Floats:
    return np.concatenate(exact.only_equilibrium(data["payoff"]))


def low_rank_reference(data: Data) -> Floats:
    """Each player can make the payoff vanish with full support, so the optimal strategies are just those that do."""
    parts = []
    for factor, target in zip(data["factors"], data["targets"], strict=True):
        matrix, right = np.vstack([np.ones(len(target)), factor]), np.eye(1, len(factor) + 1)[0]
        floor = np.full(len(target), 1e-3 / len(target))
        exact.nearest_nonnegative(matrix, right - matrix @ floor, target)  # raises unless full support is possible
        parts.append(exact.nearest_nonnegative(matrix, right, target))
    return np.concatenate(parts)


def _repeated_reference(data: Data) -> Floats:
    """The game without copies has one equilibrium, and copies share its weights freely."""
    firsts = [np.unique(source, return_index=True)[1] for source in data["sources"]]
    point = np.zeros_like(data["targets"])
    for player, totals in enumerate(exact.only_equilibrium(data["payoff"][np.ix_(*firsts)])):
        for original in np.flatnonzero(totals):
            copies = data["sources"][player] == original
            target = data["targets"][player, copies]
            shift = np.max((np.cumsum(np.sort(target)[::-1]) - totals[original]) / np.arange(1, len(target) + 1))
            point[player, copies] = np.maximum(target - shift, 0.0)
    return point.ravel()


def model(data: Data) -> "hvi.Model":
    game = hvi.Model()
    x, y = (game.var(name, len(data["payoff"]), domain=hvi.simplex()) for name in "xy")
    game.lower.saddle(x @ data["payoff"] @ y, min=x, max=y)
    game.upper.minimize(hvi.sum_squares(x - data["targets"][0]) + hvi.sum_squares(y - data["targets"][1]))
    return game


def _strategic_form(data: Data) -> zero_sum.Game:
    total = sparse.csr_array(np.ones((1, len(data["payoff"]))))
    return zero_sum.Game(sparse.csr_array(data["payoff"]), (total, total), data["targets"].ravel())


def _cases(
    title: str, data: Callable[[int], Data], reference: Callable[[Data], Floats], order: str, setup: Setup
) -> list[Case]:
    size, contenders = setup.size(1000, least=20), every_method(model) + zero_sum.rivals(_strategic_form, order)
    return [Case(f"{title}, {size}×{size}", partial(data, size), reference, contenders)]


def _low_rank_cases(title: str, order: str, setup: Setup) -> list[Case]:
    rank = setup.size(50, least=1)
    return _cases(title.format(rank=rank), partial(low_rank, rank=rank), low_rank_reference, order, setup)


_SPARSE = "HiGHS 2, Clarabel 2, PDLP 2, SCS 2, OSQP 2"
_FLAT = "PDLP 1, Clarabel 1, SCS 1, OSQP 1, HiGHS 2"
_FULL = "Clarabel 2, HiGHS 2, PDLP 2, SCS 2, OSQP 2"
FAMILIES = [
    Family(
        "policeman", partial(_cases, "Policeman and burglar", policeman, _unique_reference, _SPARSE), speedups(100), 30
    ),
    Family("low-rank", partial(_low_rank_cases, "Game of rank {rank}", _FLAT), speedups(8), 30),
    Family(
        "low-rank-clarabel",
        partial(_low_rank_cases, "Game of rank {rank}", "Clarabel 1"),
        speedups(30),
        40,
    ),
    Family("gaussian", partial(_cases, "Gaussian game", gaussian, _unique_reference, _FULL), speedups(5), 50),
    Family(
        "repeated", partial(_cases, "Gaussian game with repeats", repeated, _repeated_reference, _FULL), speedups(5), 50
    ),
]
