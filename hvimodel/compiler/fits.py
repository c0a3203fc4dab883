"""Rows and columns of a sum of squares that are rounding, which scaling would blow up into data."""

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints
from hvimodel.compiler.forms import TOTAL
from hvimodel.compiler.graph import ScalarGraph
from hvimodel.compiler.tolerances import FELT_IN_A_FIT, NEGLIGIBLE_IN_A_FIT
from hvimodel.problem.region import Region


def drop_rounding(graph: ScalarGraph, region: Region) -> tuple[Ints, Ints]:
    """Drops them from the graph's fits. Returns the variables of the dropped columns, and those in the dropped rows.

    A coefficient is measured with the largest value that the region suggests for its variable.
    """
    arguments, fit_of = graph.steps.a, np.full(len(graph.steps), -1)
    for steps, size in graph.fits:
        fit_of[steps] = steps[0] + np.arange(len(steps)) // size
    fit_of[np.isin(fit_of, fit_of[arguments.rows[arguments.symbols >= TOTAL]])] = -1
    entries = np.flatnonzero(fit_of[arguments.rows] >= 0)
    rows, variables, sizes = arguments.rows[entries], arguments.symbols[entries], np.abs(arguments.weights[entries])
    if not len(entries) or sizes.min() >= NEGLIGIBLE_IN_A_FIT * sizes.max():
        return entries[:0], entries[:0]
    from scipy.sparse.csgraph import connected_components

    graph.is_analysed = True
    columns = np.unique(fit_of[rows] * graph.variables + variables, return_inverse=True)[1]
    count = len(arguments) + len(columns)
    links = sp.csr_array((np.ones(len(sizes)), (rows, len(arguments) + columns)), shape=(count, count))
    parts, largest = connected_components(links, directed=False)[1][rows], np.zeros(count)
    np.maximum.at(largest, parts, sizes)
    is_real = sizes >= NEGLIGIBLE_IN_A_FIT * largest[parts]
    is_real |= sizes * _reach(region)[variables] >= FELT_IN_A_FIT * largest[parts]
    in_real_column, in_real_row = np.isin(columns, columns[is_real]), np.isin(rows, rows[is_real])
    is_kept = np.ones(len(arguments.rows), dtype=bool)
    is_kept[entries] = in_real_column & in_real_row
    graph.replace_arguments(arguments.only(is_kept), graph.steps.b)
    return variables[~in_real_column], variables[in_real_column & ~in_real_row]


def _reach(region: Region) -> Floats:
    """Each variable's largest finite bound, or the value at which it alone would meet a row; zero if it has neither."""
    bounds = np.abs([region.lower, region.upper])
    reach, rows = np.where(np.isfinite(bounds), bounds, 0.0).max(axis=0), sp.coo_array(region.rows.matrix.sparse)
    widest = np.zeros(len(region.rows))
    np.maximum.at(widest, rows.row, np.abs(rows.data))
    is_used = np.abs(rows.data) > NEGLIGIBLE_IN_A_FIT * widest[rows.row]
    np.maximum.at(reach, rows.col[is_used], np.abs(region.rows.bound[rows.row] / rows.data)[is_used])
    return reach
