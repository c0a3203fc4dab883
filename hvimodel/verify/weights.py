"""Positive weights for an operator's blocks. They change no solution, and may make it monotone."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr

from hvimodel.arrays import Floats
from hvimodel.verify.expansion import picker
from hvimodel.verify.operator import LocalOperator
from hvimodel.verify.region import MoveRegion


def balancing_weights(operator: LocalOperator, region: MoveRegion) -> Floats:
    """For each column, a weight under which any two blocks act on each other about equally.

    Columns that share a constraint or a term of one cost are one block.
    """
    width = operator.at.width
    ties = abs(sp.vstack([region.matrix, operator.sum_of(operator.convex, operator.mixed), *operator.pinned]))
    ties.eliminate_zeros()
    labels = connected_components(sp.block_array([[None, ties.T], [ties, None]]), directed=False)[1][:width]
    members = picker(labels, labels.max() + 1)
    strength = sp.csr_array(members.T @ abs(operator.jacobian()) @ members)
    mutual = sp.coo_array(sp.triu(strength.multiply(strength.T), 1))
    mutual.eliminate_zeros()
    if not mutual.nnz:
        return np.ones(width)
    first, second = mutual.row.astype(np.int64), mutual.col.astype(np.int64)
    differences = picker(first, members.shape[1]) - picker(second, members.shape[1])
    ratios = np.log(strength[second, first] / strength[first, second])
    return np.exp(lsqr(differences, ratios, atol=1e-15, btol=1e-15, iter_lim=10 * width)[0])[labels]
