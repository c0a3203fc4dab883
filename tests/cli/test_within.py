"""`--within` gives the lower level an allowance."""

import pytest

from hvimodel.api.model import Model

MPS = "NAME\nROWS\n N cost\n G need\nCOLUMNS\n coal cost 10 need 1\n wind cost 20 need 1\nRHS\n b need 10\nENDATA\n"


@pytest.fixture
def path(tmp_path):
    (tmp_path / "plan.mps").write_text(MPS)
    return tmp_path / "plan.mps"


@pytest.mark.parametrize(("text", "amount", "is_percent"), [("1%", 1, True), ("2.5 %", 2.5, True), ("0.5", 0.5, False)])
def test_an_imported_model_gets_it(run_hvi, path, monkeypatch, text, amount, is_percent):
    seen = []
    monkeypatch.setattr(Model, "explain", lambda model: seen.append(model.declaration().levels[0].allowance) or "")
    assert run_hvi("explain", path, "--within", text, "--select", "min-norm").status == 0
    assert (seen[0].amount, seen[0].is_percent) == (amount, is_percent)


@pytest.mark.parametrize("text", ["-1%", "nan", "inf", "1,5%", "%", "", "1%%"])
def test_a_bad_allowance_is_refused(run_hvi, path, text):
    done = run_hvi("solve", path, "--within", text)
    assert done.status == 2 and "--within needs a number" in done.err
