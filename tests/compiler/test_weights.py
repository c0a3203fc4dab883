"""Operators that are monotone only once their owners' blocks are multiplied by positive numbers."""

import numpy as np
import pytest

import hvimodel as hvi
from tests.selection_models import assert_optimal, model_of
from tests.test_compiler import compiled

MARKET = """param c = 0.09 * [[2.5, 1.7, 1.8], [2.5, 1.8, 1.4]]
var x[2, 3] >= 0 var w[2] >= 0 var p[3] >= 0
lower {{ operator x: (1 + {tax})[None, :] * (w[:, None] + c) - p[None, :]
        operator w: ([350, 600] - sum(x, axis=1)) / {unit}
        operator p: sum(x, axis=0) - [325, 300, 275] }}
upper {{ minimize sum_squares(x) }}"""


@pytest.mark.parametrize(("tax", "unit"), [([0, 0, 0], 1000), ([0.1] * 3, 1), ([0.1, 0.2, 0], [1e3, 1e-2])])
def test_a_transport_market(tax, unit):
    """Dantzig's shipments. Supply is slack, so each price is the cheapest delivered cost, with its tax."""
    result = model_of(MARKET.format(tax=tax, unit=unit)).solve()
    assert_optimal(result, x=[[50, 300, 0], [275, 0, 275]], p=np.add(1, tax) * [0.225, 0.153, 0.126])
    assert result.levels[0].monotone == "proved"


GAME = """var x var y lower {{
    player a controls x {{ minimize 1000 * (x^2 + x * y - 10 * x) subject to cap: x^2 <= 4 }}
    player b controls y {{ minimize y^2 + x * y - 10 * y subject to top: y <= 3 }} {shared} }}"""


def test_a_constraint_has_the_weight_of_its_player():
    level = compiled(model_of(GAME.format(shared="")))
    assert level.weights[1] / level.weights[0] == pytest.approx(1000)
    np.testing.assert_array_equal(level.constraint_weights, level.weights)


def test_a_shared_constraint_ties_the_weights():
    with pytest.raises(hvi.ModelError, match="not monotone"):
        model_of(GAME.format(shared="subject to x + y <= 4")).check()


def test_a_monotone_operator_keeps_its_weights():
    level = compiled(model_of("var x[2] lower { operator x: [[3, 1], [-2, 3]] @ x - 1 }"))
    np.testing.assert_array_equal(level.weights, 1)


def test_a_coupling_in_one_direction():
    model = model_of("var x[3] lower { operator x: [[1, 50, 0], [0, 1, 50], [0, 0, 1]] @ x - [101, 152, 3] }")
    assert_optimal(model.solve(), x=[1, 2, 3])


def test_a_contest_for_prizes_of_different_worth():
    """Each of two bids v^2 * u / (v + u)^2, where v is its own prize and u the other's."""
    result = model_of("""param v = [1, 30] var x[2] >= 0.001 lower { for i in range(2) {
        player p[i] controls x[i] { maximize v[i] * x[i] / sum(x) - x[i] } } }""").solve()
    assert_optimal(result, x=np.array([30, 900]) / 31**2)
    assert result.levels[0].monotone == "proved"


def test_many_firms_that_count_in_their_own_currencies():
    rates = np.geomspace(1, 1e4, 800)
    text = "for i in range(800) { player f[i] controls q[i] { maximize r[i] * q[i] * (801 - sum(q)) } }"
    level = compiled(model_of(f"param r var q[800] >= 0 lower {{ {text} }}", r=rates))
    np.testing.assert_allclose(level.weights * rates, level.weights[0], rtol=1e-12)
