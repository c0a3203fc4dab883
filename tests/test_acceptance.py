"""Every acceptance model, solved through the Python API, against the answer stored beside it."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import hvimodel as hvi
from hvimodel.lang import parse_overrides

OWN = Path(__file__).parent / "models"
OUTSIDE = Path(__file__).resolve().parents[2] / "shared" / "acceptance"


def models():
    """The project's own, and those of the same groups that read public data, which cannot be kept here."""
    paths = {f"{path.parent.name}/{path.stem}": path for root in (OUTSIDE, OWN) for path in root.glob("*/*.hvi")}
    for name, path in sorted(paths.items()):
        if (OWN / path.parent.name).exists():
            yield pytest.param(path, id=name)
    if not OUTSIDE.exists():
        yield pytest.param(None, marks=pytest.mark.skip(reason="the models that read public data are absent"))


def solve(path, arguments):
    """With the options that these command-line arguments stand for."""
    words, overrides, options = iter(arguments), [], {"time_limit": 60}
    for word in words:
        if word == "--set":
            overrides.append(next(words).replace("=@", f"=@{path.parent}/"))
        elif word == "--no-polish":
            options["polish"] = False
        else:
            value = next(words)
            options[word[2:].replace("-", "_")] = int(value) if value.isdigit() else value
    return hvi.load(path, **parse_overrides(overrides)).solve(**options)


def unmentioned(patterns, text):
    return [pattern for pattern in patterns if not re.search(pattern, text, re.IGNORECASE)]


def assert_mentions(patterns, text):
    assert unmentioned(patterns, text) == [], text


def assert_close(got, expected, tolerance):
    assert np.shape(got) == np.shape(expected)
    np.testing.assert_allclose(got, expected, rtol=0, atol=tolerance * max(1, np.abs(expected).max()))


@pytest.mark.parametrize("path", list(models()))
def test_the_stored_answer(path):
    expected = json.loads(path.with_suffix(".json").read_text(encoding="utf-8"))
    try:
        result = solve(path, expected.get("args", []))
    except hvi.HviError as error:
        if "error" not in expected:
            raise
        if lines := expected["error"]["lines"]:
            assert Path(error.where.file).name == path.name and error.where.line in lines
        elsewhere = error.where.file if error.where and Path(error.where.file).name != path.name else ""
        assert_mentions(expected["error"]["mentions"], f"{elsewhere}\n{error.cause}\n{error.hint}")
        return
    assert result.status in expected.get("status", []), result.message
    if result.status not in ("optimal", "local"):
        assert_mentions(expected.get("mentions", []), result.message)
        return
    if "or_warning" in expected and not unmentioned(expected["or_warning"], " ".join(result.warnings)):
        return  # the file is ambiguous, and the result says so
    assert max(level.residual for level in result.levels) <= 1e-8
    for part, tolerance in (("variables", 1e-6), ("expressions", 1e-5), ("duals", 1e-5)):
        for name, values in expected.get(part, {}).items():
            assert_close(getattr(result, part)[name], values, tolerance)
    for k, objective in enumerate(expected.get("objectives", [])):
        if objective is not None:
            assert_close(result.levels[k].objective, objective, 1e-5)
