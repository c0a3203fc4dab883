"""Games whose players all feel one total."""

import numpy as np
import pytest
import scipy.sparse as sp

import hvimodel as hvi
from hvimodel.linalg.sparse_system import SparseSystem


@pytest.mark.parametrize("slope", [1.0, 1e-6, 1e4])
def test_a_selection_keeps_each_firms_total_and_moves_the_rest(slope):
    """Each firm's two plants cost the same, so only its total is fixed: (a - (n + 1) c + sum(c)) / (n + 1)."""
    firms, random = 150, np.random.default_rng(0)
    costs, dirt = random.uniform(1, 2, firms), random.uniform(1, 2, (firms, 2))
    model = hvi.Model()
    q = model.var("q", (firms, 2), lower=0)
    price = 500 - hvi.sum(q)
    for k in range(firms):
        model.lower.player("firm", controls=q[k], index=k).maximize(slope * (price - costs[k]) * hvi.sum(q[k]))
    model.upper.minimize(hvi.sum(dirt * q))
    result, totals = model.solve(), (500 + costs.sum()) / (firms + 1) - costs
    assert result.status == "optimal"
    assert result["q"] == pytest.approx(totals[:, None] * (dirt == dirt.min(axis=1, keepdims=True)), abs=1e-6)


def test_a_system_with_crowded_rows_is_solved_again_and_again():
    size, random = 5000, np.random.default_rng(0)
    rows = sp.csr_array(random.random((6, size)) < np.linspace(0.02, 0.3, 6)[:, None], dtype=float)
    matrix = sp.block_array([[sp.eye_array(size), rows.T], [-rows, None]], format="csr")
    system, x = SparseSystem(matrix), random.standard_normal(size + 6)
    for shift in (np.ones(size + 6), random.uniform(0.1, 1, size + 6)):
        assert system.factor(shift)(matrix @ x + shift * x) == pytest.approx(x, abs=1e-9)
