"""`--within` gives the lower level an allowance."""

import json

import pytest

import hvimodel as hvi

MPS = "NAME\nROWS\n N cost\n G need\nCOLUMNS\n coal cost 10 need 1\n wind cost 20 need 1\nRHS\n b need 10\nENDATA\n"


@pytest.fixture
def path(tmp_path):
    (tmp_path / "plan.mps").write_text(MPS)
    return tmp_path / "plan.mps"


@pytest.mark.parametrize(("text", "allowance"), [("2 %", 2), ("0.5", 0.5), ("10%", 10)])
def test_an_imported_model_gets_it(run_hvi, path, text, allowance):
    # The cheapest plan costs 100, and each unit of wind in place of coal adds 10.
    result = json.loads(run_hvi("solve", path, "--within", text, "--select", 'minimize x["coal"]', "--json").out)
    assert result["variables"]["x"] == pytest.approx([10 - allowance / 10, allowance / 10])
    assert (result["levels"][0]["best"], result["levels"][0]["price"]) == pytest.approx((100, 0.1))


def test_a_sweep_over_the_allowance_is_the_trade_off(path):
    (model := path.with_suffix(".hvi")).write_text('param slack = 0\nimport "plan.mps"\nupper { minimize x["coal"] }')
    model = hvi.load(model)
    model.lower.within(percent=model["slack"])
    axes = model.sweep({"slack": [1, 5, 20]}, workers=1).plot().axes
    curves = {each.get_title(): each.lines[0].get_ydata() for each in axes}
    assert curves["objective.upper"] == pytest.approx([9.9, 9.5, 8])
    assert curves["price.lower"] == pytest.approx([0.1] * 3)


@pytest.mark.parametrize("text", ["-1%", "nan", "inf", "1,5%", "%", "", "1%%"])
def test_a_bad_allowance_is_refused(run_hvi, path, text):
    done = run_hvi("solve", path, "--within", text)
    assert done.status == 2 and "--within needs a number" in done.err
