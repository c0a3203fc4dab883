"""From one solution of a level to the set of all its solutions.

Any two solutions of a monotone problem are complementary to each other, and agree along every direction in which the
operator is strictly monotone. So a coordinate that F pushes against its bound is there in every solution; one that is
off its bounds has F = 0 in every solution; and F keeps its sign wherever neither is known. Calling a small number zero
only enlarges the set, as does linearizing a general term, so a point of it that solves the level is a safe choice.
"""

from dataclasses import dataclass, replace

import numpy as np

from hvimodel.analysis.monotonicity import Monotonicity
from hvimodel.arrays import Floats, Ints, Mask
from hvimodel.certificate.error_bound import Evidence
from hvimodel.expr.functions import CODES, SMOOTH
from hvimodel.linalg.spectrum import NONLINEAR_ROUNDING, flattened, inspect, is_symmetric
from hvimodel.problem.inequality import Problem
from hvimodel.problem.linear import LinearMap, diagonal, placer, selector
from hvimodel.problem.operator import Jacobian, Operator
from hvimodel.problem.posing import Posed
from hvimodel.problem.region import EARLIER, SETTLED, Region, Rows, Sense
from hvimodel.problem.ridge import Ridge
from hvimodel.problem.tape import Op, Tape
from hvimodel.selection.straight import Pieces, least_curved
from hvimodel.solvers.outcome import Outcome
from hvimodel.tolerances import NEGLIGIBLE, NOISE_MARGIN, NULL_ARGUMENT


@dataclass(frozen=True, eq=False)
class Restriction:
    region: Region  # its unknowns are the level's, then its multipliers if they are kept
    place: Ints  # of the problem's first coordinates among the region's unknowns
    unknowns: Floats  # the solution that it was drawn from
    errors: Floats  # samples of its error, one per row
    is_complete: bool  # false if it may be too small
    tilt: float  # the relative error of its rows


def restrict(
    posed: Posed, outcome: Outcome, evidence: Evidence, monotonicity: Monotonicity, keep_multipliers: bool
) -> Restriction:
    problem, point, count = posed.problem, outcome.point, len(posed.free)
    operator, error = problem.operator, np.fmin(evidence.error, evidence.point_slack / NOISE_MARGIN)
    if not keep_multipliers and _is_unique(problem, evidence, monotonicity):
        unknowns, errors = posed.unknowns(point), np.zeros((len(evidence.samples), posed.region.size))
        errors[:, posed.free] = evidence.samples[:, :count]
        alone = Region(unknowns, unknowns.copy(), Rows.stack([], len(unknowns)))
        return Restriction(alone, posed.free, unknowns, errors, True, 0.0)
    merged = tuple(ridge for ridge, is_merged in zip(operator.ridges, monotonicity.merged, strict=True) if is_merged)
    linear = flattened(least_curved(Operator(operator.offset, operator.linear, merged, operator.tapes), point, error))
    for term in operator.sums:
        linear = linear + term.coupling(point)
    primal = selector(np.arange(count), problem.size)
    hessian = Jacobian(linear).between(placer(np.arange(count), problem.size)).linear
    spectrum = monotonicity.spectrum
    if operator.tapes or spectrum is None:
        spectrum = inspect(hessian, monotonicity.equalities, NONLINEAR_ROUNDING)
    # With a symmetric Jacobian, F is the same at all solutions, so any one set of multipliers serves them all.
    keep_multipliers |= spectrum.hull is not None or not is_symmetric(hessian)

    signs = _Signs(problem, point, evidence.conditions.value, linear, evidence.point_slack, evidence.value_slack)
    matters = np.ones(problem.size, dtype=bool) if keep_multipliers else problem.is_multiplier.copy()
    first_curved = count + len(posed.region.rows)
    matters[count:first_curved] = False
    matters[first_curved:] &= signs.is_inside[first_curved:]  # the others stay curved
    parts = signs.rows(matters) + signs.cone_rows(keep_multipliers)
    if spectrum.pins is not None:
        parts.append(_through(point, spectrum.pins.after(primal)))
    for ridge, is_merged in zip(operator.ridges, monotonicity.merged, strict=True):
        parts += [] if is_merged else _ridge_rows(ridge, point, error)
    for term in operator.sums:
        parts += term.solution_rows(point, error)
    is_complete = spectrum.pins is not None
    if monotonicity.verdict == "proved":
        parts += [_flat_spot_rows(tape, point, evidence.point_slack) for tape in operator.tapes]
    for tape in (tape for tape in operator.tapes if tape.has_edges):
        if monotonicity.verdict == "proved":
            parts.append(_tape_rows(tape, point, error, np.abs(point) <= evidence.point_slack))
        elif Pieces.of_tape(tape, point, error).is_at_edge.any():
            is_complete = False  # in a difference of terms, the other side may be the less curved one

    kept = problem.size if keep_multipliers else count
    old = posed.region
    place = np.concatenate([posed.free, old.size + np.arange(kept - count)])

    def placed(values: Floats, elsewhere: Floats) -> Floats:
        result = np.concatenate([elsewhere, np.zeros(kept - count)])
        result[place] = values[:kept]
        return result

    rows, size = Rows.stack(parts, problem.size), old.size + kept - count
    frozen = np.where(np.arange(problem.size) < kept, 0.0, point)
    matrix = rows.matrix.columns(np.arange(kept)).after(selector(place, size))
    curved, start = [], first_curved
    for group in old.curved:
        in_force = group.in_force.copy()
        in_force[group.in_force] = ~signs.is_inside[start : start + group.in_force.sum()]
        start += int(group.in_force.sum())
        curved += [replace(group, in_force=in_force, source=np.full(len(in_force), -1))] if in_force.any() else []
    constraints = _tightened(old.rows, signs.is_inside[count:first_curved], posed.unknowns(point), outcome.is_polished)
    region = Region(
        placed(np.where(signs.is_fixed, point, problem.lower), old.lower),
        placed(np.where(signs.is_fixed, point, problem.upper), old.upper),
        Rows.stack([constraints, Rows(matrix, rows.bound - rows.matrix @ frozen, rows.sense, rows.source)], size),
        tuple(curved),
    )
    is_rough = bool(operator.tapes) or spectrum is not monotonicity.spectrum or len(problem.cones) > 0
    return Restriction(
        region,
        place,
        placed(point, old.lower),
        np.array([placed(sample * ~signs.is_fixed, np.zeros(old.size)) for sample in evidence.samples]),
        is_complete,
        NONLINEAR_ROUNDING / 10 if is_rough else 0.0,
    )


def _is_unique(problem: Problem, evidence: Evidence, monotonicity: Monotonicity) -> bool:
    """Any other solution would differ along a null direction of the face, unless it left a bound that has no price."""
    operator, face = problem.operator, evidence.face
    if face is None or operator.tapes or operator.sums or len(problem.cones):
        return False
    if not all(np.all(SMOOTH[ridge.function].is_strictly_curved(ridge.parameter)) for ridge in operator.ridges):
        return False
    # With a potential, F is the same at all solutions, so an unknown that the face leaves free needs no price.
    is_harmless = ~problem.is_multiplier & ~face.is_held & monotonicity.has_potential
    if np.any(evidence.is_degenerate & ~is_harmless):
        return False
    moves = face.null_move()
    is_asked = ~problem.is_multiplier | (not monotonicity.has_potential)
    return bool(np.all((np.abs(moves) <= NULL_ARGUMENT * face.units)[is_asked]))


def _tightened(rows: Rows, is_priced: Mask, unknowns: Floats, is_exact: bool) -> Rows:
    """The linear constraints, with those that have a price as equalities.

    They keep the data's own numbers, and so pass on no error, unless the solution is too rough to satisfy them.
    """
    sense, bound = np.where(is_priced, Sense.ZERO, rows.sense), rows.bound
    if not is_exact:
        bound = np.where(is_priced, rows.matrix @ unknowns, np.maximum(bound, rows.matrix @ unknowns))
    source = np.where((rows.source == SETTLED) | (not is_exact), SETTLED, EARLIER)
    return Rows(rows.matrix, bound, sense, source).where(rows.sense <= Sense.ZERO)


def _through(point: Floats, matrix: LinearMap, room: Floats | None = None) -> Rows:
    """`matrix @ (z - point)` is zero or, given some room, at most that."""
    if room is None:
        return Rows.of(matrix, matrix @ point, Sense.ZERO)
    return Rows.of(matrix, matrix @ point + np.maximum(room, 0.0), Sense.NONNEGATIVE)


def _ridge_rows(ridge: Ridge, point: Floats, error: Floats) -> list[Rows]:
    """An argument is the same in every solution, unless it lies on a straight piece, where it may only stay."""
    if np.all(SMOOTH[ridge.function].is_strictly_curved(ridge.parameter)):
        return [_through(point, ridge.matrix)]
    pieces = Pieces.of_ridge(ridge, point, error)
    bent = ridge.matrix.rows(np.flatnonzero(~pieces.is_straight))
    return [_through(point, bent), _through(point, *pieces.inward(pieces.is_straight))]


def _flat_spot_rows(tape: Tape, point: Floats, slack: Floats) -> Rows:
    """At zero, x^4 linearizes to nothing. But it is strictly convex, so where it is felt its argument stays."""
    is_power = np.isin(tape.functions, [CODES["power"], CODES["abs_power"]]) & (tape.parameters > 2)
    index = np.flatnonzero(is_power & (tape.ops == Op.DERIVATIVE) & (np.diff(tape.links.indptr)[::2] == 0))
    rows = tape.inputs[2 * index]
    if len(index):
        is_flat = np.abs(rows @ point + tape.shift[2 * index]) <= abs(rows) @ slack
        rows = rows[np.flatnonzero(is_flat & tape.is_felt(np.where(np.abs(point) <= slack, 0.0, point))[index])]
    return _through(point, LinearMap(rows))


def _tape_rows(tape: Tape, point: Floats, error: Floats, is_nothing: Mask) -> Rows:
    """The same for the straight pieces in a convex term. Those of a constraint without a price are not felt."""
    pieces, is_affine = Pieces.of_tape(tape, point, error), np.diff(tape.links.indptr)[::2] == 0
    is_felt = tape.is_felt(np.where(is_nothing, 0.0, point))
    return _through(point, *pieces.inward(pieces.is_straight & is_affine & is_felt))


class _Signs:
    """What one solution proves about each coordinate and each entry of F in all of them."""

    def __init__(
        self,
        problem: Problem,
        point: Floats,
        value: Floats,
        linear: LinearMap,
        point_slack: Floats,
        value_slack: Floats,
    ) -> None:
        self.problem, self.point, self.value, self.linear = problem, point, value, linear
        cones = problem.cones
        self._is_flat = np.ones(problem.size, dtype=bool)
        self._is_flat[cones.index] = False
        self._near_lower = point - problem.lower <= point_slack
        self._near_upper = problem.upper - point <= point_slack
        self.is_inside = ~self._near_lower & ~self._near_upper & self._is_flat
        self.is_fixed = (self._near_lower & (value > value_slack)) | (self._near_upper & (value < -value_slack))
        self._point_rank, self._value_rank = self._rank(point, point_slack), self._rank(value, value_slack)
        self.is_fixed[cones.index] = (self._value_rank == 2)[cones.cone_of]

    def rows(self, matters: Mask) -> list[Rows]:
        zero = np.flatnonzero(matters & self.is_inside)
        signed = np.flatnonzero(matters & ((self._near_lower != self._near_upper) | self.is_fixed) & self._is_flat)
        sign = np.where(self.is_fixed, np.sign(self.value), np.where(self._near_lower, 1.0, -1.0))[signed]
        return [
            _through(self.point, self.linear.rows(zero)),
            _through(self.point, self.linear.rows(signed, -sign), sign * self.value[signed]),
        ]

    def cone_rows(self, keep_multipliers: bool) -> list[Rows]:
        if not len(self.problem.cones):
            return []
        rows = self._facing(self.linear, self.value, self.point, self._point_rank)
        if keep_multipliers:
            identity = LinearMap(diagonal(np.ones(self.problem.size)))
            rows += self._facing(identity, self.point, self.value, self._value_rank)
        return rows

    def _rank(self, values: Floats, slack: Floats) -> Ints:
        """For each cone: 0 at the apex, 1 on the rim, 2 inside."""
        cones = self.problem.cones
        head, tail = values[cones.index][cones.heads], cones.tail_norms(values[cones.index])
        slack = cones.sums(slack[cones.index])
        return (head + tail > slack).astype(np.int64) + (head - tail > slack)

    def _facing(self, matrix: LinearMap, at_point: Floats, partner: Floats, partner_rank: Ints) -> list[Rows]:
        """Keeps `at_point + matrix @ (z - point)` in each cone, at right angles to its partner there."""
        cones, size = self.problem.cones, self.problem.size
        rank, head_of = partner_rank[cones.cone_of], cones.index[cones.heads][cones.cone_of]
        unit = partner[cones.index] / cones.tail_norms(partner[cones.index])[cones.cone_of]
        unit = np.where(np.abs(unit) > 10 * NEGLIGIBLE, unit, 0.0)
        tails, heads = (rank == 1) & cones.is_tail, cones.index[(rank == 1) & ~cones.is_tail]
        ray = selector(cones.index[tails], size) + selector(head_of[tails], size, unit[tails])
        whole = matrix.rows(cones.index[rank == 0]) * -1.0
        senses = np.where(cones.is_tail, Sense.CONE_TAIL, Sense.CONE_HEAD)[rank == 0]
        return [
            _through(self.point, matrix.rows(cones.index[rank == 2])),
            _through(self.point, matrix.then(ray)),
            _through(self.point, matrix.rows(heads) * -1.0, at_point[heads]),
            Rows.of(whole, whole @ self.point + cones.project(at_point[cones.index])[rank == 0], senses),
        ]
