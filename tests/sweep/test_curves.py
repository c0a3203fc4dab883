"""What a sweep's picture shows."""

import numpy as np
import pytest

import hvimodel as hvi


def sweep(*rows):
    return hvi.Sweep([heading | {"solve.seed": 0, "solve.status": "optimal"} | cells for heading, cells in rows], 0, 0)


def test_a_curve_for_each_value_of_the_other_parameter():
    grid = [({"tax": tax, "slack": slack}, {"objective.upper": tax - slack}) for tax in (10, 20) for slack in (2, 0, 1)]
    (axes,) = sweep(*grid).plot().axes
    assert (axes.get_title(), axes.get_xlabel()) == ("objective.upper", "slack")
    assert [line.get_xydata().T.tolist() for line in axes.lines] == [[[0, 1, 2], [t, t - 1, t - 2]] for t in (10, 20)]
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["tax = 10", "tax = 20"]


def test_points_that_are_not_optimal_are_kept_off_the_curve():
    table = sweep(
        ({"file": "a.csv"}, {"x": 1.0}),
        ({"file": "b.csv"}, {"x": 5.0, "solve.status": "inaccurate"}),
        ({"file": "c.csv"}, {"solve.status": "failed"}),
    )
    (axes,) = table.plot().axes
    np.testing.assert_equal([line.get_ydata() for line in axes.lines], [[1, np.nan, np.nan], [5, np.nan]])
    assert [text.get_text() for text in axes.get_xticklabels()] == ["a.csv", "b.csv", "c.csv"]


def test_what_is_left_out_is_counted():
    cells = {f"x[{at}]": 1.0 for at in range(40)} | {f"y{at}": 1.0 for at in range(20)}
    figure = sweep(({"a": 1}, cells)).plot()
    assert "the first 9 of 21" in figure.get_suptitle() and figure.axes[0].get_title() == "x (10 of 40 curves)"


def test_nothing_to_draw(tmp_path):
    sweep(({"a": 1}, {"solve.status": "infeasible"})).plot(tmp_path / "p.png")
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(hvi.OptionError, match="no rows"):
        sweep().plot()
