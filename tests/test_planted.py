"""The generator's answers are right, its scoring can fail, and a slice of its models is solved."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

import hvimodel
from benchmarks.planted import FAMILIES, generate
from benchmarks.planted.__main__ import main
from benchmarks.planted.draws import Redraw, exact_product
from benchmarks.planted.scoring import Score, error_of, grade, misses, score, table
from benchmarks.planted.spelling import CHANGES
from hvimodel.verify import verify

PLANTED = [name for name in FAMILIES if generate(name, 0).variables]
EXACT_CHANGES = [name for name in CHANGES if name != "littered"]


def small(family, count, changes=None):
    """The first few seeds of small, well-posed and well-conditioned models."""
    cases = (generate(family, seed, changes) for seed in range(100))
    return list(
        islice((c for c in cases if c.well_posed and c.condition <= 1e4 and len(c.coordinates.unit) <= 20), count)
    )


@pytest.mark.parametrize("family", PLANTED)
def test_cvxpy_confirms_the_planted_answers(family):
    for case in small(family, 2, ()):
        verdict = verify(case.model().declaration(), case.x, case.duals)
        assert verdict.ok, f"seed {case.seed}\n{verdict}"


@pytest.mark.parametrize("family", FAMILIES)
def test_a_slice_is_solved(family):
    for case in small(family, 3):
        # No margin separates a pole from the points beside it, and a far origin leaves a residual near the tolerance.
        may_lack_a_proof = family == "forced_onto_a_pole" or (family == "far_cap" and "shifted" in case.traits)
        done = score(family, case.seed, {})
        assert done.grade == "solved" or (may_lack_a_proof and done.grade == "inaccurate"), done


@pytest.mark.parametrize("change", EXACT_CHANGES)
def test_another_spelling_gives_the_same_point(change):
    scores = [score("unplanted", case.seed, {}, [change]) for case in small("unplanted", 4, [change])]
    assert [(s.seed, s.grade, s.note) for s in scores if s.grade != "solved"] == []


@pytest.mark.parametrize("family", FAMILIES)
def test_a_spelling_keeps_the_problem(family):
    plain, spelled = generate(family, 1, ()), generate(family, 1, EXACT_CHANGES)
    assert spelled.well_posed and spelled.body != plain.body
    for name in plain.data.keys() - {"unit"}:
        np.testing.assert_allclose(spelled.data[name], plain.data[name], rtol=0, atol=1e-16)
    if plain.variables:
        answers = [case.coordinates.plain(case.variables) for case in (plain, spelled)]
        np.testing.assert_allclose(*answers, rtol=0, atol=1e-8)


def test_products_that_would_round_are_redrawn():
    assert exact_product(np.array([[1.0, 2.0**-40]]), np.array([3.0, 0.25])) == 3 + 2.0**-42
    with pytest.raises(Redraw):
        exact_product(np.array([[1.0, 2.0**-40]]), np.array([3.0, 2.0**-20]))


def test_false_claims_are_graded_false():
    solvable, infeasible = generate("unplanted", 0, ()), generate("infeasible", 0)
    assert [grade(solvable, "optimal", error) for error in (0.9, 1.1)] == ["solved", "false"]
    assert [grade(solvable, status, 0) for status in ("unbounded", "local")] == ["false", "inaccurate"]
    assert [grade(infeasible, status, 0) for status in ("infeasible", "unbounded")] == ["solved", "false"]
    littered = replace(solvable, well_posed=False)
    assert [grade(littered, status, 9) for status in ("optimal", "infeasible")] == ["moot", "false"]


def test_a_far_origin_hides_no_error():
    case = next(c for c in small("least_squares", 20, ["shifted"]) if np.abs(c.x).max() > 1e6 and "unit" not in c.data)
    assert error_of(case, case.variables, {}) == 0
    for name, values in case.variables.items():
        assert error_of(case, {**case.variables, name: values + 0.1}, {}) > 1


def test_promises():
    def scores(count, mark, easy):
        return [Score("lp", 0, easy, mark, "", 0.0)] * count

    good = scores(99, "solved", True) + scores(1, "inaccurate", True) + scores(50, "inaccurate", False)
    assert misses(good) == []
    assert "| lp | 150 | 99 | 51 | 0 | 0 | 0 | 1 |" in table(good)
    assert "98.0%" in misses(good + scores(1, "inaccurate", True))[0]
    assert misses(good + scores(1, "false", False)) == ["1 false"]


def test_a_written_model_is_the_same_model(tmp_path, capsys):
    case, path = small("nash_game", 1, ())[0], tmp_path / "case.hvi"
    assert main(["--family", "nash_game", "--seed", str(case.seed), "--write", str(path), "--print", "--spelling"]) == 0
    assert capsys.readouterr().out == path.read_text()
    assert verify(hvimodel.load(path).declaration(), case.x, {}).ok


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        ("price_selection", 401),
        ("curved_below", 107),
        ("smooth_fit", 113),
        ("complementarity", 125),
        ("unbounded", 1020),
        ("within_a_gap", 1019),
        ("leximin", 431),
        ("nonlinear_game", 2021),
        ("forced_onto_a_pole", 2032),
        ("unbounded_curved", 26),
        ("nonsmooth_lower", 58),
        ("game_above", 2024),
        ("least_squares", 213),
        ("far_cap", 21),
        ("within_a_gap", 130),
        ("many_levels", 442),
        ("nonsmooth_lower", 524),
        ("far_cap", 531),
        ("further_functions", 426),
        ("nonlinear_game", 334),
        ("nash_game", 121),
        ("further_functions", 359),
        ("price_selection", 643),
        ("pole_below", 697),
        ("nonsmooth_upper", 705),
        ("forced_onto_a_pole", 790),
        ("nonsmooth_lower", 827),
        ("forced_onto_a_pole", 1398),
    ],
)
def test_data_at_the_edge_of_rounding_gets_no_false_status(family, seed):
    assert score(family, seed, {}).grade in ("solved", "inaccurate")


def test_dust_that_may_break_a_tie_leaves_the_model_feasible():
    case = generate("complementarity", 546)
    assert not case.well_posed
    assert case.model().solve().status in ("optimal", "inaccurate")


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        ("oligopoly", 414),
        ("infeasible_curved", 109),
        ("matrix_game", 1007),
        ("nash_game", 1011),
        ("nonlinear_game", 112),
        ("nonlinear_game", 23),
        ("most_entropy", 122),
        ("nash_game", 168),
        ("within_a_gap", 127),
        ("smooth_fit", 827),
        ("smooth_fit", 903),
        ("unbounded_curved", 350),
        ("edge_of_a_domain", 946),
    ],
)
def test_nearby_poles_and_mixed_units_mislead_nothing(family, seed):
    assert score(family, seed, {}).grade == "solved"


@pytest.mark.parametrize(("family", "seed"), [("least_squares", 0), ("forced_onto_a_pole", 1)])
def test_without_a_polish_noise_is_neither_a_price_nor_a_way_off_a_pole(family, seed):
    assert score(family, seed, {"method": "eg", "polish": False}).grade in (
        "solved",
        "inaccurate",
    )
