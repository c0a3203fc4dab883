"""The variables' declared domains, and the domains that functions impose on their arguments."""

from dataclasses import dataclass

import numpy as np

from hvimodel.arrays import Floats, Ints, Mask
from hvimodel.compiler.analysis import Analysis
from hvimodel.compiler.forms import TOTAL, Forms
from hvimodel.compiler.graph import ScalarGraph
from hvimodel.compiler.lowering import lower as lowered
from hvimodel.compiler.ownership import Ownership
from hvimodel.expr.functions import FUNCTIONS
from hvimodel.model.declaration import Declaration
from hvimodel.model.domains import as_constraint
from hvimodel.problem.region import Region, Rows, Sense
from hvimodel.problem.tape import Op


def bounding_box(declaration: Declaration) -> Region:
    lower = np.concatenate([np.zeros(0), *(unknown.lower.ravel() for unknown in declaration.unknowns)])
    upper = np.concatenate([np.zeros(0), *(unknown.upper.ravel() for unknown in declaration.unknowns)])
    return Region(lower, upper, Rows.stack([], len(lower)))


def declared_sets(graph: ScalarGraph, declaration: Declaration) -> list[tuple[Forms, Ints]]:
    """Simplices and balls, as forms whose negatives must lie where the senses say."""
    found = []
    for unknown in declaration.unknowns:
        node = unknown.node
        for domain in unknown.sets if node.size else ():
            if domain.kind != "ball":
                constraint = as_constraint(node, domain)
                forms = lowered(graph, [constraint.expr], {})[0]
                found.append((forms, np.full(len(forms), Sense.ZERO if constraint.is_equality else Sense.NONNEGATIVE)))
                continue
            # A cone with the radius for its head needs no epigraph variable, and can be projected onto.
            radii, entries = np.ravel(domain.size).astype(float), Forms.of_symbols(node.offset + np.arange(node.size))
            entries = entries if domain.center is None else entries.shifted(-domain.center.ravel())
            count = len(radii)
            order = np.column_stack([np.arange(count), count + np.arange(node.size).reshape(count, -1)]).ravel()
            cones = Forms.stack([Forms.of_constant(-radii), entries]).take(order)
            found.append((cones, np.where(order < count, Sense.CONE_HEAD, Sense.CONE_TAIL)))
    return found


@dataclass(frozen=True, eq=False)
class FunctionDomains:
    lower: Floats  # the variables' new lower bounds, with the new variables' last
    new_owners: Ints
    definitions: Forms  # each equals zero, and defines a new variable
    is_steep: Mask  # variables at whose lower bound a gradient is infinite
    unguarded: Forms  # arguments that must be positive, and that no bound keeps so


def impose_function_domains(
    graph: ScalarGraph, ownership: Ownership, region: Region, implied: Analysis, uses: list[Forms]
) -> FunctionDomains | None:
    """Makes bounds guarantee the domains of `log`, `sqrt` and the like, since iterates respect bounds but not rows.

    An affine argument that could turn negative becomes a nonnegative variable of its own. A term that has no weight
    in `uses` keeps its argument in its domain, but not off the edge. Gives None if no function has an edge.
    """
    if not len(graph.steps):
        return None
    steps, lower, upper = graph.steps, region.lower.copy(), region.upper
    is_pair = steps.ops == Op.REL_ENTR
    is_limited, has_pole, is_steep = is_pair.copy(), np.zeros(len(steps), dtype=bool), is_pair.copy()
    for run in (run for run in steps.runs if steps.ops[run[0]] == Op.VALUE):
        function, p = FUNCTIONS[steps.functions[run[0]]], steps.parameters[run]
        is_limited[run], has_pole[run] = function.needs_nonnegative(p), function.has_pole(p)
        if is_limited[run].any() or has_pole[run].any():
            is_steep[run] = np.abs(function.derivative(np.zeros(len(run)), p)) > 100
    poles = np.flatnonzero(has_pole & ~is_limited)
    if len(poles):
        is_limited[poles] = implied.interval(steps.a.take(poles))[0] >= 0
    index = np.flatnonzero(np.concatenate([is_limited, is_pair]))
    if not len(index):
        return None

    both = Forms.stack([steps.a, steps.b])
    is_used = np.tile(graph.steps_read(Forms.stack(uses)), 2)[index]
    arguments, is_steep = both.take(index), np.concatenate([is_steep, np.zeros_like(is_steep)])[index] & is_used
    single = arguments.only((arguments.widths() == 1)[arguments.rows] & (arguments.symbols < TOTAL))
    single = single.only(single.weights > 0)
    edges = -single.constant[single.rows] / single.weights
    np.maximum.at(lower, single.symbols, edges)
    steep = single.symbols[is_steep[single.rows] & (lower[single.symbols] == edges)]

    is_open = (Analysis(graph, lambda: (lower, upper)).interval(arguments)[0] < 0) & (single.widths() == 0)
    owners = ownership.of_rows(arguments)
    is_replaced = is_open & arguments.is_affine() & (owners != ownership.several)
    replaced = np.flatnonzero(is_replaced)
    definitions = graph.name_arguments(index[replaced])
    return FunctionDomains(
        np.concatenate([lower, np.zeros(len(replaced))]),
        owners[replaced],
        definitions,
        np.concatenate([np.isin(np.arange(len(lower)), steep), is_steep[replaced]]),
        arguments.take(np.flatnonzero(is_open & ~is_replaced & is_used)),
    )


def unreadable_arguments(graph: ScalarGraph, costs: Forms, curves: Forms, given: Forms) -> Ints:
    """Arguments, numbered as for `name_arguments`, whose matrix cannot be read, although a tape would copy it.

    A tape holds nested functions, an operator's own, and those with an edge that are not simply added to a cost.
    """
    steps = graph.steps
    both = Forms.stack([steps.a, steps.b])
    if not (is_unreadable := graph.reads_applied_matrix(both)).any():
        return np.zeros(0, dtype=np.int64)
    has_edge = steps.ops == Op.REL_ENTR
    for run in (run for run in steps.runs if steps.ops[run[0]] == Op.VALUE):
        function, p = FUNCTIONS[steps.functions[run[0]]], steps.parameters[run]
        has_edge[run] = function.needs_nonnegative(p) | function.has_pole(p)
    is_outer = (steps.ops >= Op.REL_ENTR) & graph.steps_read(Forms.stack([costs, curves]))
    is_taped = graph.steps_read(Forms.stack([given, both.only(np.tile(is_outer, 2)[both.rows])]))
    is_taped |= (steps.ops == Op.REL_ENTR) | (graph.steps_read(curves) & (has_edge | (steps.ops == Op.PRODUCT)))
    return np.flatnonzero(np.tile(is_taped, 2) & is_unreadable & both.is_affine())
