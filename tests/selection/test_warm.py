"""A warm start saves the library's call, and never changes an answer."""

import gc
import pickle
import weakref

import numpy as np
import pytest

import hvimodel as hvi


def build(kind, data):
    model = hvi.Model()
    a, b, c, u, q = (model.param(name, data[name]) for name in "abcuq")
    x = model.var("x", 4, lower=0, upper=u)
    if kind == "game":
        for k in range(4):
            model.lower.player(f"firm{k}", x[k]).minimize((c[k] + hvi.sum(x) + q[k] * x[k]) * x[k])
    else:
        model.lower.minimize(c @ x if kind == "linear" else c @ x + q @ x**2)
    model.lower.subject_to(a @ x >= b, name="need")
    if kind == "levels":
        model.upper.minimize(hvi.sum_squares(x - 1))
    return model


def draw(draws):
    """Whole numbers change signs and ranks, cross bounds, and make ties."""
    ranges = {"a": (0, 3, (2, 4)), "b": (0, 4, 2), "c": (-1, 3, 4), "u": (0, 4, 4), "q": (0, 2, 4)}
    data = {name: draws.integers(*given).astype(float) for name, given in ranges.items()}
    data["u"][0] -= 4 * (draws.random() < 0.1)
    data["q"][0] -= 3 * (draws.random() < 0.1)
    return data


def outcome(solve):
    try:
        return solve()
    except hvi.ModelError:
        return None


@pytest.mark.parametrize("kind", ["linear", "quadratic", "levels", "game"])
def test_an_updated_model_gives_what_a_fresh_one_would(kind):
    draws = np.random.default_rng(len(kind))
    data = draw(draws) | {"u": np.full(4, 3.0)}
    model = build(kind, data)
    for _ in range(15):
        changes = {name: value for name, value in draw(draws).items() if draws.random() < 0.4}
        changes["b"] = data["b"] + 0.01 if draws.random() < 0.5 else changes.get("b", data["b"])
        data |= changes
        updated = outcome(lambda changes=changes: (model.update(**changes), model.solve())[1])
        fresh = outcome(lambda data=data: build(kind, data).solve())
        assert getattr(updated, "status", None) == getattr(fresh, "status", None)
        if fresh is None:
            data = draw(draws) | {"u": np.full(4, 3.0)}
            model.update(**data)
        elif fresh.status == "optimal":
            np.testing.assert_allclose(updated["x"], fresh["x"], atol=1e-7)
            np.testing.assert_allclose(updated["dual(need)"], fresh["dual(need)"], atol=1e-7)


def market(costs):
    model = hvi.Model()
    g = model.var("g", 3, lower=0, upper=50)
    model.lower.minimize(np.array(costs) @ g)
    model.lower.subject_to(hvi.sum(g) >= model.param("demand", 70.0), name="serve")
    return model


def test_the_last_active_sets_need_no_library():
    model = market([10, 20, 30])
    assert "highs" in model.solve().solver.method
    model.update(demand=80)
    result = model.solve()
    assert (result.status, result.solver.method) == ("optimal", "newton")
    np.testing.assert_allclose(result["g"], [50, 30, 0])


def test_a_start_serves_where_the_lower_level_has_ties():
    model = market([10, 20, 20])
    model.upper.minimize(hvi.sum_squares(model["g"]))
    first = model.solve()
    model.update(demand=80)
    result = model.solve(start=first)
    assert (result.status, result.solver.method) == ("optimal", "newton")
    np.testing.assert_allclose(result["g"], [50, 15, 15])


def test_a_sweep_passes_the_active_sets_on():
    rows = market([10, 20, 30]).sweep({"demand": [60, 70, 80]}, workers=1).rows
    assert [row["solve.method"] for row in rows[1:]] == ["newton"] * 2
    assert [row["g[1]"] for row in rows] == pytest.approx([10, 20, 30])


def test_only_the_last_solve_is_remembered_and_none_is_pickled():
    model = market([10, 20, 30])
    result = model.solve()
    assert b"Trace" not in pickle.dumps((model, result))
    trace = weakref.ref(result._traces[0])
    model.update(demand=80)
    result = model.solve(start=result)
    gc.collect()
    assert trace() is None
