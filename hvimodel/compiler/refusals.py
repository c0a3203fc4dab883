"""Structural reasons why a level is not a monotone variational inequality."""

import numpy as np

from hvimodel.arrays import Ints, Mask, Sparse
from hvimodel.compiler.analysis import Analysis
from hvimodel.compiler.forms import Forms
from hvimodel.compiler.graph import ScalarGraph
from hvimodel.compiler.kinks import ENTANGLED, MAY_FALL, MAY_RISE, KinkInfluence
from hvimodel.compiler.nonsmooth import FALLS, NONSMOOTH, RISES, WITH_SIZE
from hvimodel.compiler.ownership import EVERYONE, Ownership
from hvimodel.compiler.statements import Statements
from hvimodel.errors import ModelError
from hvimodel.model.declaration import Declaration, Owner
from hvimodel.problem.operator import Operator
from hvimodel.problem.region import Region, Sense

_KINK_RULE = (
    "abs, pos, max, sum_largest and the norms may be minimized or bounded above, and min and geo_mean may be maximized "
    "or bounded below, each of an argument that keeps it so"
)
_BY_THE_RULES = "by the rules for nonsmooth terms, and could not be shown to be so otherwise"
_LARGEST_RANK_TEST = 3000


def objective_of(owner: Owner) -> str:
    if owner.kind == "player":
        return f"the objective of player {owner.name}"
    return "the saddle function" if owner.kind == "saddle" else "the objective"


def wanted_shape(owner: Owner) -> str:
    is_maximized = owner.maximizes or (owner.kind == "saddle" and owner.name == "max")
    return "concave (its negative convex)" if is_maximized else "convex"


def refuse_nonlinear_equalities(statements: Statements) -> None:
    for entry in np.flatnonzero(statements.is_equality & ~statements.entries.is_affine())[:1]:
        raise _not_affine(statements, entry)


def misused_kink(
    graph: ScalarGraph, analysis: Analysis, ownership: Ownership, statements: Statements
) -> ModelError | None:
    """The refusal, if an epigraph variable would not be exact where it stands."""
    influence, level = KinkInfluence(graph, analysis, ownership), statements.level
    found = influence.of(statements.entries)
    for entry in np.sort(found.rows[statements.is_equality[found.rows]])[:1]:
        return _not_affine(statements, entry)
    for entry in np.sort(found.rows[found.ways == MAY_FALL])[:1]:
        constraint = statements.constraint_at(entry)
        return ModelError(f"{constraint.title} is not convex {_BY_THE_RULES}", constraint.where, _KINK_RULE)

    arguments = Forms.stack([kink.arguments for kink in graph.kinks])
    found = influence.of(arguments)
    if len(found.rows):
        directions = np.concatenate([NONSMOOTH[k.function].directions(len(k.variables), k.width) for k in graph.kinks])
        low, high = analysis.interval(arguments)
        rises = (directions == RISES) | ((directions == WITH_SIZE) & (high > 0))
        falls = (directions == FALLS) | ((directions == WITH_SIZE) & (low < 0))
        if np.any((rises[found.rows] & (found.ways == MAY_FALL)) | (falls[found.rows] & (found.ways == MAY_RISE))):
            cause = f"a nonsmooth function of another nonsmooth function is not convex {_BY_THE_RULES}"
            return ModelError(cause, level.where, _KINK_RULE)

    found = influence.of(statements.costs)
    payers = statements.cost_owners[found.rows]
    is_own = (payers == EVERYONE) | (found.holders == payers)
    is_saddle = sum(owner.kind == "saddle" for owner in level.owners) == 2 == len(statements.controllers)
    is_shared = (found.holders == ownership.several) | ((found.ways == ENTANGLED) & (not is_saddle))
    for row in np.sort(found.rows[is_shared & ~is_own])[:1]:
        owner = level.owners[row]
        return ModelError(
            f"{objective_of(owner)} has a nonsmooth term on a rival's entries",
            owner.where,
            "a kink that several players move has no monotone operator; use a smooth term such as huber or pos(...)^2",
        )
    for row in np.sort(found.rows[is_own & (found.ways == MAY_FALL)])[:1]:
        owner = level.owners[row]
        return ModelError(
            f"{objective_of(owner)} is not {wanted_shape(owner)} {_BY_THE_RULES}", owner.where, _KINK_RULE
        )
    return None


def refuse_constraints_on_rivals(
    declaration: Declaration, graph: ScalarGraph, ownership: Ownership, statements: Statements
) -> None:
    holders = np.repeat(statements.holders, np.diff(statements.starts))
    suspects = (holders != EVERYONE) & (ownership.of_rows(statements.entries) != holders)
    owner_of = statements.owner_of(declaration.size)
    for k in np.unique(np.searchsorted(statements.starts, np.flatnonzero(suspects), side="right") - 1):
        read = _reads(graph, statements.entries.take(np.arange(statements.starts[k], statements.starts[k + 1])))
        is_rival = read[: declaration.size] & (owner_of != statements.holders[k]) & (owner_of != ownership.nobody)
        for entry in np.flatnonzero(is_rival)[:1]:
            raise ModelError(
                f"this constraint is private to a player, but holds {declaration.entry_name(entry)}, a rival's entry",
                statements.constraints[k].where,
                "move it outside the player, to share it at one price for all",
            )


def refuse_leaders(
    declaration: Declaration, graph: ScalarGraph, statements: Statements, operator: Operator, region: Region
) -> Ints:
    """A variable that nobody controls may matter only where equalities determine it.

    Returns those of them that move a gradient.
    """
    size = declaration.size
    is_loose = region.is_free[:size] & (statements.owner_of(size) == len(statements.controllers))
    if not statements.controllers or not is_loose.any():
        return np.zeros(0, dtype=np.int64)
    bare = np.flatnonzero(statements.cost_owners == EVERYONE)
    is_loose &= ~_reads(graph, statements.costs.take(bare))[:size]
    moves = operator.linear.T.row_norms() > 0
    for tape in operator.tapes:
        moves[tape.inputs.indices] = True
    for matrix in (*(ridge.matrix for ridge in operator.ridges), *(m for term in operator.sums for m in term.maps)):
        moves |= matrix.T.row_norms() > 0
    constrained = _reads(graph, statements.entries)[:size]
    is_leader = is_loose & (moves[:size] | constrained)
    if is_leader.any():
        is_leader[is_loose] &= ~_determined(region, np.flatnonzero(is_loose))
    for entry in np.flatnonzero(is_leader)[:1]:
        name, role = declaration.entry_name(entry), "moves a gradient" if moves[entry] else "stands in a constraint"
        raise ModelError(
            f"nobody controls {name} in the lower level, yet it {role} there: it is a leader's decision, "
            "which makes a nonconvex (Stackelberg) problem and not a hierarchical variational inequality",
            declaration.unknown_at(entry).where,
            f"give {name} to a player, fix it by an equality, or make it a param and sweep over its values",
        )
    return np.flatnonzero(is_loose & moves[:size])


def _determined(region: Region, loose: Ints) -> Mask:
    equalities = region.rows.where(region.rows.sense == Sense.ZERO).matrix.columns(loose).to_sparse()
    equalities = equalities[np.flatnonzero(_has_entries(equalities))]
    is_determined = _has_entries(equalities.T)
    used = equalities[:, np.flatnonzero(is_determined)]
    if max(used.shape) > _LARGEST_RANK_TEST:
        from scipy.sparse.csgraph import structural_rank

        return is_determined & (structural_rank(used) == used.shape[1])
    if used.shape[0]:
        matrix = used.toarray() / abs(used).max(axis=0).toarray().ravel()
        _, sizes, right = np.linalg.svd(matrix / np.abs(matrix).max(axis=1, keepdims=True))
        is_determined[is_determined] = np.linalg.norm(right[np.sum(sizes > 1e-11 * sizes[0]) :], axis=0) < 1e-8
    return is_determined


def _reads(graph: ScalarGraph, forms: Forms) -> Mask:
    """The variables that the forms read, through kinks too."""
    read = graph.reach(forms)[0]
    arguments = Forms.stack([kink.arguments for kink in graph.kinks])
    epigraph = np.concatenate([np.zeros(0, dtype=np.int64), *(np.repeat(k.variables, k.width) for k in graph.kinks)])
    while read[epigraph].any():
        wider = read | graph.reach(arguments.take(np.flatnonzero(read[epigraph])))[0]
        if np.array_equal(wider, read):
            break
        read = wider
    return read


def _has_entries(matrix: Sparse) -> Mask:
    return np.asarray(abs(matrix).sum(axis=1) > 0)


def _not_affine(statements: Statements, entry: int) -> ModelError:
    constraint = statements.constraint_at(entry)
    return ModelError(
        f"{constraint.title} is an equality that is not affine, so it is not convex",
        constraint.where,
        "use <= or >= if one side of it is enough, or `let` to name an expression",
    )
