"""The steps that docs/architecture.md gives for adding a set."""

import numpy as np

import hvimodel as hvi
from hvimodel.expr.expression import lift
from hvimodel.expr.nodes import Apply, Reduce
from hvimodel.model import domains


def test_a_measure_is_all_that_a_new_set_needs(monkeypatch):
    def worst_entry(x):
        return Reduce(x.shape[:-1], (Apply(x.shape, (x,), "abs"),), "max")

    monkeypatch.setitem(domains.MEASURES, "cube", worst_entry)
    model = hvi.Model()
    x = model.var("x", 3, domain=domains.Domain("cube", (lift(2.0),)))
    model.lower.maximize(x[0])
    model.upper.minimize(hvi.sum_squares(x - np.array([0.0, -5.0, 1.0])))
    result = model.solve()
    assert result.status == "optimal"
    np.testing.assert_allclose(result["x"], [2, -2, 1], atol=1e-8)
    assert model.verify(result).ok
