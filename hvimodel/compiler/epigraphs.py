"""The rows, cones and auxiliary variables in which epigraphs are written."""

from collections.abc import Callable
from fractions import Fraction
from math import lcm

import numpy as np

from hvimodel.arrays import Floats, Ints
from hvimodel.compiler.forms import Forms
from hvimodel.compiler.graph import ScalarGraph
from hvimodel.compiler.tolerances import CANCELLED, LARGEST_DENOMINATOR
from hvimodel.problem.region import Sense


class EpigraphRows:
    """Collects `parts`: forms whose negatives must lie where their senses say."""

    def __init__(self, graph: ScalarGraph, interval: Callable[[Forms], tuple[Floats, Floats]]) -> None:
        self.graph, self.interval = graph, interval
        self.parts: list[tuple[Forms, Ints]] = []
        self.nonnegative: list[Ints] = []  # variables that a bound serves better than a row
        self.nonpositive: list[Ints] = []
        self.parents: list[Ints] = []  # for each auxiliary variable, the epigraph variable that it serves

    def variables(self, parents: Ints) -> Ints:
        self.parents.append(parents)
        return self.graph.new_variables(len(parents))

    def at_most(self, small: Forms, large: Forms) -> None:
        self.parts.append((small - large, np.full(len(small), Sense.NONNEGATIVE)))

    def in_cone(self, tails: Forms, heads: Forms) -> None:
        """Each head is at least the norm of its share of the tails."""
        cones = Forms.side_by_side([heads.scaled(-1.0), tails], len(heads))
        is_head = np.arange(len(cones)) % (len(cones) // len(heads)) == 0
        self.parts.append((cones, np.where(is_head, Sense.CONE_HEAD, Sense.CONE_TAIL)))

    def in_rotated_cone(self, tails: Forms, a: Forms, b: Forms) -> None:
        """`a` and `b` are not negative, and their product is at least the tails' sum of squares."""
        self.in_cone(Forms.side_by_side([tails.scaled(2.0), a - b], len(a)), a + b)

    def below_geometric_mean(self, means: Forms, factors: Forms, whole: Ints, parents: Ints) -> None:
        """0 <= mean <= prod(factors^(whole / sum(whole))), as a binary tree of means of two.

        With whole weights that add up to a power of two, a factor is a leaf at the height of each binary digit of
        its weight. The mean itself makes up the sum.
        """
        count, height = len(means), max(1, (int(whole.sum()) - 1).bit_length())
        whole = np.append(whole, (1 << height) - whole.sum())
        leaves = Forms.side_by_side([factors, means], count)
        index, inner = np.arange(len(leaves)).reshape(count, -1), Forms.stack([])
        for digit in range(height):
            layer = Forms.side_by_side([inner, leaves.take(index[:, (whole >> digit) & 1 == 1].ravel())], count)
            if pairs := len(layer) // 2:
                is_root = digit == height - 1
                inner = means if is_root else Forms.of_symbols(self.variables(np.repeat(parents, pairs // count)))
                self.in_rotated_cone(inner, layer.take(2 * np.arange(pairs)), layer.take(2 * np.arange(pairs) + 1))


def whole_numbers(weights: Floats) -> Ints | None:
    """In the proportions of these weights, which add up to one; None if that would take large numbers."""
    values, copies = np.unique(weights, return_inverse=True)
    denominator, largest = 1, LARGEST_DENOMINATOR + 8 * len(weights)
    for value in values.tolist():
        fraction = Fraction(value).limit_denominator(largest)
        denominator = lcm(denominator, fraction.denominator)
        if abs(fraction - value) > CANCELLED * value or denominator > largest:
            return None
    return np.rint(values * denominator).astype(np.int64)[copies]
