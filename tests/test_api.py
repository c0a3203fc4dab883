"""The public model: options, starts, stopping, ranges and concurrency."""

import pickle
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import hvimodel as hvi
from hvimodel.solvers.settings import PaperParameters, Settings


def split(labels=("a", "b")):
    """The least-norm split of a total, weighted 1 to 3: three quarters and one quarter."""
    model = hvi.Model()
    total = model.param("total", 8)
    weight = model.param("weight", pd.Series({"b": 3, "a": 1}), shape=model.set("PARTS", labels))
    x = model.var("x", list(labels), lower=0)
    model.let("gap", x["a"] - x["b"])
    model.lower.minimize(hvi.square(hvi.sum(x) - total))
    model.upper.minimize(weight @ hvi.square(x))
    return model


def slow_game():
    rng = np.random.default_rng(0)
    model = hvi.Model()
    x, y = (model.var(name, 40, domain=hvi.simplex()) for name in "xy")
    model.lower.saddle(x @ rng.standard_normal((40, 40)) @ y, min=x, max=y)
    model.upper.minimize(hvi.sum_squares(x))
    return model


@pytest.fixture
def solves(monkeypatch):
    """The settings and the start that each solve hands to the engine."""
    from hvimodel import selection

    seen, solve = [], selection.solve

    def watched(declaration, monitor, start, traces):
        seen.append((monitor.settings, start))
        return solve(declaration, monitor, start, traces)

    monkeypatch.setattr(selection, "solve", watched)
    return seen


def test_a_result_is_indexed_by_names_and_expressions():
    model = split()
    result = model.solve()
    assert result["x"] == pytest.approx([6, 2]) and result[model["x"]] == pytest.approx([6, 2])
    assert result[model["gap"]] == pytest.approx(4) and result[hvi.max(model["x"]) + 1] == pytest.approx(7)
    with pytest.raises(hvi.ModelError, match="another model"):
        result[hvi.Model().var("x", 3)]


def test_players_report_their_objectives_as_written(root):
    players = hvi.load(root / "examples/cleanest_market.hvi").solve().players
    assert players["firm[north]"].objective == pytest.approx((86 / 3) ** 2)  # a Cournot firm earns its output squared
    assert abs(players["firm[south]"].regret) < 1e-5


def test_new_parameter_values_leave_old_results_alone():
    model = split()
    first = model.solve()
    model.update(total=4)
    assert model.solve(start=first)["x"] == pytest.approx([3, 1])
    assert first["x"] == pytest.approx([6, 2])


def test_a_start_is_matched_by_label(solves, tmp_path):
    split().solve().save(tmp_path / "first.json")
    assert split(("b", "a")).solve(start=tmp_path / "first.json")["x"] == pytest.approx([2, 6])
    assert solves[-1][1] == pytest.approx([2, 6])
    split().solve(start={"x": pd.Series({"b": 1, "a": -5})})
    assert solves[-1][1].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("start", "cause"),
    [({"x": [1, 2, 3]}, "shape"), ({"z": 1}, "not a variable"), ({"x": "ab"}, "numbers"), (3, "Result")],
)
def test_a_start_that_does_not_fit_is_refused(start, cause):
    with pytest.raises(hvi.HviError, match=cause):
        split().solve(start=start)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "vreg"}, "one of auto, eg"),
        ({"time_limt": 1}, "did you mean time_limit"),
        ({"tol": 0}, "above 0"),
        ({"tol": "1e-6"}, "a number"),
        ({"max_epochs": float("nan")}, "at least 0"),
        ({"seed": -1}, "whole number"),
        ({"seed": 1.5}, "whole number"),
        ({"polish": "no"}, "True or False"),
        ({"delta": 0.2}, "paper's schedule"),
        ({"schedule": "paper", "theta": 2}, "probability"),
        ({"callback": 1}, "function"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(hvi.OptionError, match=cause):
        split().solve(**options)


def test_a_geometry_without_its_method_is_pointed_out():
    assert "only the method vr-mirror-prox" in split().solve(method="eg", geometry="entropy").warnings[-1]


def test_every_option_reaches_the_engine(solves, root, run_hvi):
    flags = "--method vr-mirror-prox --geometry entropy --schedule paper --sampling uniform --no-polish --tol 1e-5"
    flags += " --max-epochs 3 --time-limit 90 --seed 7 --delta 0.4 --a 2 --b 3 --theta 0.5 --alpha 0.25"
    flags += " --inner-steps 5 --step 0.01 --iterate last"
    run_hvi("solve", root / "examples/nearest_equilibrium.hvi", *flags.split())
    paper = PaperParameters(delta=0.4, a=2, b=3, theta=0.5, alpha=0.25, inner_steps=5, step=0.01, iterate="last")
    assert solves[0][0] == Settings("vr-mirror-prox", "entropy", "paper", "uniform", False, 1e-5, 3, 90, 7, paper)


def test_a_callback_sees_the_history_and_may_stop_the_solve():
    seen = []
    result = slow_game().solve(method="eg", polish=False, callback=lambda step: seen.append(step) or len(seen) >= 2)
    assert (result.status, result.solver.method) == ("inaccurate", "eg")
    assert result.history == tuple(seen) and 2 <= len(seen) < 10


def test_ctrl_c_returns_the_best_point():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = slow_game().solve(method="eg", polish=False, callback=lambda step: signal.raise_signal(signal.SIGINT))
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert result.status == "inaccurate" and "interrupted" in result.message
    assert result["x"].sum() == pytest.approx(1)


def test_threads_solve_one_model_at_once():
    model = split()
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda method: model.solve(method=method, seed=3), ["auto", "vr-eg"] * 4))
    assert all(result["x"] == pytest.approx([6, 2], abs=1e-5) for result in results)
    assert len({result["x"].tobytes() for result in results[1::2]}) == 1


def test_models_and_results_pickle():
    result = pickle.loads(pickle.dumps(split())).solve()
    assert pickle.loads(pickle.dumps(result))["x"] == pytest.approx([6, 2])


def test_ranges_say_that_there_was_a_choice_and_that_it_is_settled():
    ranges = split().ranges()
    np.testing.assert_allclose(ranges["x"], [[0, 0], [8, 8]], atol=1e-6)
    np.testing.assert_allclose(ranges.to_frame().loc["gap"], [-8, 8], atol=1e-6)
    assert (ranges.unique, ranges.settled) == (False, True)
    assert split().ranges("gap", level=-1).unique


def test_ranges_without_a_bound_and_left_unsettled():
    model = hvi.Model()
    x = model.var("x", 3, lower=0)
    model.lower.minimize(x[0])
    model.upper.minimize(x[1])
    ranges = model.ranges(x)
    assert ranges.to_dict()["ranges"]["x"]["max"] == [pytest.approx(0, abs=1e-7), None, None]
    assert ranges.settled is False and "does not settle x" in ranges.message


def test_ranges_of_a_multiplier(root):
    ranges = hvi.load(root / "examples/lowest_price.hvi").ranges()
    assert ranges["dual(serve)"] == pytest.approx((40, 90)) and ranges["bill"] == pytest.approx((4800, 10800))


@pytest.mark.parametrize(("names", "level", "cause"), [(["gapp"], 0, "did you mean gap"), ([], 2, "no level 2")])
def test_ranges_of_what_is_not_there(names, level, cause):
    with pytest.raises(hvi.OptionError, match=cause):
        split().ranges(*names, level=level)


def test_a_plot_shows_the_ranges():
    bars = split().solve().plot().axes[1].patches
    assert [bar.get_width() for bar in bars] == pytest.approx([8, 8], abs=1e-5)


def test_a_model_describes_itself_even_while_unfinished():
    assert "2 unknowns and 2 levels" in repr(split()) and "&gt;= 0" in split()._repr_html_()
    assert "model" in repr(hvi.Model())


def test_a_start_may_be_a_number_or_a_frame(solves):
    model = hvi.Model()
    x = model.var("x", [["a", "b"]])
    model.lower.minimize(hvi.sum_squares(x - 9))
    frame = pd.DataFrame({"x": [2.0, 1.0]}, index=["b", "a"])
    model.solve(start={"x": frame})
    model.solve(start={"x": 3})
    assert [start.tolist() for _, start in solves] == [[1, 2], [3, 3]]
    with pytest.raises(hvi.OptionError, match="the start for x has shape"):
        model.solve(start={"x": [1, 2, 3]})
