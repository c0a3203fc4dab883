"""One level to an operator and a region: the chain of the compiler's steps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from hvimodel.arrays import Floats, Ints, Mask
from hvimodel.compiler import refusals
from hvimodel.compiler.analysis import Analysis
from hvimodel.compiler.domains import declared_sets, impose_function_domains
from hvimodel.compiler.emit import operator_of, tape_of
from hvimodel.compiler.forms import Forms
from hvimodel.compiler.graph import Graph
from hvimodel.compiler.kinks import epigraphs
from hvimodel.compiler.ownership import EVERYONE, Ownership
from hvimodel.compiler.statements import Statements
from hvimodel.compiler.terms import constraint_operator, differentiate, split_potential
from hvimodel.model.declaration import Declaration, Level
from hvimodel.problem.operator import Operator
from hvimodel.problem.region import IMPLICIT, Curved, Region, Rows, Sense
from hvimodel.problem.tape import Tape


@dataclass(frozen=True, eq=False)
class CompiledLevel:
    """The region's unknowns are the previous region's, then this level's stand-ins."""

    statements: Statements
    region: Region
    operator: Operator
    owner_of: Ints  # each unknown's controller; `len(statements.controllers)` or more for none
    tapes_are_monotone: bool  # proved, each by itself; ridges always are
    unproved: Mask  # which rows of the level's own `Curved` are not proved convex
    is_steep: Mask
    unguarded: Tape | None  # arguments that a start point must make positive
    warnings: tuple[str, ...]
    weights: Floats  # one per unknown; `operator` is the user's times these
    constraint_weights: Floats  # one per constraint entry; its multiplier is the user's times this


def compile_level(
    declaration: Declaration,
    level: Level,
    region: Region,
    duals: Mapping[str, Forms],
    is_first: bool,
    stop: Callable[[], None] = lambda: None,
) -> CompiledLevel:
    """`duals` gives the earlier levels' multipliers in terms of the region's unknowns."""
    graph, inherited = Graph(region.size), region.size
    sets = declared_sets(graph, declaration) if is_first else []
    statements = Statements.of(graph, level, duals)
    stop()
    refusals.refuse_nonlinear_equalities(statements)
    potential, blocks = split_potential(graph, statements.blocks.summed_into(statements.block_entries, graph.variables))

    infinite = np.full(graph.variables - inherited, np.inf)
    region = region.with_unknowns(-infinite, infinite)
    sense = np.where(statements.is_equality, Sense.ZERO, Sense.NONNEGATIVE)
    pending = [(forms, senses, np.full(len(forms), IMPLICIT)) for forms, senses in sets]
    pending.append((statements.entries, sense, np.arange(len(sense))))
    region = region.with_rows(*(_affine_rows(graph, *part) for part in pending))
    analysis = Analysis(graph, *region.implied_bounds())

    count, owner_of = len(statements.controllers), statements.owner_of(inherited)
    ownership = Ownership(graph, owner_of, count)
    if is_first:
        refusals.refuse_constraints_on_rivals(declaration, graph, ownership, statements)
    if graph.kinks:
        # By the bounds alone: a constraint that holds an argument at its kink needs both slopes for its price.
        kinks = epigraphs(graph, Analysis(graph, region.lower, region.upper))
        refusals.refuse_misused_kinks(graph, analysis, ownership, statements, kinks)
        region.lower[kinks.nonnegative] = 0.0
        pending.append((kinks.forms, kinks.sense, np.full(len(kinks.sense), IMPLICIT)))
        region = region.with_rows(_affine_rows(graph, *pending[-1]))

    owner_of = ownership.of_symbols(np.arange(graph.variables))
    domains = impose_function_domains(graph, ownership, region.lower, region.upper, analysis)
    defined = len(domains.new_owners)
    region = replace(region.with_unknowns(np.zeros(defined), np.full(defined, np.inf)), lower=domains.lower)
    if defined:
        region = region.with_rows(_affine_rows(graph, domains.definitions, np.full(defined, Sense.ZERO), IMPLICIT))
        owner_of = np.concatenate([owner_of, domains.new_owners])
        ownership = Ownership(graph, owner_of, count)
    analysis = Analysis(graph, *region.implied_bounds())

    curves = Forms.stack([forms.take(np.flatnonzero(~forms.is_affine())) for forms, _, _ in pending])
    unproved = ~analysis.curvature(curves)[0] if len(curves) else np.zeros(0, dtype=bool)
    costs, owners = Forms.stack([statements.costs, potential]), np.append(statements.cost_owners, EVERYONE)
    operator, tapes_are_monotone = differentiate(graph, analysis, ownership, costs, owners)
    if level.operators:
        given = operator_of(graph, blocks.summed_into(np.arange(len(blocks)), graph.variables))
        operator, tapes_are_monotone = operator + given, tapes_are_monotone and not given.tapes
    givens = refusals.refuse_leaders(declaration, graph, statements, operator, region) if is_first else owners[:0]
    warnings = tuple(
        f"Nobody controls {declaration.entry_name(entry)}, so each player takes it as given; "
        "define it with `let` if they should foresee their own effect on it."
        for entry in givens[:1]
        if any(owner.kind == "player" for owner in level.owners)
    )
    warnings += tuple(
        f"The coefficients of {declaration.entry_name(entry)} in a sum of squares are below 1e-12 of the others, and "
        "count as zero; if they are not rounding, give it a larger unit."
        for entry in graph.ignored[:1]
        if entry < declaration.size
    )
    unguarded = tape_of(graph, domains.unguarded) if len(domains.unguarded) else None

    if len(curves):
        sources = np.concatenate([source[~forms.is_affine()] for forms, _, source in pending])
        curved = Curved(constraint_operator(graph, curves), region.size, sources, np.ones(len(curves), dtype=bool))
        region = replace(region, curved=(*region.curved, curved))
    return CompiledLevel(
        statements,
        region,
        operator,
        owner_of,
        tapes_are_monotone,
        unproved,
        domains.is_steep,
        unguarded,
        warnings,
        np.ones(region.size),
        np.ones(len(sense)),
    )


def _affine_rows(graph: Graph, forms: Forms, sense: Ints, source: Ints | int) -> Rows:
    return Rows.of(graph.linear_map(forms), -forms.constant, sense, source).where(forms.is_affine())
