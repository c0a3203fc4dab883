"""Why a level has no solution, in the model's own names."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from hvimodel.arrays import Ints
from hvimodel.certificate.witness import Witness
from hvimodel.model.declaration import Declaration, indexed_name
from hvimodel.problem.region import IMPLICIT

_MOST_NAMES = 8


def listing(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(names))
    if len(distinct) > _MOST_NAMES:
        distinct[_MOST_NAMES - 1 :] = [f"{len(distinct) - _MOST_NAMES + 1} more"]
    return " and ".join(filter(None, [", ".join(distinct[:-1]), *distinct[-1:]]))


def infeasible(level: Witness) -> str:
    return f"{level.title.capitalize()} is infeasible: {_conflict(level) if level.conflict else _crossing(level)}."


def unbounded(level: Witness) -> str:
    assert level.ray
    free = level.posed.free
    names = _entry_names(level.declaration, free[level.ray.direction[: len(free)] != 0]) or "a multiplier"
    return f"{level.title.capitalize()} is unbounded: it is feasible but has no solution, as {names} can run away."


def _crossing(level: Witness) -> str:
    names = _entry_names(level.declaration, level.crossed_bounds) or "the argument of a function"
    return f"no value of {names} is within its bounds and its functions' domains"


def _conflict(level: Witness) -> str:
    assert level.conflict
    sources = level.conflict.sources
    parts = _constraint_names(level, sources[sources >= 0])
    verb = "cannot hold" if len(parts) < 2 else "cannot both hold" if len(parts) == 2 else "cannot all hold"
    if not level.is_first:
        return f"{listing(parts) or 'the domains of its functions'} {verb} at any solution of the level before it"
    bounded = _entry_names(level.declaration, level.conflict.bounded)
    given = [f"the bounds on {bounded}"] * bool(bounded) + ["the domains"] * bool(IMPLICIT in sources)
    if not parts:
        return f"{' and '.join(given)} leave no point"
    return f"{listing(parts)} {verb}" + f", given {' and '.join(given)}" * bool(given)


def _constraint_names(level: Witness, sources: Ints) -> list[str]:
    """Rare names first: the one cap is likelier to be the mistake than the many balances that it conflicts with."""
    statements, named = level.compiled.statements, []
    for source, k in zip(sources, np.searchsorted(statements.starts, sources, side="right") - 1, strict=True):
        constraint = statements.constraints[k]
        if constraint.name is None or constraint.slots is None:
            named.append((constraint.title, constraint.title))
        else:
            slot, layout = constraint.slots[source - statements.starts[k]], level.level.multipliers[constraint.name]
            named.append((constraint.name, indexed_name(constraint.name, slot, layout.shape, layout.labels)))
    counts = Counter(family for family, _ in named)
    return [name for _, name in sorted(named, key=lambda pair: counts[pair[0]])]


def _entry_names(declaration: Declaration, entries: Ints) -> str:
    """Entry by entry if they are few, else by variable."""
    entries = entries[entries < declaration.size]
    if len(entries) <= _MOST_NAMES:
        return listing(declaration.entry_name(entry) for entry in entries)
    offsets = [unknown.node.offset for unknown in declaration.unknowns]
    return listing(declaration.unknowns[k].node.name for k in np.unique(np.searchsorted(offsets, entries, "right") - 1))
