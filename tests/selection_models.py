"""Models written as text, for the tests of the compiler and of selection."""

import numpy as np
import pytest

import hvimodel as hvi
from hvimodel.lang import read_text

KNOWN_FAULT = pytest.mark.xfail(strict=True, reason="the engine does not get this right yet")


def marked(names, failures):
    """Test parameters, of which `failures` are expected to fail."""
    return [pytest.param(name, marks=[KNOWN_FAULT] * (name in failures)) for name in names]


def model_of(text, **params):
    model = hvi.Model()
    read_text(text, model, params)
    return model


def assert_optimal(result, **expected):
    """The promise of `optimal`: within 1e-6 of the truth, relative to its largest entry or 1."""
    assert result.status == "optimal", result.message
    for name, values in expected.items():
        np.testing.assert_allclose(result[name], values, rtol=0, atol=1e-6 * max(1, np.abs(values).max()), err_msg=name)
