"""Every example against an answer that was worked out by hand, or by another solver."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import root as find_root
from scipy.special import expit

import hvimodel as hvi

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


def smallest_logistic_weights():
    table = np.loadtxt(EXAMPLES / "data/machines.csv", delimiter=",", skiprows=1)
    features, failed = table[:, :4], table[:, 4]
    independent = np.c_[features[:, :3], np.ones(len(table))]
    fit = find_root(lambda w: independent.T @ (expit(independent @ w) - failed), np.zeros(4), tol=1e-13).x
    return {"w": np.linalg.pinv(features) @ features[:, :3] @ fit[:3], "intercept": fit[3]}


def fairest_weights():
    """Where the three losses tie, and some positive weights on their gradients cancel."""

    def randn(seed, *shape):
        return np.random.default_rng(seed).standard_normal(shape)

    causes = np.array([randn(k, 4000, 20) + 0.05 + 0.2 * randn(k + 3, 20) for k in (1, 2, 3)])

    def conditions(point):
        scores, shares = causes @ point[:20], point[20:]
        losses, slopes = np.logaddexp(0, scores).mean(axis=1), np.einsum("gi,gij->gj", expit(scores), causes) / 4000
        return np.r_[shares @ slopes, np.diff(losses), shares.sum() - 1]

    found = find_root(conditions, np.r_[np.full(20, -0.3), np.full(3, 1 / 3)], tol=1e-13).x
    assert found[20:].min() > 0
    return {"w": np.linalg.pinv(0.84 ** np.arange(20)[:, None] * randn(0, 20, 24)) @ found[:20]}


EXPECTED = {
    "worst_group": fairest_weights(),
    # The rocks sum to 1/3 and keep today's difference of 0.2.
    "nearest_equilibrium": {"x": [1 / 6 + 0.1, 1 / 6 - 0.1, 1 / 3, 1 / 3], "y": [1 / 3] * 3},
    # Cournot's (100 - 2 own cost + rival's cost) / 3 for each firm, with its clean plant full.
    "cleanest_market": {"q": [86 / 3 - 15, 15, 68 / 3 - 10, 10], "price": 146 / 3},
    "lowest_price": {"output": [50, 70, 0], "dual(serve)": 40, "bill": 4800},
    # The hours carry 0, 5, 5 and 2; the least-norm table with given margins is additive in them.
    "shared_feeder": {"charge": np.array([[0, 19, 19, 10], [0, 11, 11, 2]]) / 6, "dual(feeder)": [0, 1, 1, 0]},
    # Each of two equal rivals spends a quarter of the prize, split 4 to 1.
    "contest": {"ads": [[20, 5], [20, 5]]},
    # The totals solve 2 h + v = 24 and h + 2 v = 18. One price for both boards: 2 r + w = 4 w - r.
    "game_over_game": {"total": [10, 4], "pump": [[5, 5], [2, 2]]},
    # 70 - s = 10 + s / 2 + 6, split 2 to 1.
    "arbitrage": {"ship": [24, 12, 0], "city_price": 34},
    "priorities": {"load": [0, 60, 40, 0]},
    "sparse_signal": {"x": np.bincount([3, 11, 19], [2, -1, 1.5], 24)},
    "collinear_logistic": smallest_logistic_weights(),
    # The line must pass between each pair of readings.
    "robust_trend": {"level": 3, "slope": 1.5},
    # Fill up evenly over the four cheap hours, and empty likewise.
    "battery": {"charge": [1.5] * 4 + [-1.5] * 4},
    # 2% of 4,000 swaps 20 of coal for gas, at 4 each.
    "energy_plan": {"output": [80, 20, 0], "emissions": 88},
    "nucleolus": {"share": [50, 75, 75]},
    "relay_mast": {"site": [6, 0]},
    "kuhn_poker": {"value": -1 / 18, "bluff": 0},
    # 10 + f / 60 = 15 + g / 60, and both suburbs split in that proportion.
    "two_bridges": {
        "flow": [600, 300, 600, 300, 600, 300],
        "origin_flow": [[600, 0, 400, 200, 400, 200], [0, 300, 200, 100, 200, 100]],
    },
}


def assert_expected(result, name):
    assert result.status == "optimal", result.message
    for key, expected in EXPECTED[name].items():
        np.testing.assert_allclose(result[key], expected, rtol=0, atol=1e-6 * max(1, np.abs(expected).max()))


@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.hvi")))
def test_model(name):
    assert_expected(hvi.load(EXAMPLES / f"{name}.hvi").solve(), name)


@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("python/*.py")))
def test_script(name):
    assert_expected(runpy.run_path(str(EXAMPLES / f"python/{name}.py"))["result"], name)


def test_the_trade_off_curve():
    """Gas saves 0.15 for each unit of money until it is full at 5%, and then wind saves 0.05."""
    rows = hvi.load(EXAMPLES / "energy_plan.hvi").sweep({"extra": [0, 2, 5, 10, 20]}, workers=1).rows
    assert [row["emissions"] for row in rows] == pytest.approx([100, 88, 70, 60, 40])


@pytest.mark.parametrize(("estate", "shares"), [(100, [100 / 3] * 3), (300, [50, 100, 150])])
def test_the_talmuds_other_estates(estate, shares):
    assert hvi.load(EXAMPLES / "nucleolus.hvi", estate=estate).solve()["share"] == pytest.approx(shares)


def test_kuhns_strategy_without_a_bluff():
    """Kuhn's family at alpha = 0, and the second player's only equilibrium strategy."""
    behaviour = hvi.load(EXAMPLES / "kuhn_poker.hvi").solve().behaviour
    alice, bob = behaviour["Alice"], behaviour["Bob"]
    assert [alice[card]["bet"] for card in ("jack", "queen", "king")] == pytest.approx([0, 0, 0], abs=1e-6)
    thirds = alice["queen facing a bet"]["call"], bob["jack after a check"]["bet"], bob["queen facing a bet"]["call"]
    assert thirds == pytest.approx([1 / 3] * 3, abs=1e-6)


def test_the_gallery_lists_every_example():
    gallery = (EXAMPLES.parent / "docs/gallery.md").read_text(encoding="utf-8")
    assert [name for name in EXPECTED if f"examples/{name}.hvi" not in gallery] == []
