"""The families by name, and the model of a seed."""

import zlib
from collections.abc import Callable, Collection
from functools import partial
from itertools import count

import numpy as np

from benchmarks.planted import choices, families, terms, twins
from benchmarks.planted.case import PlantedModel
from benchmarks.planted.draws import Draws, Redraw
from benchmarks.planted.plan import ModelPlan
from benchmarks.planted.spelling import Spelling

FAMILIES: dict[str, Callable[[Draws], ModelPlan]] = {
    "linear_program": families.linear_program,
    "quadratic_program": families.quadratic_program,
    "least_squares": partial(families.fit, (terms.square,)),
    "rounded_fit": families.rounded_fit,
    "smooth_fit": partial(families.fit, terms.SMOOTH[1:]),
    "matrix_game": families.matrix_game,
    "complementarity": families.complementarity,
    "nash_game": families.nash_game,
    "nonlinear_game": families.nonlinear_game,
    "game_with_kinks": families.game_with_kinks,
    "oligopoly": families.oligopoly,
    "game_above": families.game_above,
    "most_entropy": families.most_entropy,
    "nonsmooth_lower": families.nonsmooth_lower,
    "nonsmooth_upper": families.nonsmooth_upper,
    "convex_sets": families.convex_sets,
    "many_levels": families.many_levels,
    "price_selection": families.price_selection,
    "curved_below": partial(families.curved_below, terms.CURVED),
    "pole_below": partial(families.curved_below, terms.POLES),
    "pole_in_a_cost": families.pole_in_a_cost,
    "edge_of_a_domain": families.edge_of_a_domain,
    "further_functions": choices.further_functions,
    "within": choices.within,
    "within_a_gap": choices.within_a_gap,
    "leximin": choices.leximin,
    "unplanted": families.unplanted,
    "far_cap": partial(twins.along_a_ray, capped=True),
    "infeasible": twins.infeasible,
    "infeasible_curved": twins.infeasible_curved,
    "forced_onto_a_pole": twins.forced_onto_a_pole,
    "unbounded": twins.along_a_ray,
    "unbounded_curved": partial(twins.along_a_ray, curved=True),
}


def generate(family: str, seed: int, changes: Collection[str] | None = None) -> PlantedModel:
    """The model of a family and seed.

    Parameters
    ----------
    family, seed
        They fix the problem.
    changes
        How to spell it: keys of `CHANGES`, or none for plainly. By default the seed chooses.
    """
    key = zlib.crc32(family.encode())
    for attempt in count():
        spelling = Spelling(np.random.default_rng([seed, key]), changes)
        try:
            plan = FAMILIES[family](Draws(np.random.default_rng([key, seed, attempt]), spelling))
        except Redraw:
            continue
        break
    return plan.case(family, seed)
