"""A journal's row is reused only for the same problem."""

import numpy as np
from scipy.sparse.linalg import aslinearoperator

import hvimodel as hvi
from hvimodel.sweep.digest import digest


def fingerprint(corner=1.0, allowance=None, k=2):
    model = hvi.Model()
    x = model.var("x", 4)
    model.lower.minimize(hvi.sum_squares(aslinearoperator(np.diag([1, 1, 1, corner])) @ x) + hvi.sum_largest(x, k))
    model.upper.minimize(hvi.sum(x))
    if allowance:
        model.lower.within(**allowance)
    return digest(model.declaration())


def test_operators_allowances_and_orders_all_count():
    changes = [{}, {"corner": 2}, {"k": 3}, {"allowance": {"amount": 1}}, {"allowance": {"percent": 1}}]
    assert len({fingerprint(**change) for change in changes}) == len(changes)
    assert fingerprint() == fingerprint()


def test_the_first_releases_journals_still_match():
    model = hvi.Model()
    x = model.var("x", 2, lower=0)
    model.lower.minimize(hvi.sum(x))
    model.upper.minimize(hvi.sum_squares(x - 1))
    assert digest(model.declaration()) == "f73d1cdb8d32d023e91eb4dd976e469771a4d2057df0c993ff4405be9ec4d10d"
