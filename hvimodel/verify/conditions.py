"""A stage's optimality conditions, linearized at the point and scaled by their own terms."""

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Mask
from hvimodel.expr.nodes import postorder
from hvimodel.verify.columns import TOLERANCE
from hvimodel.verify.distance import Conditions
from hvimodel.verify.expansion import diagonal, is_linear
from hvimodel.verify.lifting import KINK_TITLE
from hvimodel.verify.multipliers import ROUNDING, balance, sharp_sizes
from hvimodel.verify.region import row_lengths
from hvimodel.verify.trial import Trial


def conditions(trial: Trial) -> Conditions:
    operator, region = trial.bare.copy(), trial.region
    prices = found = np.zeros(len(region.slack)) if trial.found is None else trial.found.rows
    if any((region.slack[block.rows] <= TOLERANCE).any() for block in region.curved):
        # Even a price that is too small to trust bends the operator. The first estimate helps to find a sharper one.
        trial.add_curvature(rough := trial.bare.copy(), prices)
        sizes = sharp_sizes(rough, np.abs(prices) @ abs(region.matrix))
        prices = balance(rough, region, None, moving=True, sizes=sizes).rows
        trial.add_curvature(operator, prices)
    sizes = sharp_sizes(operator, np.abs(prices) @ abs(region.matrix))
    scale = diagonal(_is_regular(trial) / (sizes + region.blur / ROUNDING * sizes.max()))
    near = region.slack <= TOLERANCE * abs(region.matrix).sum(axis=1)
    rows = np.flatnonzero(near)
    pushes = sp.vstack([region.matrix[rows], *region.cones]).T
    extra = (0, pushes.shape[1] - len(rows))
    # An owner's kink is lifted with its rivals held still, so its rows do not follow a joint move.
    blocks = [b for b in trial.blocks if not (trial.smooth.entangled and b.constraint.title == KINK_TITLE)]
    declared = np.concatenate([np.zeros(0, int), *(block.rows for block in blocks)])
    declared = declared[near[declared] & (row_lengths(region.matrix[declared]) > 0)]
    return Conditions(
        scale @ operator.value,
        scale @ operator.jacobian(),
        scale @ pushes,
        np.pad(np.where(region.equal[rows], -1, rows), extra, constant_values=-1),
        np.pad(found[rows], extra),
        declared,
        region.matrix[declared],
        region.signed_slack[declared],
        region.equal[declared],
    )


def _is_regular(trial: Trial) -> Mask:
    """The columns in which the operator is close to its linearization throughout the tolerance."""
    at, singular = trial.at, np.zeros(trial.at.width)
    for node in (node for node in at.value if not is_linear(node)):
        for arg in node.args:
            singular += at.is_singular(node) @ abs(at.jacobian[arg])
    for block in trial.smooth.operators:
        parts = (node for node in postorder([block.expr]) if not is_linear(node))
        singular[block.entries] += any(at.is_singular(node).any() for node in parts)
    return singular == 0
