"""Epigraphs that become bounds, against SciPy's linear programs with their multipliers."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

from hvimodel.solvers import first_order
from hvimodel.solvers.first_order.epigraphs import Epigraphs
from hvimodel.solvers.settings import Settings
from tests.methods_problems import constrained, duopoly, game, run, unconstrained

RANDOM = np.random.default_rng(0)
DATA, TARGET, EYE = RANDOM.standard_normal((30, 3)), RANDOM.standard_normal(30), np.eye(30)
FREE, SUM = np.full(3, -np.inf), np.r_[0, 0, 0, np.ones(30)]
PROGRAMS = {  # costs, lower bounds, rows, right sides, and how many coordinates are left
    "hinge": (SUM, np.r_[FREE, np.zeros(30)], np.c_[DATA, -EYE], TARGET - 1, 33),
    "absolute": (SUM, np.full(33, -np.inf), np.c_[np.r_[DATA, -DATA], np.r_[-EYE, -EYE]], np.r_[TARGET, -TARGET], 33),
    "largest": (np.eye(4)[3], np.full(4, -np.inf), np.c_[DATA, -np.ones(30)], TARGET, 34),
    "nested": (
        np.eye(34)[33],
        np.r_[FREE, np.zeros(30), -np.inf],
        np.r_[np.c_[DATA, -EYE, np.zeros(30)], [np.r_[SUM, -1]]],
        np.r_[TARGET - 1, 0],
        33,
    ),
    "caps": (np.array([-1.0, 2, -3]), FREE, np.diag([2.0, -1, 4]), np.ones(3), 3),
}


@pytest.mark.parametrize("kind", PROGRAMS)
def test_the_eliminated_coordinates_come_back(kind):
    costs, lower, rows, bounds, size = PROGRAMS[kind]
    problem = constrained(unconstrained(len(costs), offset=costs, lower=lower), sp.csr_array(rows), bounds, equal=False)
    changed = Epigraphs(problem).problem
    assert (changed.size, len(changed.simplices)) == (size, kind == "largest")
    answer = linprog(costs, rows, bounds, bounds=np.c_[lower, np.full(len(costs), np.inf)])
    outcome, expected = run(problem, "auto")[0], np.r_[answer.x, -answer.ineqlin.marginals]
    assert outcome.converged
    assert outcome.point == pytest.approx(expected, abs=1e-8)
    assert np.all(np.abs(outcome.point - expected) <= outcome.error + 1e-13)


def test_a_method_that_does_not_fit_says_why():
    def refused(problem):
        return {method for method in first_order.METHODS if first_order.refusal(problem, method, Settings())}

    assert refused(game(DATA)) == {"l-bfgs", "accelerated-gradient", "conjugate-residuals", "augmented-lagrangian"}
    assert refused(duopoly([1.0, 2.0])) == set(first_order.METHODS) - {"eg", "vr-eg", "vr-mirror-prox"}
