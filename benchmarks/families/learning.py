"""Sums whose rows read several numbers: the worst of some groups, softmax, and an adversary's weight on each row."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import optimize, special

import hvimodel as hvi
from benchmarks.case import Answer, Ask, Case, Contender, Data, Family, Row, Runs, Setup
from benchmarks.exact import require
from benchmarks.ours import hvimodel
from benchmarks.peers import minimize, peers
from benchmarks.verdicts import peak_memory, speedup
from hvimodel.arrays import Floats

GROUPS, CLASSES = 4, 8
CONDITION = 1e3  # of the groups' curvature
TAIL = 0.5  # the share of the rows that a CVaR averages


def _whitening(*parts: Floats) -> Floats:
    """Onto the row space, so that what is found there has the least norm."""
    values, vectors = np.linalg.eigh(sum(part.T @ part / len(part) for part in parts))
    return (vectors / np.sqrt(np.abs(values)))[:, values > 1e-10 * values[-1]]


def _weights(data: Data, point: Floats) -> Floats:
    return point[: data["X"].shape[-1]]


def _groups(rows: int, columns: int) -> Data:
    """Each row holds its label's sign already."""
    generator, rank = np.random.default_rng(0), columns * 5 // 6
    mixing = np.geomspace(1, CONDITION**-0.5, rank)[:, None] * np.linalg.qr(generator.normal(size=(columns, rank)))[0].T
    centres = (0.7 + 0.7 * generator.standard_normal((GROUPS, 1, rank))) / rank**0.5
    return {"X": (generator.standard_normal((GROUPS, rows // GROUPS, rank)) + centres) @ mixing}


def _groups_model(data: Data) -> "hvi.Model":
    model = hvi.Model()
    w, p = model.var("w", data["X"].shape[2]), model.var("p", GROUPS, domain=hvi.simplex())
    model.lower.saddle(sum(p[k] * hvi.mean(hvi.logistic(part @ w)) for k, part in enumerate(data["X"])), min=w, max=p)
    model.upper.minimize(hvi.sum_squares(w))
    return model


def _slsqp(data: Data, ask: Ask) -> Answer:
    basis, last = _whitening(*data["X"]), {}

    def scores(point: Floats) -> Floats:
        if point.tobytes() not in last:
            last.clear()
            last[point.tobytes()] = data["X"] @ (basis @ point[:-1])
        return last[point.tobytes()]

    def slack(point: Floats) -> Floats:
        return point[-1] + special.log_expit(-scores(point)).mean(axis=1)

    def derivatives(point: Floats) -> Floats:
        slopes = [special.expit(own) @ part / len(part) for own, part in zip(scores(point), data["X"], strict=True)]
        return np.c_[-np.array(slopes) @ basis, np.ones(GROUPS)]

    top, options = np.eye(basis.shape[1] + 1)[-1], {"ftol": ask.tolerance, "maxiter": 1000}
    limits = {"type": "ineq", "fun": slack, "jac": derivatives}
    found = optimize.minimize(top.dot, top, jac=lambda _: top, constraints=limits, method="SLSQP", options=options)
    return Answer(basis @ found.x[:-1], f"{found.nit} iterations")


def _groups_reference(data: Data) -> Floats:
    """Newton's method on the conditions under which all the groups tie, with positive weights."""
    parts, basis = data["X"], _whitening(*data["X"])
    w, p, ones = np.zeros(len(basis)), np.full(GROUPS, 1 / GROUPS), np.ones((GROUPS, 1))
    for _ in range(30):
        odds, count = special.expit(parts @ w), parts.shape[1]
        slopes = np.einsum("gi,gij->gj", odds, parts) @ basis / count
        curvatures = sum(
            share * part.T @ ((q * (1 - q))[:, None] * part) for share, q, part in zip(p, odds, parts, strict=True)
        )
        rows = [
            [basis.T @ curvatures @ basis / count, slopes.T, 0 * slopes.T[:, :1]],
            [slopes, 0 * ones.T * ones, ones],
        ]
        matrix = np.block([*rows, [0 * slopes[:1], ones.T, 0 * ones[:1]]])
        step = np.linalg.solve(matrix, -np.r_[p @ slopes, np.logaddexp(0, parts @ w).mean(axis=1), 0])
        w, p = w + basis @ step[: -GROUPS - 1], p + step[-GROUPS - 1 : -1]
        if np.abs(step[:-1]).max() < 1e-11:
            break
    require(np.abs(step[:-1]).max() < 1e-11 and p.min() > 0, "the groups do not all tie")
    return w


def _group_cases(setup: Setup) -> list[Case]:
    rows, columns = setup.size(400_000, least=4000), 60 if setup.scale >= 0.1 else 12
    title, data = f"Worst of four groups, {rows:,}×{columns}", partial(_groups, rows, columns)
    ours = replace(hvimodel(_groups_model), judged=_weights)
    slsqp = Contender("SciPy SLSQP, whitened", "scipy", _slsqp, tolerances=(1e-12, 1e-14, 1e-16, 1e-18))
    sampled, whole = (
        replace(hvimodel(_groups_model, name, role, method=name, geometry="hessian", polish=False), judged=_weights)
        for name, role in (("vr-mirror-prox", "ours"), ("eg", "peer"))
    )
    return [
        Case(title, data, _groups_reference, [ours, slsqp]),
        Case(
            "The same, `vr-mirror-prox` against `eg` in the Hessian's distance",
            data,
            _groups_reference,
            [sampled, whole],
        ),
    ]


def _classes(rows: int, columns: int) -> Data:
    generator = np.random.default_rng(0)
    features = generator.standard_normal((rows, columns))
    scores = 0.4 * features @ generator.standard_normal((columns, CLASSES)) + generator.gumbel(size=(rows, CLASSES))
    return {"X": features, "Y": np.eye(CLASSES)[scores.argmax(axis=1)]}


def _softmax_model(data: Data) -> "hvi.Model":
    model = hvi.Model()
    w = model.var("w", (data["X"].shape[1], CLASSES))
    model.lower.minimize(hvi.sum(hvi.log_sum_exp(data["X"] @ w, axis=1)) - hvi.sum(data["Y"] * (data["X"] @ w)))
    model.upper.minimize(hvi.sum_squares(w))
    return model


def _scikit_learn(solver: str, data: Data, ask: Ask) -> Answer:
    from sklearn.linear_model import LogisticRegression

    fit = LogisticRegression(C=np.inf, solver=solver, fit_intercept=False, tol=ask.tolerance, max_iter=10**5)
    found = fit.fit(data["X"], data["Y"].argmax(axis=1)).coef_
    return Answer((found - found.mean(axis=0)).T.ravel())


def _softmax_reference(data: Data) -> Floats:
    """Newton's steps from zero keep each feature's weights adding up to zero."""
    features, w = data["X"], np.zeros((data["X"].shape[1], CLASSES))
    for _ in range(30):
        odds = special.softmax(features @ w, axis=1)
        spread = (features[:, :, None] * odds[:, None, :]).reshape(len(odds), -1)
        hessian = np.kron(np.ones((len(w), len(w))), np.eye(CLASSES)) * np.repeat(features.T @ spread, CLASSES, axis=0)
        step = np.linalg.lstsq(hessian - spread.T @ spread, (features.T @ (odds - data["Y"])).ravel(), rcond=1e-10)[0]
        w -= step.reshape(w.shape)
        if np.abs(step).max() < 1e-10:
            break
    require(np.abs(step).max() < 1e-10, "Newton's method did not converge")
    return w.ravel()


def _softmax_cases(setup: Setup) -> list[Case]:
    rows, columns = setup.size(50_000, least=1000), 40 if setup.scale >= 0.1 else 6
    rivals = [
        Contender(f"scikit-learn {name}", "sklearn", partial(_scikit_learn, name), tolerances=(1e-7, 1e-8, 1e-9, 1e-11))
        for name in ("newton-cg", "lbfgs", "newton-cholesky")
    ]
    title = f"Softmax, {rows:,}×{columns}, {CLASSES} classes"
    return [Case(title, partial(_classes, rows, columns), _softmax_reference, [hvimodel(_softmax_model), *rivals])]


def _rows(rows: int, is_tail: bool) -> Data:
    """20 features of rank 15. Each row holds its label's sign already."""
    generator = np.random.default_rng(0)
    features = generator.standard_normal((rows, 15)) @ generator.standard_normal((15, 20)) / 4
    labels = np.sign(features @ generator.standard_normal(20) + 2 * generator.standard_normal(rows))
    return {"X": -labels[:, None] * features, "cap": 1 / (TAIL * rows) if is_tail else np.inf}


def _rows_model(data: Data) -> "hvi.Model":
    model, (rows, columns) = hvi.Model(), data["X"].shape
    w, p = model.var("w", columns), model.var("p", rows, domain=hvi.simplex(), upper=data["cap"])
    paid = p @ hvi.logistic(data["X"] @ w)
    model.lower.saddle(paid if data["cap"] < 1 else paid - rows / 2 * hvi.sum_squares(p - 1 / rows), min=w, max=p)
    model.upper.minimize(hvi.sum_squares(w))
    return model


def _eliminated(data: Data, ask: Ask) -> Answer:
    """The worst weights are those of a partition, or of a projection onto the simplex."""
    rows, basis = len(data["X"]), _whitening(data["X"])
    features = data["X"] @ basis

    def worst(w: Floats) -> tuple[float, Floats]:
        scores = features @ w
        losses = -special.log_expit(-scores)
        if data["cap"] < 1:
            p, penalty = np.zeros(rows), 0.0
            p[np.argpartition(-losses, round(TAIL * rows))[: round(TAIL * rows)]] = data["cap"]
        else:
            p, kept = (1 + losses - losses.mean()) / rows, np.ones(rows, dtype=bool)
            while p.min() < 0:
                kept &= p > 0
                p = kept * (p - (p @ kept - 1) / kept.sum())
            penalty = rows / 2 * np.sum((p - 1 / rows) ** 2)
        return p @ losses - penalty, (p * special.expit(scores)) @ features

    options = {"gtol": ask.tolerance, "ftol": 0.0, "maxiter": 10**6, "maxfun": 10**6, "maxcor": 30}
    return Answer(
        basis @ optimize.minimize(worst, np.zeros(basis.shape[1]), jac=True, method="L-BFGS-B", options=options).x
    )


def _by_cones(data: Data, solver: str, ask: Ask) -> Floats:
    import cvxpy as cp

    basis = _whitening(data["X"])
    w, level = cp.Variable(basis.shape[1]), cp.Variable()
    excess = cp.logistic(data["X"] @ basis @ w) - level
    paid = cp.sum(cp.pos(excess)) / TAIL if data["cap"] < 1 else cp.sum_squares(cp.pos(excess + 1)) / 2
    minimize(len(data["X"]) * level + paid, [], solver, ask)
    return basis @ np.asarray(w.value)


def _rows_reference(data: Data) -> Floats:
    """The penalty's weights come from one smooth problem. Proximal steps in the weights lead on to those of a CVaR."""
    rows, basis, cap = len(data["X"]), _whitening(data["X"]), data["cap"]
    features, point, centre = data["X"] @ basis, np.zeros(basis.shape[1] + 1), np.full(rows, 1 / rows)

    def derivatives(point: Floats, gain: float) -> tuple[Floats, Floats, Floats]:
        odds, losses = special.expit(features @ point[:-1]), np.logaddexp(0, features @ point[:-1])
        p, lines = (
            np.clip(centre + gain * (losses - point[-1]), 0, cap),
            np.c_[odds[:, None] * features, -np.ones(rows)],
        )
        hessian = gain * (inside := lines[(p > 0) & (p < cap)]).T @ inside
        hessian[:-1, :-1] += features.T @ ((p * odds * (1 - odds))[:, None] * features)
        return p @ lines + np.eye(len(point))[-1], hessian, p

    for gain in np.minimum(3.0 ** np.arange(25) / rows, 10.0) if cap < 1 else [1 / rows]:
        for _ in range(50):
            gradient, hessian, p = derivatives(point, gain)
            step = np.linalg.lstsq(hessian, gradient)[0]
            while derivatives(point - step, gain)[0] @ step < -0.5 * gradient @ step and np.abs(step).max() > 1e-13:
                step /= 2
            point -= step
            if np.abs(step).max() < 1e-13:
                break
        moved, centre = np.abs(p - centre).max() / gain, p
    require(np.abs(gradient).max() < 1e-11 and (cap > 1 or moved < 1e-11), "the weights did not settle")
    return basis @ point[:-1]


def _row_cases(setup: Setup) -> list[Case]:
    rows, ours = setup.size(100_000, least=1000), replace(hvimodel(_rows_model), judged=_weights)
    by_hand = Contender("SciPy L-BFGS, weights eliminated", "scipy", _eliminated, tolerances=(1e-7, 1e-8, 1e-9, 1e-11))
    contenders = [ours, *peers(_by_cones, ("Clarabel",), " through CVXPY"), by_hand]
    return [
        Case(
            f"A weight on each of {rows:,} rows, {kind}",
            partial(_rows, rows, kind == "CVaR"),
            _rows_reference,
            contenders,
            40,
        )
        for kind in ("chi-square", "CVaR")
    ]


def _judge(targets: tuple[float, ...], runs: Runs) -> list[Row]:
    pairs = zip(runs.items(), targets, strict=True)
    return [
        row for (title, each), target in pairs for row in (speedup(title, each, target), peak_memory(title, each[0]))
    ]


def _judge_rows(runs: Runs) -> list[Row]:
    rows = []
    for title, (ours, conic, by_hand) in runs.items():
        rows += [speedup(title, [ours, conic], 30), speedup(title, [ours, by_hand], 1 / 3), peak_memory(title, ours)]
    return rows


FAMILIES = [
    Family("worst-group", _group_cases, partial(_judge, (1, 4)), 30),
    Family("softmax", _softmax_cases, partial(_judge, (1,)), 15),
    Family("row-weights", _row_cases, _judge_rows, 120),
]
