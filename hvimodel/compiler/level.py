"""One level to an operator and a region: the chain of the compiler's steps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from hvimodel.arrays import Floats, Ints, Mask
from hvimodel.compiler import refusals
from hvimodel.compiler.analysis import Analysis
from hvimodel.compiler.domains import declared_sets, impose_function_domains, unreadable_arguments
from hvimodel.compiler.emit import operator_of, tape_of
from hvimodel.compiler.fits import drop_rounding
from hvimodel.compiler.forms import VARIABLE, Forms
from hvimodel.compiler.graph import ScalarGraph
from hvimodel.compiler.kinks import epigraphs_of
from hvimodel.compiler.ownership import EVERYONE, Ownership
from hvimodel.compiler.potential import split_potential
from hvimodel.compiler.refill import Offsets, Pattern, is_small, layout_of, with_roots
from hvimodel.compiler.rules import judge_terms, sum_of_ridges
from hvimodel.compiler.statements import Statements
from hvimodel.compiler.terms import constraint_operator, differentiate
from hvimodel.compiler.weights import Blocks, balancing_weights, may_gain_by_weights
from hvimodel.errors import ModelError
from hvimodel.expr.nodes import Node
from hvimodel.model.declaration import Declaration, Level, nodes_of
from hvimodel.problem import memory
from hvimodel.problem.linear import LinearMap
from hvimodel.problem.operator import Operator
from hvimodel.problem.region import IMPLICIT, Curved, Region, Rows, Sense
from hvimodel.problem.tape import Tape

_PATIENCE = 20  # solves that a template may fail before its slots are forgotten, as one may have stopped changing
_DROPPED = (
    "The coefficients of {} in a sum of squares are below 1e-12 of the others, and count as zero; if they are not "
    "rounding, give it a larger unit.",
    "A term in {} of a sum of squares is below 1e-12 of the others, and counts as zero; if it is not rounding, "
    "minimize it in a level of its own.",
)


@dataclass(frozen=True, eq=False)
class CompiledLevel:
    """The region's unknowns are the previous region's, then this level's epigraph and auxiliary variables."""

    statements: Statements
    region: Region
    operator: Operator
    owner_of: Ints  # each unknown's controller; `len(statements.controllers)` or more for none
    tapes_are_monotone: bool  # proved by rules; ridges and row sums always are
    unproved: Mask  # which rows of the level's own `Curved` are not proved convex
    is_steep: Mask
    unguarded: Tape | None  # arguments that a start point must make positive
    warnings: tuple[str, ...]
    weights: Floats  # one per unknown; `operator` is the user's times these
    constraint_weights: Floats  # one per constraint entry; its multiplier is the user's times this
    terms_are_gradients: bool  # all of the operator but its linear part is the gradient of one function


def compile_level(
    declaration: Declaration,
    level: Level,
    region: Region,
    duals: Mapping[str, Forms],
    is_first: bool,
    stop: Callable[[], None] = lambda: None,
) -> CompiledLevel:
    """Compiles a level on what the levels before it leave.

    Parameters
    ----------
    declaration, level
        The model, and the level of it.
    region
        The earlier levels' solutions, or the variables' bounds for the first level.
    duals
        The earlier levels' multipliers, in terms of the region's unknowns.
    is_first
        Whether this is the lower level, which also gets the variables' simplices and balls.
    stop
        Called between the stages, and in long loops. It may raise.

    Raises
    ------
    ModelError
        If the level's structure alone shows that it is no monotone variational inequality.
    """

    def compiled(weights: Floats | None) -> CompiledLevel:
        draft = _Draft(declaration, level, region, duals, is_first, stop, weights, prefers_smooth=False)
        if draft.misused_kink:
            draft = _Draft(declaration, level, region, duals, is_first, stop, weights, prefers_smooth=True)
        if draft.misused_kink:
            raise draft.misused_kink
        return draft.finished()

    plain = (None if duals else _refilled(declaration, level, region, is_first, stop)) or compiled(None)
    if not may_gain_by_weights(plain.statements, plain.operator, plain.tapes_are_monotone):
        return plain
    blocks = Blocks(plain.statements, plain.region, plain.owner_of)
    found = balancing_weights(plain.operator, plain.region, blocks, plain.tapes_are_monotone, stop)
    if found is None:
        return plain
    weights, is_needed = found
    weighted = compiled(weights)
    if not (is_needed or weighted.tapes_are_monotone):  # otherwise they at least buy a proof
        return plain
    weights, of_entries = Blocks(weighted.statements, weighted.region, weighted.owner_of).spread(weights[: region.size])
    return replace(weighted, weights=weights, constraint_weights=of_entries)


def _refilled(
    declaration: Declaration, level: Level, region: Region, is_first: bool, stop: Callable[[], None]
) -> CompiledLevel | None:
    """From what was compiled at this turn of the model's last solve, if only offsets have changed since."""
    if (kept := memory.current.get()) is None:
        return None
    turn, kept.compiled = kept.compiled, kept.compiled + 1
    layout, roots = layout_of(declaration, level, region.size, is_first), nodes_of(level)
    last_layout, pattern, template = kept.levels.pop(turn, (None, None, None))
    if layout != last_layout or (numbers := pattern.numbers(roots)) is None:
        kept.levels[turn] = layout, Pattern(roots, region.size), None
        return None
    bounds = np.concatenate([region.lower, numbers]), np.concatenate([region.upper, numbers])
    if template is None or template.roots is not pattern.roots or not template.holds_within(bounds):
        template = _Template(declaration, level, pattern.roots, bounds, region.size, is_first, stop)
    if template.failures < _PATIENCE:
        kept.levels[turn] = layout, pattern, template
    return template.filled(level, region, numbers)


class _Template:
    """A level compiled with slots after its first `size` unknowns, and taken apart into matrices and offsets."""

    def __init__(
        self,
        declaration: Declaration,
        level: Level,
        roots: list[Node],
        bounds: tuple[Floats, Floats],
        size: int,
        is_first: bool,
        stop: Callable[[], None],
    ) -> None:
        self.roots, self._asked = roots, list[tuple[Forms, Floats]]()
        self._compiled: CompiledLevel | None = None
        self.failures = 0
        if not is_small(roots):
            return
        slots, box = slice(size, len(bounds[0])), Region(*bounds, Rows.stack([], len(bounds[0])))
        try:
            draft = _Draft(declaration, with_roots(level, roots), box, {}, is_first, stop, None, False, slots)
            if draft.misused_kink or len(draft.curves):
                return
            steps, whole = len(draft.graph.steps), draft.finished()
        except ModelError:  # the level itself may yet be sound, and is the one to be refused if not
            return
        # What nobody controls is refused or not as its bounds meet, or as a weight vanishes.
        controllers = len(whole.statements.controllers)
        has_givens = is_first and controllers and np.any(whole.owner_of[:size] >= controllers)
        if draft.graph.is_analysed or has_givens or not whole.operator.is_affine or len(draft.graph.steps) > steps:
            return
        self._draft = draft if draft.has_signed_kinks else None
        given, operator, region = np.arange(size, slots.stop), whole.operator, whole.region
        own = np.delete(np.arange(region.size), given)
        linear, ridges = operator.linear.rows(own), operator.ridges
        parts = [linear, region.rows.matrix * -1.0, *(ridge.matrix for ridge in ridges)]
        constants = [operator.offset[own], region.rows.bound, *(ridge.shift for ridge in ridges)]
        self._offsets = Offsets(np.concatenate(constants), LinearMap.stack(parts).columns(given))
        self._ends, self._asked = np.cumsum([len(each) for each in constants[:-1]]), draft.graph.asked
        ridges = tuple(replace(ridge, matrix=ridge.matrix.columns(own)) for ridge in ridges)
        self._compiled = replace(
            whole,
            region=Region(
                region.lower[own], region.upper[own], replace(region.rows, matrix=region.rows.matrix.columns(own))
            ),
            operator=Operator(constants[0], linear.columns(own), ridges),
            owner_of=whole.owner_of[own],
            is_steep=whole.is_steep[own],
            weights=whole.weights[own],
        )

    def holds_within(self, bounds: tuple[Floats, Floats]) -> bool:
        """Whether these bounds keep the same arguments off their kinks."""
        return all(np.array_equal(np.sign(forms.interval({VARIABLE: bounds})), signs) for forms, signs in self._asked)

    def filled(self, level: Level, region: Region, numbers: Floats) -> CompiledLevel | None:
        old = self._compiled
        if old is None or (values := self._offsets.at(numbers)) is None or self._misuses_a_kink(region, numbers):
            self.failures += 1
            return None
        offset, bound, *shifts = np.split(values, self._ends)
        ridges = tuple(replace(ridge, shift=shift) for ridge, shift in zip(old.operator.ridges, shifts, strict=True))
        region = region.with_unknowns(old.region.lower[region.size :], old.region.upper[region.size :])
        return replace(
            old,
            statements=old.statements.for_level(level),
            region=region.with_rows(replace(old.region.rows, bound=bound)),
            operator=Operator(offset, old.operator.linear, ridges),
        )

    def _misuses_a_kink(self, region: Region, numbers: Floats) -> bool:
        """As one does whose price has turned negative."""
        if (draft := self._draft) is None:
            return False
        lower, upper = (
            np.concatenate([now, numbers, then[region.size + len(numbers) :]])
            for now, then in ((region.lower, draft.region.lower), (region.upper, draft.region.upper))
        )
        return draft.misuse(Analysis(draft.graph, lambda: (lower, upper))) is not None


class _Draft:
    """A level that is lowered, and has its constraints and epigraphs in its region."""

    def __init__(
        self,
        declaration: Declaration,
        level: Level,
        region: Region,
        duals: Mapping[str, Forms],
        is_first: bool,
        stop: Callable[[], None],
        weights: Floats | None,
        prefers_smooth: bool,
        slots: slice = slice(0),
    ) -> None:
        self.slots = slots
        self.declaration, self.region, self.is_first, self.stop = declaration, region, is_first, stop
        self.graph = graph = ScalarGraph(region.size, (region.lower, region.upper))
        sets = declared_sets(graph, declaration) if is_first else []
        statements = Statements.of(graph, level, duals, prefers_smooth, stop)
        self.statements = statements = statements if weights is None else statements.weighted(weights)
        refusals.refuse_nonlinear_equalities(statements)
        self.costs, self.owners, self.given = statements.costs, statements.cost_owners, Forms.stack([])
        if level.operators:
            given = statements.blocks.summed_into(statements.block_entries, graph.variables)
            potential, self.given = split_potential(graph, given)
            self.costs, self.owners = Forms.stack([self.costs, potential]), np.append(self.owners, EVERYONE)
        self.ownership = Ownership(graph, statements.owner_of(region.size), len(statements.controllers), slots)
        if is_first and statements.controllers:
            refusals.refuse_constraints_on_rivals(declaration, graph, self.ownership, statements)
        stop()

        self._widen()
        epigraphs = self._epigraphs() if graph.kinks else []
        sense = np.where(statements.is_equality, Sense.ZERO, Sense.NONNEGATIVE)
        parts = [*sets, (statements.entries, sense), *epigraphs]
        forms = Forms.stack([forms for forms, _ in parts])
        sources, first = np.full(len(forms), IMPLICIT), sum(len(forms) for forms, _ in sets)
        sources[first : first + len(sense)] = np.arange(len(sense))
        is_affine = forms.is_affine()
        self.curves, self.curve_sources = Forms.stack([]), sources[~is_affine]
        if len(self.curve_sources):
            forms, self.curves = forms.take(np.flatnonzero(is_affine)), forms.take(np.flatnonzero(~is_affine))
        self._add_rows(forms, np.concatenate([senses for _, senses in parts])[is_affine], sources[is_affine])
        stop()
        was_analysed, graph.is_analysed = graph.is_analysed, False
        self.misused_kink = self.misuse(self._analysis()) if graph.kinks else None
        self.has_signed_kinks, graph.is_analysed = graph.is_analysed, was_analysed

    def misuse(self, analysis: Analysis) -> ModelError | None:
        return refusals.misused_kink(self.graph, analysis, self.ownership, self.statements)

    def _analysis(self) -> Analysis:
        return Analysis(self.graph, self.region.implied_bounds)

    def _widen(self) -> None:
        if count := self.graph.variables - self.region.size:
            self.region = self.region.with_unknowns(np.full(count, -np.inf), np.full(count, np.inf))

    def _add_rows(self, forms: Forms, sense: Ints, source: Ints | int) -> None:
        if len(forms):
            rows = Rows.of(self.graph.linear_map(forms).folded(), -forms.constant, sense, source)
            self.region = self.region.with_rows(rows)

    def _add_unknowns(self, owners: Ints) -> None:
        """Those that the graph has gained."""
        known = self.ownership.of_symbols(np.arange(self.region.size))
        self.ownership = Ownership(self.graph, np.concatenate([known, owners]), self.ownership.nobody, self.slots)
        self._widen()

    def _epigraphs(self) -> list[tuple[Forms, Ints]]:
        # By the bounds alone: a constraint that holds an argument at its kink needs both slopes for its price.
        bounds = self.region.lower, self.region.upper
        epigraphs = epigraphs_of(self.graph, Analysis(self.graph, lambda: bounds))
        if epigraphs.parents:
            self._add_unknowns(self.ownership.of_symbols(np.concatenate(epigraphs.parents)))
        for bound, chosen in ((self.region.lower, epigraphs.nonnegative), (self.region.upper, epigraphs.nonpositive)):
            for variables in chosen:
                bound[variables] = 0.0
        return epigraphs.parts

    def _impose_domains(self) -> tuple[Mask, Tape | None]:
        """`CompiledLevel.is_steep` and `unguarded`."""
        uses = [self.costs, self.curves, self.given]
        domains = impose_function_domains(self.graph, self.ownership, self.region, self._analysis(), uses)
        if domains is None:
            return np.zeros(self.region.size, dtype=bool), None
        if len(domains.new_owners):
            self._add_unknowns(domains.new_owners)
        self.region = replace(self.region, lower=domains.lower)
        self._add_rows(domains.definitions, np.full(len(domains.definitions), Sense.ZERO), IMPLICIT)
        return domains.is_steep, tape_of(self.graph, domains.unguarded) if len(domains.unguarded) else None

    def _keep_matrices_off_tapes(self) -> None:
        """A product with a matrix that can only be applied becomes a variable, and an equality that applies it."""
        index = unreadable_arguments(self.graph, self.costs, self.curves, self.given)
        owners = self.ownership.of_rows(Forms.stack([self.graph.steps.a, self.graph.steps.b]).take(index))
        if (is_owned := owners != self.ownership.several).any():
            definitions = self.graph.name_arguments(index[is_owned])
            self._add_unknowns(owners[is_owned])
            self._add_rows(definitions, np.full(len(definitions), Sense.ZERO), IMPLICIT)

    def _operator(self, analysis: Analysis) -> tuple[Operator, bool, bool]:
        """With whether its tapes are proved monotone, and whether its terms are gradients."""
        graph, costs, size = self.graph, self.costs, self.region.size
        is_bare = not self.statements.controllers
        if is_bare and (plain := sum_of_ridges(graph, analysis, costs)) is not None:
            return plain, True, True
        operator, is_monotone = differentiate(graph, analysis, self.ownership, costs, self.owners)
        are_gradients = all(term.weights is None for term in operator.sums)
        if not (is_monotone or is_bare):
            self.stop()
            self._add_unknowns(np.zeros(0, dtype=np.int64))  # for the steps that the derivatives have added
            is_monotone, are_gradients = judge_terms(graph, self._analysis(), self.ownership, costs, self.owners)
        if not len(self.given):
            return operator, is_monotone, are_gradients
        given = operator_of(graph, self.given.summed_into(np.arange(len(self.given)), size))
        return operator + given, is_monotone and not given.tapes, are_gradients and not given.tapes

    def finished(self) -> CompiledLevel:
        graph, statements, curves = self.graph, self.statements, self.curves
        dropped = drop_rounding(graph, self.region) if graph.fits else ()
        if graph.link_groups:
            self._keep_matrices_off_tapes()
        is_steep, unguarded = self._impose_domains()
        analysis, region = self._analysis(), self.region
        owner_of = self.ownership.of_symbols(np.arange(region.size))
        unproved = ~analysis.curvature(curves)[0] if len(curves) else np.zeros(0, dtype=bool)
        self.stop()
        operator, is_monotone, are_gradients = self._operator(analysis)
        self.stop()
        warnings = self._warnings(operator, dropped)
        if len(curves):
            in_force = np.ones(len(curves), dtype=bool)
            curved = Curved(constraint_operator(graph, curves), region.size, self.curve_sources, in_force)
            region = replace(region, curved=(*region.curved, curved))
        weights = np.ones(region.size), np.ones(len(statements.entries))
        return CompiledLevel(
            statements,
            region,
            operator,
            owner_of,
            is_monotone,
            unproved,
            is_steep,
            unguarded,
            warnings,
            *weights,
            are_gradients,
        )

    def _warnings(self, operator: Operator, dropped: tuple[Ints, ...]) -> tuple[str, ...]:
        declaration, statements, warnings = self.declaration, self.statements, []
        if self.is_first:
            givens = refusals.refuse_leaders(declaration, self.graph, statements, operator, self.region)
            if len(givens) and any(owner.kind == "player" for owner in statements.level.owners):
                warnings.append(
                    f"Nobody controls {declaration.entry_name(givens[0])}, so each player takes it as given; "
                    "define it with `let` if they should foresee their own effect on it."
                )
        for variables, text in zip(dropped, _DROPPED, strict=False):
            warnings += [text.format(declaration.entry_name(k)) for k in variables[variables < declaration.size][:1]]
        return tuple(warnings)
