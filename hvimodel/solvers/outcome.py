"""What a method proposes for one problem. It decides nothing: `certificate` judges it."""

from dataclasses import dataclass

from hvimodel.arrays import Floats, Mask


@dataclass(frozen=True, eq=False)
class Outcome:
    point: Floats  # the best one found, in the problem's set, multipliers included
    converged: bool  # the method reached the accuracy that it aimed for
    error: Floats | None = None  # for each coordinate, the distance to a solution that the iterates suggest
    is_polished: bool = False  # it solves the equations of a face, to rounding
    active: tuple[Mask, Mask] | None = None  # the lower and upper bounds that the method takes to hold
    is_final: bool = True  # false if the method can go on to a better one
