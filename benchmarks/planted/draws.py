"""Random data on which floating-point arithmetic is exact: small integers times powers of two.

Ties and rank deficiencies are then properties of the numbers that the solver reads, not only of the recipe.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from benchmarks.planted.spelling import Spelling
from hvimodel.arrays import Floats

T = TypeVar("T")

WORST_CONDITION = 1e8  # beyond this the language lets a singular value count as zero
# Where two hardships multiply to more than this, the data is within rounding of another answer.
RESOLVED = 1e12


class Redraw(Exception):
    """These numbers do not give a model with an exact, unique answer."""


def exact_product(matrix: Floats, vector: Floats) -> Floats:
    """`matrix @ vector`, provided that no order of summing it could round."""
    if np.any(np.abs(matrix) @ np.abs(vector) >= 2.0**53 * _grain(matrix) * _grain(vector)):
        raise Redraw
    return matrix @ vector


def exact_sum(*vectors: Floats) -> Floats:
    return exact_product(np.array(vectors).T, np.ones(len(vectors)))


def rank_and_condition(matrix: Floats) -> tuple[int, float]:
    if not matrix.any():
        return 0, 1.0
    values = np.linalg.svd(matrix, compute_uv=False)
    values = values[values > 4e-15 * values[0]]
    if values[0] > WORST_CONDITION * values[-1]:
        raise Redraw
    return len(values), float(values[0] / values[-1])


def _grain(array: Floats) -> float:
    """The largest power of two that divides every entry."""
    fractions, exponents = np.frexp(array[array != 0])
    digits = np.abs(fractions * 2.0**53).astype(np.int64)
    return float(np.ldexp((digits & -digits).astype(float), exponents - 53).min(initial=1.0))


class Draws:
    """The random choices of one model, and the record of how nasty they made it."""

    def __init__(self, rng: np.random.Generator, spelling: Spelling) -> None:
        self.rng, self.spelling = rng, spelling
        self.traits: set[str] = set()
        self.condition = 1.0
        self.spread = int(rng.integers(4, 26)) if self.chance(0.2) else 0  # of singular values, in powers of two
        self.margin = 2.0 ** -int(rng.integers(6, 27)) if self.chance(0.15) else 0.0
        if self.margin and 2.0**self.spread / self.margin > RESOLVED:  # together they would make a price of rounding
            raise Redraw
        self.untidy, self.degenerate, self.scaled = self.chance(0.35), self.chance(0.5), self.chance(0.3)

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def count(self, least: int, most: int) -> int:
        return int(self.rng.integers(least, max(least, most) + 1))

    def pick(self, *options: str) -> str:
        return self.one_of(options)

    def one_of(self, options: Sequence[T]) -> T:
        return options[self.count(0, len(options) - 1)]

    def size(self, least: int) -> int:
        low, high = (1, 12) if self.chance(0.85) else (13, 60) if self.chance(0.9) else (61, 300)
        return max(least, self.count(low, high))

    def integers(self, most: int, *shape: int) -> Floats:
        return self.rng.integers(-most, most + 1, shape).astype(float)

    def among(self, values: list[float], count: int) -> Floats:
        return self.rng.choice(np.array(values, float), count)

    def positive(self, count: int) -> Floats:
        return self.rng.integers(1, 9, count) / 4

    def gaps(self, count: int) -> Floats:
        """Positive prices or slacks, a few of them tiny in a nearly degenerate model."""
        gaps = self.positive(count)
        tiny = self.rng.random(count) < 0.3
        if self.margin and tiny.any():
            gaps[tiny] *= self.margin
            self.note("near-degenerate", 1 / float(gaps.min()))
        return gaps

    def prices_and_slacks(self, count: int) -> tuple[Floats, Floats]:
        """Complementary pairs. In a degenerate model both of some pairs are zero."""
        kind = self.rng.choice(3, count, p=[0.25, 0.45, 0.3] if self.degenerate else [0.35, 0.65, 0])
        if (kind == 2).any():
            self.note("no strict complementarity")
        return self.gaps(count) * (kind == 0), self.gaps(count) * (kind == 1)

    def shares(self, count: int) -> Floats:
        """Nonnegative, with a sum of exactly one."""
        parts = 2 ** int(np.ceil(np.log2(count)) + 1)
        return self.rng.multinomial(parts, self.rng.dirichlet(np.ones(count))) / parts

    def scale(self, what: str, base: float) -> float:
        """A power of `base` from 1e-8 to 1e8, in a badly scaled model."""
        if not self.scaled or self.chance(0.4):
            return 1.0
        most = int(np.log(1.01e8) / np.log(base))
        self.note(f"scaled {what}")
        return base ** self.count(-most, most)

    def matrix(self, rows: int, columns: int, rank: int | None = None) -> tuple[Floats, Floats]:
        """A matrix, and well-scaled rows with the same span."""
        rank = min(rows, columns, rank or columns)
        basis = self.integers(3, rank, columns)
        if self.untidy and columns > 1:
            basis[:, self.count(0, columns - 1)] = basis[:, self.count(0, columns - 1)] * self.count(-1, 1)
        if rank == rows and not self.spread and not self.untidy:
            self.measure(basis)
            return basis, basis
        mixer = self.integers(2, rows, rank)
        if self.untidy and rows > rank:
            mixer[-1] = mixer[0] * self.count(0, 1)
            self.note("repeated or zero rows")
        if rank_and_condition(mixer)[0] < rank:
            mixer[:rank] = np.eye(rank)
        values = 2.0 ** -np.round(np.linspace(0, self.spread, rank))
        matrix = exact_product(mixer * values, basis) / 2 ** int(np.log2(rank) / 2)
        if self.measure(matrix) < rank_and_condition(basis)[0]:
            raise Redraw
        if self.spread and rank > 1:
            self.note("ill-conditioned")
        return matrix, basis

    def measure(self, matrix: Floats) -> int:
        """Count this matrix towards the model's condition number, and return its rank."""
        rank, condition = rank_and_condition(matrix)
        self.condition = max(self.condition, condition)
        return rank

    def note(self, trait: str, condition: float = 1.0) -> None:
        if condition > WORST_CONDITION:
            raise Redraw
        self.traits.add(trait)
        self.condition = max(self.condition, condition)
