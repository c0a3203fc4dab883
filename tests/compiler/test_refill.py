"""A model that is updated and solved again gives what a freshly built one gives, whatever it has kept."""

import gc
import pickle
import tracemalloc

import numpy as np
import pytest

import hvimodel as hvi
from hvimodel.compiler import level as compiler
from hvimodel.compiler.domains import bounding_box
from hvimodel.problem.memory import Memory

FIRST = {"cost": [1, 2, 3], "aim": [1, -1, 2], "need": 2, "low": -1, "high": 3, "weight": 2, "row": [1, 2, 1]}


def storage(model, p, x):
    model.lower.minimize(p["cost"] @ x)
    model.lower.subject_to(hvi.sum(x) == p["need"], "need")
    model.lower.subject_to(p["row"] @ x <= 5)
    model.upper.minimize(hvi.sum_squares(x - p["aim"]) + hvi.sum(x) ** 2)


def kinks(model, p, x):
    model.lower.minimize(hvi.sum(hvi.abs(x - p["aim"])) + p["weight"] * hvi.pos(x[0] + x[1] - p["need"]))
    model.lower.subject_to(hvi.max(x + p["cost"]) <= 4)
    model.upper.minimize(hvi.sum_squares(x + p["cost"]) + hvi.norm2(p["row"] * x - 7))


def tariffs(model, p, x):
    bought = hvi.pos(x - p["aim"])
    model.lower.minimize((p["cost"] + 2.5) @ bought + hvi.pos(hvi.abs(x[0] - x[1]) - p["need"]) + p["row"] @ x)
    model.lower.subject_to(p["weight"] * hvi.abs(x[2]) <= 4)
    model.upper.minimize(hvi.sum_squares(x) + hvi.pos(x[0] - p["need"]) ** 2 + p["cost"][0] * hvi.abs(x[1]))


def market(model, p, x):
    for k in range(3):
        player = model.lower.player("firm", controls=x[k], index=k)
        player.minimize((p["cost"][k] + hvi.sum(x) + k * x[0] / 2) * x[k] + p["weight"] * (x[k] - p["aim"][k]) ** 2)
    model.lower.subject_to(p["row"] @ x >= p["need"], "need")
    model.upper.minimize(hvi.sum_squares(x))


def ranks(model, p, x):
    model.lower.minimize(hvi.sum_squares(p["row"] * x - p["aim"]) + p["weight"] * x[0] ** 2)
    model.lower.subject_to(hvi.sum(x) >= p["need"])
    model.upper.within(0.5).minimize(p["cost"] @ x + hvi.sum(x))
    model.add_upper().minimize(hvi.sum_squares(x - p["need"]))


def balls(model, p, x):
    y = model.var("y", 3, domain=hvi.ball(1 + p["weight"] ** 2, center=p["row"]))
    model.lower.operator(x, x + y + p["cost"])
    model.lower.operator(y, y - x + p["aim"] - p["need"])


FAMILIES = [storage, kinks, tariffs, market, ranks, balls]


def built(family, values):
    model = hvi.Model()
    p = {name: model.param(name, value) for name, value in values.items()}
    family(model, p, model.var("x", 3, lower=p["low"], upper=p["high"]))
    return model


def changes(seed, count):
    """Whole numbers often vanish, coincide and change sign. Matrices change less often than offsets."""
    random = np.random.default_rng(seed)
    for _ in range(count):
        names = [name for name in FIRST if random.random() < (0.5 if name in ("cost", "aim", "need") else 0.12)]
        drawn = {name: random.integers(-2, 4, np.shape(FIRST[name])) * random.choice([1, 1, 0.37]) for name in names}
        yield {name: value + {"low": -2, "high": 2}.get(name, 0) for name, value in drawn.items()}


def outcome(action):
    try:
        return action()
    except hvi.ModelError as error:
        return error.cause


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", range(3))
def test_an_updated_model_is_solved_as_a_fresh_one(family, seed):
    model, values = built(family, FIRST), FIRST
    for change in changes(seed, 12):
        if isinstance(outcome(lambda change=change: model.update(**change)), str):
            continue
        values = values | change
        found, fresh = outcome(model.solve), outcome(built(family, values).solve)
        if isinstance(fresh, str):
            assert found == fresh
            continue
        assert (found.status, found.warnings) == (fresh.status, fresh.warnings)
        if fresh.status == "optimal":
            assert found["x"] == pytest.approx(fresh["x"], abs=1e-6)
        else:
            assert found.message == fresh.message


def numbers_of(model):
    declaration = model.declaration()
    with np.errstate(all="ignore"):
        level = compiler.compile_level(declaration, declaration.levels[0], bounding_box(declaration), {}, True)
    operator, region, rows = level.operator, level.region, level.region.rows
    zero = np.zeros(region.size)
    parts = operator(zero), operator.jacobian(zero).to_dense(), rows.matrix.to_dense(), rows.bound, rows.sense
    return *parts, rows.source, region.lower, region.upper, level.owner_of, level.weights


@pytest.mark.parametrize("family", FAMILIES)
def test_a_refilled_level_has_the_numbers_of_a_compiled_one(family):
    model, values, memory = built(family, FIRST), FIRST, Memory()
    for change in changes(7, 120):
        if isinstance(outcome(lambda change=change: model.update(**change)), str):
            continue
        values = values | change
        with memory.in_use():
            found = outcome(lambda: numbers_of(model))
        fresh = outcome(lambda values=values: numbers_of(built(family, values)))
        if isinstance(fresh, str):
            assert found == fresh
            continue
        for mine, expected in zip(found, fresh, strict=True):
            np.testing.assert_allclose(mine, expected, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("family", [storage, tariffs, market, balls])
def test_new_offsets_and_bounds_are_not_compiled(family, monkeypatch):
    model = built(family, FIRST)
    for k in (0.0, 0.1, 0.2, 0.3, 0.4):
        if k == 0.3:
            monkeypatch.setattr(compiler._Draft, "finished", None)
        model.update(cost=np.arange(3) + k + 2, aim=np.arange(3) * k, need=0.4 - k, high=3 + k)
        assert model.solve().status == "optimal"


def test_a_large_matrix_that_is_changed_in_place_is_read_again():
    model, matrix = hvi.Model(), np.ones((70_000, 2))
    x, p = model.var("x", 2, lower=0, upper=[np.inf, 0]), model.param("p", 1)
    model.lower.minimize(hvi.sum((matrix @ x) * (x[0] / 2 + x[1])) / 70_000 - p * x[0])
    for k in (2, 3, 4):
        matrix[:] = k * k
        model.update(p=k)
        assert model.solve()["x"] == pytest.approx([1 / k, 0])


def test_what_is_kept_stays_flat_and_is_not_pickled():
    model, sizes = built(storage, FIRST), []
    for k, change in enumerate(changes(0, 90)):
        if k == 30:
            tracemalloc.start()
        model.update(cost=change.get("cost", [1, 1, 2]), need=k / 50, row=[1, 1, k / 90])
        model.solve()
        if k in (60, 89):
            gc.collect()
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] < sizes[0] + 100_000
    assert pickle.loads(pickle.dumps(model)).solve()["x"] == pytest.approx(model.solve()["x"], abs=1e-6)
