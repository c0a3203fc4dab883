"""Building and compiling a model whose scalar terms are written one by one."""

from functools import partial

import numpy as np

import hvimodel as hvi
from benchmarks.case import Answer, Ask, Case, Contender, Data, Family, Row, Runs, Setup
from benchmarks.verdicts import speedup, within_seconds


def _terms(count: int) -> Data:
    generator, size = np.random.default_rng(0), max(2, count // 100)
    entries, (slopes, values) = generator.integers(size, size=count), generator.standard_normal((2, count))
    return {"size": size, "terms": list(zip(entries.tolist(), slopes.tolist(), values.tolist(), strict=True))}


def _ours(data: Data, _: Ask) -> Answer:
    model = hvi.Model()
    x = model.var("x", data["size"])
    model.lower.minimize(sum(hvi.square(slope * x[entry] - value) for entry, slope, value in data["terms"]))
    model.check()
    return Answer()


def _cvxpy(data: Data, _: Ask) -> Answer:
    import cvxpy as cp
    from cvxpy.atoms.affine.add_expr import AddExpression

    x = cp.Variable(data["size"])
    # One sum of many terms, since adding them two at a time copies the list at every step.
    total = AddExpression([cp.square(slope * x[entry] - value) for entry, slope, value in data["terms"]])
    cp.Problem(cp.Minimize(total)).get_problem_data(cp.CLARABEL)
    return Answer()


def _cases(setup: Setup) -> list[Case]:
    count = setup.size(100_000)
    contenders = [Contender("hvimodel", "hvimodel", _ours, "ours"), Contender("CVXPY", "cvxpy", _cvxpy)]
    return [Case(f"Building {count:,} scalar terms", partial(_terms, count), None, contenders, 12)]


def _judge(runs: Runs) -> list[Row]:
    ((title, each),) = runs.items()
    return [within_seconds(title, each[0], 4), speedup(title, each, 10)]


FAMILIES = [Family("building", _cases, _judge, 65)]
