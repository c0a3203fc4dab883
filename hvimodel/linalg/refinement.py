"""Makes an approximate factorization's solves exact, by generalized conjugate residuals."""

from collections.abc import Callable

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.tolerances import EPSILON

Solve = Callable[[Floats], Floats]

_MOST_STEPS = 30


def refined(matrix: Solve, rough: Solve, weights: Floats, accuracy: float) -> Solve:
    """`matrix` multiplies, `rough` nearly inverts, and `weights` on both sides bring its entries to about one."""

    def solve(b: Floats) -> Floats:
        x = rough(b)
        left = weights * (b - matrix(x))
        goal, sizes = accuracy * np.linalg.norm(weights * b), [np.linalg.norm(left)]
        searched: list[tuple[Floats, Floats]] = []
        while len(sizes) <= _MOST_STEPS and (len(sizes) < 5 or sizes[-1] < 0.7 * sizes[-5]):
            # Along a null direction x is so long that rounding its product leaves more than the goal.
            if not sizes[-1] > max(goal, 4 * EPSILON * np.linalg.norm(x / weights)):
                break
            step = rough(left / weights)
            image = weights * matrix(step)
            for old_step, old_image in searched:
                overlap = old_image @ image
                step, image = step - overlap * old_step, image - overlap * old_image
            length = np.linalg.norm(image)
            if not 0 < length < np.inf:
                break
            searched.append((step / length, image / length))
            gain = image @ left / length**2
            x, left = x + gain * step, left - gain * image
            sizes.append(np.linalg.norm(left))
        return x

    return solve
