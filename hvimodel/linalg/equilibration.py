"""The sizes of a Jacobian's rows, and Ruiz's sweeps that make them alike."""

from collections.abc import Callable

import numpy as np

from hvimodel.arrays import Floats, Ints, Mask
from hvimodel.problem.jacobian import Jacobian
from hvimodel.problem.linear import placer

_MOST_SWEEPS = 20
_TAME = np.log(1e6)  # a spread of sizes that sweeps deal with by themselves
_DUST, _REFITS = np.log(1e-5), 4
_MISFIT = np.log(1e4)  # an entry that stays so large is a penalty, and no sign of units
_LARGEST_FIT = 400  # unknowns, whose dense normal equations cost less than the rest of a step


def gram_diagonal(jacobian: Jacobian) -> Floats:
    total = np.zeros(jacobian.linear.shape[0])
    for matrix, curvatures in jacobian.grams:
        total += matrix.T.squares_times(np.abs(curvatures))
    return total


def swept(row_sizes: Callable[[Floats], Floats], units: Floats) -> Floats:
    """Units in which every row that is not empty has a size near one.

    Where rows outnumber columns no units make all alike, and further sweeps would only drift.
    """
    for sweep in range(_MOST_SWEEPS):
        sizes = row_sizes(units)
        sizes = np.where((sizes > 0) & (sizes < np.inf), sizes, 1.0)
        units = units / np.sqrt(sizes)
        if max(sizes.max(initial=1.0), 1 / sizes.min(initial=1.0)) < (2 if sweep < 2 else 32):
            break
    return units


def units_of(jacobian: Jacobian, is_multiplier: Mask, by_least_curved: bool = True) -> Floats:
    linear, curvature = jacobian.linear, gram_diagonal(jacobian)
    if not linear.blocks:
        entries = linear.sparse.tocoo()
        return units_of_entries(
            entries.row.astype(np.int64), entries.col, entries.data, curvature, is_multiplier, by_least_curved
        )
    return equilibrating_units(
        lambda weights: linear.squares_times(weights) + linear.T.squares_times(weights),
        curvature,
        is_multiplier,
        by_least_curved,
    )


def units_on_face(jacobian: Jacobian, is_multiplier: Mask, is_held: Mask) -> Floats:
    """Dust in a slack row or a held column has no say in them. A held coordinate's are fitted to the others'.

    A tiny coefficient tears the unknowns' units apart under one balance, and a tiny curvature under the other.
    """
    free = np.flatnonzero(~is_held)
    units = np.zeros(len(is_held))
    on_face, is_primal = jacobian.between(placer(free, len(units))), ~is_multiplier[free]

    def spread(found: Floats) -> float:
        return float(np.ptp(np.log(found[is_primal]))) if is_primal.any() else 0.0

    found = units_of(on_face, ~is_primal)
    if spread(found) > _TAME:
        found = min(found, units_of(on_face, ~is_primal, by_least_curved=False), key=spread)
    units[free] = found
    coupling = jacobian.spread(units)
    return np.where(is_held, 1 / np.where((coupling > 0) & (coupling < np.inf), coupling, 1.0), units)


def units_of_entries(
    rows: Ints, columns: Ints, values: Floats, curvature: Floats, is_multiplier: Mask, by_least_curved: bool = True
) -> Floats:
    count, start = len(curvature), _geometric_start(rows, columns, values, curvature)
    squares = (values * start[rows] * start[columns]) ** 2

    def squares_times(weights: Floats) -> Floats:
        return np.bincount(rows, squares * weights[columns], count) + np.bincount(
            columns, squares * weights[rows], count
        )

    return start * equilibrating_units(squares_times, curvature * start**2, is_multiplier, by_least_curved)


def equilibrating_units(
    squares_times: Callable[[Floats], Floats], curvature: Floats, is_multiplier: Mask, by_least_curved: bool = True
) -> Floats:
    """For the matrix `units * (linear + diag(curvature)) * units`, given products with `linear`'s squared entries.

    The constraints are balanced first and the objective is then brought to their size, so its units do not matter.
    That size is the typical curvature's or, `by_least_curved`, that of the unknowns which give way most.
    """
    is_primal = ~is_multiplier

    def coupling(units: Floats) -> Floats:
        squares = units * units
        across = np.where(is_primal, squares_times(squares * is_multiplier), squares_times(squares * is_primal))
        return units * np.sqrt(across)

    def sizes(units: Floats, among: Mask | bool = True) -> Floats:
        squares = units * units
        return np.hypot(units * np.sqrt(squares_times(squares * among)), curvature * squares)

    units = np.ones(len(curvature))
    if is_multiplier.any():
        rows = coupling(units)
        units = swept(coupling, np.where(is_multiplier & (rows > 0), 1 / rows, 1.0))
        curved = sizes(units, is_primal) * is_primal
        if (own := typical(curved[coupling(units) > 0])) and by_least_curved:
            # A constraint is met by its least curved unknowns, and an entropy's curvatures spread over fifty orders.
            give = units**2 * squares_times(np.divide(units**2, curved, out=np.zeros(len(units)), where=curved > 0))
            own = min(own, 1e4 / (float(np.median(give[is_multiplier & (give > 0)])) or 1.0))
        damped = typical(sizes(units, is_multiplier) * is_multiplier)  # the rims of cones curve the multipliers
        balance = np.sqrt(own / damped) if own and damped else own or (1 / damped if damped else 1.0)
        units *= np.where(is_multiplier, np.sqrt(balance), 1 / np.sqrt(balance))
    return swept(sizes, units)


def _geometric_start(rows: Ints, columns: Ints, values: Floats, curvature: Floats) -> Floats:
    """Units in which the entries' logarithms are least. Sweeps alone would keep a trace of badly mixed units."""
    if (count := len(curvature)) > _LARGEST_FIT:
        return np.ones(count)
    own, stored = np.flatnonzero(curvature > 0), values != 0
    rows, columns = np.append(rows[stored], own), np.append(columns[stored], own)
    logs = np.log(np.abs(np.append(values[stored], curvature[own])))
    if not len(logs) or not _TAME < np.ptp(logs) < np.inf:
        return np.ones(count)
    is_kept = np.ones(len(logs), dtype=bool)
    for _ in range(_REFITS):  # entries that are tiny both as given and when scaled are dust, and are left out
        ends = np.append(rows[is_kept], columns[is_kept]), np.append(columns[is_kept], rows[is_kept])
        normal = np.bincount(ends[0] * count + ends[1], minlength=count * count).reshape(count, count)
        normal = normal + np.diag(normal.sum(axis=1) + 1e-6)
        found = -np.linalg.solve(normal, np.bincount(ends[0], np.tile(logs[is_kept], 2), count))
        if np.array_equal(is_kept, is_kept := np.maximum(logs + found[rows] + found[columns], logs) > _DUST):
            break
    is_fit = np.max(logs + found[rows] + found[columns]) < _MISFIT
    return np.exp(found) if is_fit else np.ones(count)


def typical(values: Floats) -> float:
    """A size that neither a few huge entries nor rounding decides; zero if all are zero."""
    sizes = np.sort(np.abs(values[np.isfinite(values) & (values != 0)]))
    sizes = sizes[sizes >= 1e-13 * sizes[-1]] if len(sizes) else sizes
    return float(sizes[(3 * len(sizes) - 1) // 4]) if len(sizes) else 0.0
