"""What the rules prove, what they must not, and what a refusal tells the user."""

import numpy as np
import pytest

import hvimodel as hvi
from hvimodel.selection.preview import unsolved_stages
from tests.selection_models import model_of
from tests.test_compiler import compiled

HEAD = "param A = randn(5, 3, seed=1) var w[3] var p[5] in simplex var s[5] in box(-1, 1) var q[4] >= 0.1 "


def firms(payoff):
    return f"for i in range(4) {{ player f[i] controls q[i] {{ maximize {payoff} }} }}"


PROVED = {
    "saddle min w max p: p @ logistic(A @ w) - sum_squares(p)": False,
    "saddle min w max p: p @ (A @ w - 1)^2 + sum(entr(p))": False,
    "saddle min w max p: p[0] * log_sum_exp(A @ w) + sqrt(p[1]) * exp(w[0])": False,
    "saddle min w max s: sum_squares(A @ w - s) - 3 * sum_squares(s)": False,
    firms("50 * q[i] * sum(q)^(-1 / 1.1) - q[i]^1.5"): False,
    firms("q[i] * (9 - sum(q) - 2 * sum(q)^2 - log(1 + sum(q)))"): False,
    firms("q[i] / sum(q) - (1 + i) * q[i]"): False,
    firms("q[i] * (9 - sum(q)) - exp(q[i])"): True,
    firms("-log_sum_exp(q) - q[i]^2"): True,
    "maximize q[0]^0.3 * q[1]^0.7 + sqrt(q[2] * q[3])": True,
    "minimize w[0]^2 / q[0] + 1 / (q[1] * q[2]) + q[3] * q[3]^2": True,
    "operator w: A.T @ (exp(A @ w) + pos(A @ w))": True,
}


@pytest.mark.parametrize("level", PROVED)
def test_a_rule_proves(level):
    with np.errstate(all="ignore"):
        found = unsolved_stages(model_of(f"{HEAD} lower {{ {level} }}").declaration())[0].monotonicity
    assert (found.verdict, found.has_potential) == ("proved", PROVED[level])


@pytest.mark.parametrize(
    "level",
    [
        "saddle min w max s: s @ logistic(A @ w)",
        "saddle min w max p: p^2 @ logistic(A @ w)",
        "saddle min w max p: sum(logistic(A @ w - p))",
        "saddle max w min p: p @ logistic(A @ w)",
        "player a controls w { minimize p @ logistic(A @ w) } player b controls p { maximize p @ exp(A @ w) }",
        firms("-q[i] * sum(q)^8"),
        firms("q[i] * sum(q)^(-3)"),
        firms("q[i] * sum(q)^0.5"),
        firms("-(i > 0) * q[i] * sum(q)^2"),
        firms("-q[i] * (sum(q) - 5)^2"),
        firms("-(q[i] + 100 * i) * sum(q)^2"),
        firms("-q[i] * (sum(q)^2 - 9 * sum(q))"),
        firms("-q[i] * (sum(q)^2 + 99 * q[0])"),
        "maximize q[0]^0.4 * q[1]^0.7",
        "minimize q[0]^1.5 / q[1]",
        "minimize w[0]^2 * q[0]",
        "minimize w[0]^3 / q[0]",
        "maximize (w[0]^2)^0.25 * sqrt(q[0])",
        "minimize 1 / (w[0]^2 * q[0])",
    ],
)
def test_no_rule_proves_what_is_false(level):
    assert not compiled(model_of(f"{HEAD} lower {{ {level} }}")).tapes_are_monotone


@pytest.mark.parametrize(
    ("level", "cause", "hint"),
    [
        ("minimize sum(q) subject to q[0] * q[1] >= 4", "could not be shown", "geo_mean"),
        ("minimize sum(q) subject to w[0]^2 <= q[0] * q[1]", "could not be shown", "quad_over_lin"),
        ("minimize quad_form(q[:2], [[1, 1], [1, 0.9999]])", "not convex", "nearest_psd"),
        ("minimize sum(q) subject to quad_form(q[:2], [[1, 1], [1, 0.9999]]) <= 1", "as written", "nearest_psd"),
        ("minimize q[0] * q[1]", "bends the wrong way", "check the signs"),
        ("minimize exp(abs(w[0])) - abs(w[0])", "could not be shown", "may be minimized"),
        ("minimize abs(w[0]) * (1 + w[0]^2)", "could not be shown", "never as a factor"),
    ],
)
def test_a_refusal_is_true_and_says_what_to_write(level, cause, hint):
    with pytest.raises(hvi.ModelError) as refusal:
        model_of(f"{HEAD} lower {{ {level} }}").check()
    assert cause in refusal.value.cause and hint in refusal.value.hint


def test_one_weak_direction_among_thousands_is_found():
    """The second difference's least eigenvalues are below 1e-5, where no short Krylov space reaches."""
    with pytest.raises(hvi.ModelError, match="not convex"):
        model_of("var x[5000] in box(-1, 1) lower { minimize sum_squares(diff(x)) - 1e-6 * x @ x }").check()
