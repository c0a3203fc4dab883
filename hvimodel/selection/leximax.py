"""`leximax` and `leximin`: minimize the largest entry, keep those that have a price where they are, and repeat."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from hvimodel.arrays import Ints, Mask
from hvimodel.compiler.graph import ScalarGraph
from hvimodel.compiler.lowering import lower
from hvimodel.expr import nodes
from hvimodel.model.declaration import Constraint, Level, Multipliers
from hvimodel.presolve.determined import Freedom
from hvimodel.selection.stage import SolutionSet, Stage

_CEILING = "leximax ceiling"  # no constraint of a user's can have this name


def leximax_stages(
    level: Level, among: SolutionSet, wanted: set[str], solved: Callable[[Level, SolutionSet], Stage]
) -> Iterator[Stage]:
    """The caller stops at a stage that cannot be built on."""
    assert level.leximax
    vector, entries = level.leximax, np.arange(level.leximax.size)
    while True:
        yield (stage := solved(*_least_ceiling(level, among, vector, entries)))
        # An entry that is merely tight may still fall. The prices add up to one, so the largest is one.
        prices = stage.duals_at(stage.unknowns)[_CEILING]
        entries = entries[~stage.is_priced(_CEILING) & (prices < prices.max())]
        if not len(entries):
            return
        among, level = stage.solutions(wanted), Level((replace(level.owners[0], constraints=()),), where=level.where)
        if not len(entries := entries[_may_move(vector, among)[entries]]):
            return


def _least_ceiling(level: Level, among: SolutionSet, vector: nodes.Node, entries: Ints) -> tuple[Level, SolutionSet]:
    shape, owner = entries.shape, level.owners[0]
    ceiling = nodes.Variable((), (), _CEILING, among.region.size)
    below = nodes.Scale(shape, (nodes.Take(shape, (ceiling,), np.zeros(shape, dtype=np.int64)),), -1.0)
    excess = nodes.Add(shape, (nodes.Take(shape, (vector,), entries), below))
    bound = Constraint(excess, False, "the objective", _CEILING, np.arange(len(entries)), where=owner.where)
    level = replace(
        level,
        owners=(replace(owner, cost=ceiling),),
        constraints=(*level.constraints, bound),
        multipliers=level.multipliers | {_CEILING: Multipliers(shape, (None,))},
    )
    region = among.region.with_unknowns(np.array([-np.inf]), np.array([np.inf]))
    errors = np.pad(among.errors, ((0, 0), (0, 1)))
    return level, replace(among, region=region, unknowns=np.append(among.unknowns, 0.0), errors=errors)


def _may_move(vector: nodes.Node, among: SolutionSet) -> Mask:
    """False for the entries that the set's equalities determine, each of which would take a stage for nothing."""
    graph = ScalarGraph(among.region.size)
    forms = lower(graph, [vector], among.duals)[0]
    if graph.variables > among.region.size or not forms.is_affine().all():
        return np.ones(vector.size, dtype=bool)
    return Freedom(among.region).moves(graph.linear_map(forms))
