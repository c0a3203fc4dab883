"""Comparing a solve with the planted answer, and the table of many."""

import re
import time
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from benchmarks.planted.case import PlantedModel
from benchmarks.planted.catalogue import generate
from hvimodel.arrays import Floats
from hvimodel.errors import ModelError

ACCURATE = 1e-6  # what `optimal` promises of each variable, relative to its own largest entry or 1
ACCURATE_DUALS = 1e-5
# A far origin widens that promise, but not the residual's. No well-conditioned model with a small residual is this
# far off, relative to the variable's size from the plain origin.
ASTRAY = 1e-3
WELL_CONDITIONED = 1e4
REQUIRED_SHARE = 0.99

# moot: a status that cannot be judged, since dust may have changed the answer, or no other spelling was solved.
GRADES = ("solved", "inaccurate", "false", "raised", "moot")


@dataclass(frozen=True)
class Score:
    family: str
    seed: int
    easy: bool  # solvable, well posed and well conditioned, so that `inaccurate` is a miss
    grade: str
    note: str
    seconds: float


def error_of(case: PlantedModel, variables: dict[str, Floats], duals: dict[str, Floats]) -> float:
    """The largest error, as a multiple of what is allowed."""
    at, errors = case.coordinates, []
    origins = at.variables(np.zeros(len(at.unit)))
    for name, planted in case.variables.items():
        allowed = ACCURATE * _size(planted)
        if case.condition <= WELL_CONDITIONED:
            allowed = min(allowed, ASTRAY * _size(planted - origins.get(name, 0.0)) + 1e-12 * _size(planted))
        errors.append(np.abs(np.ravel(variables[name]) - planted).max() / allowed)
    errors += [np.abs(duals[name] - v).max() / (ACCURATE_DUALS * _size(v)) for name, v in case.duals.items()]
    return float(np.nan_to_num(np.max(errors), nan=np.inf))


def _size(values: Floats) -> float:
    return float(np.abs(values).max(initial=1.0))


def grade(case: PlantedModel, status: str, error: float) -> str:
    if status in ("inaccurate", "local"):
        return "inaccurate"
    if status == case.status and (status != "optimal" or error <= 1):
        return "solved"
    # Dust can move the answer, or send it off, but leaves the lower level feasible to within rounding.
    constrained_above = re.search(
        r"subject to|kl_div|entr\(|log\(|sqrt|quad_over_lin|geo_mean|inv_pos", case.body.partition("\nupper")[2]
    )
    return "false" if case.well_posed or (status == "infeasible" and not constrained_above) else "moot"


def score(family: str, seed: int, options: dict[str, Any], changes: Collection[str] | None = None) -> Score:
    case, started = generate(family, seed, changes), time.process_time()
    try:
        mark, note = _solve(case, options)
    except Exception as error:  # a refusal too, unless dust may have made a zero curvature negative
        is_moot = (
            not case.well_posed
            and isinstance(error, ModelError)
            and re.search("not (monotone|convex|concave)", str(error))
        )
        mark, note = "moot" if is_moot else "raised", f"{type(error).__name__}: {error}"
    note = f"{' '.join(note.split())[:200]} (condition {case.condition:.0e}; {', '.join(case.traits)})"
    easy = case.status == "optimal" and case.well_posed and case.condition <= WELL_CONDITIONED
    return Score(family, seed, easy, mark, note, time.process_time() - started)


def _solve(case: PlantedModel, options: dict[str, Any]) -> tuple[str, str]:
    result = case.model().solve(**options)
    if not result.status == case.status == "optimal":
        return grade(case, result.status, np.inf), f"{result.status}, and is {case.status}. {result.message}"
    if case.variables:
        error = error_of(case, result.variables, result.duals)
        return grade(case, "optimal", error), f"optimal, with {error:.2g} times the allowed error"
    # With no planted answer, another spelling must agree. Each of the two may use up its own allowance.
    other = generate(case.family, case.seed, ())
    if other.body == case.body:
        other = generate(case.family, case.seed, ("permuted", "repeated", "restated"))
    second = other.model().solve(**options)
    if second.status != "optimal":
        return "false" if grade(other, second.status, 0) == "false" else "moot", f"respelled, it is {second.status}"
    errors = []
    for judged, mine, witness, theirs in ((case, result, other, second), (other, second, case, result)):
        answer = judged.coordinates.variables(witness.coordinates.plain(theirs.variables))
        errors.append(error_of(replace(judged, variables=answer), mine.variables, {}) / 2)
    return grade(case, "optimal", min(errors)), f"two spellings differ by {min(errors):.2g} times the allowed error"


def table(scores: list[Score]) -> str:
    lines = [f"| family | models | {' | '.join(GRADES)} | easy, but unsolved |", "|---|" + "--:|" * (len(GRADES) + 2)]
    for family in (*dict.fromkeys(s.family for s in scores), "all"):
        chosen = [s for s in scores if family in (s.family, "all")]
        counts = Counter(s.grade for s in chosen)
        cells = [len(chosen), *(counts[mark] for mark in GRADES), sum(map(is_miss, chosen))]
        lines.append(f"| {family} | {' | '.join(map(str, cells))} |")
    return "\n".join(lines)


def is_miss(done: Score) -> bool:
    return done.easy and done.grade not in ("solved", "moot")


def misses(scores: list[Score]) -> list[str]:
    """The promises that these scores break."""
    counts = Counter(s.grade for s in scores)
    found = [f"{counts[mark]} {mark}" for mark in ("false", "raised") if counts[mark]]
    easy = [not is_miss(s) for s in scores if s.easy]
    if sum(easy) < REQUIRED_SHARE * len(easy):
        found.append(f"{np.mean(easy):.1%} of the easy models are solved, not {REQUIRED_SHARE:.0%}")
    return found
