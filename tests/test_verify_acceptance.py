"""The verifier against answers found independently: it confirms each, and rejects each when moved."""

import json
from pathlib import Path

import numpy as np
import pytest

from hvimodel.lang import parse_overrides, read_model
from hvimodel.model.builder import ModelBuilder
from hvimodel.verify import verify

FOLDER = Path(__file__).parent / "models"
GROUPS = ("core", "games", "nonsmooth", "status", "claims", "hard", "choice")
# What the stored answers leave out. There is spare capacity, so each market pays its cheapest freight.
UNSTATED = {"queue_pole": {"z": 0}, "rows_in_other_units": {"w": [0, 0], "p": [0.225, 0.153, 0.126]}}


def answered():
    for path in (path for group in GROUPS for path in sorted((FOLDER / group).glob("*.json"))):
        if "variables" in json.loads(path.read_text()):
            yield pytest.param(path, id=path.stem)


@pytest.mark.parametrize("path", list(answered()))
def test_confirms_the_answer_and_rejects_a_neighbour(path):
    expected, model = json.loads(path.read_text()), ModelBuilder()
    settings = [text.replace("=@", f"=@{path.parent}/") for text in expected.get("args", [])[1::2]]
    read_model(path.with_suffix(".hvi"), model, parse_overrides(settings))
    declaration = model.declaration()
    values = UNSTATED.get(path.stem, {}) | expected["variables"]
    point = np.concatenate([np.ravel(values[u.node.name]) for u in declaration.unknowns]).astype(float)
    duals = {name: np.array(values, float) for name, values in expected.get("duals", {}).items()}
    verdict = verify(declaration, point, duals)
    assert verdict.ok, verdict
    move = np.random.default_rng(0).choice([-1e-3, 1e-3], point.size) * max(1, np.abs(point).max())
    assert verify(declaration, point + move, duals).status == "rejected"
