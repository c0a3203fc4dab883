"""Logistic regression on collinear features: the fit nearest a random point, and the one of least l1 norm."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg, optimize, special

import hvimodel as hvi
from benchmarks import exact
from benchmarks.case import Answer, Ask, Case, Contender, Data, Family, Setup
from benchmarks.ours import every_method, hvimodel
from benchmarks.peers import minimize, peers
from benchmarks.verdicts import speedups
from hvimodel.arrays import Floats

COLUMNS, RANK = 100, 60


def draw_labels(margins: Floats, generator: np.random.Generator) -> Floats:
    return np.where(generator.random(len(margins)) < special.expit(margins / margins.std()), 1.0, -1.0)


def _collinear(rows: int, columns: int) -> Data:
    generator, rank = np.random.default_rng(0), columns * RANK // COLUMNS
    hidden, mixing = generator.standard_normal((rows, rank)), generator.standard_normal((rank, columns)) / rank**0.5
    labels = draw_labels(hidden @ generator.standard_normal(rank), generator)
    return {"X": hidden @ mixing, "y": labels, "target": generator.standard_normal(columns)}


def _solution_set(data: Data) -> tuple[Floats, Floats]:
    """The fits are the points with these coordinates in this orthonormal basis."""
    _, singular, right = np.linalg.svd(data["X"], full_matrices=False)
    basis = right[singular > 1e-10 * singular[0]].T
    return basis, exact.logistic_fit(data["X"] @ basis, data["y"])


def _project(basis: Floats, coordinates: Floats, target: Floats) -> Floats:
    return target + basis @ (coordinates - target @ basis)


def _nearest_reference(data: Data) -> Floats:
    return _project(*_solution_set(data), data["target"])


def _sparsest_reference(data: Data) -> Floats:
    basis, coordinates = _solution_set(data)
    found = optimize.linprog(np.ones(2 * len(basis)), A_eq=np.c_[basis.T, -basis.T], b_eq=coordinates)
    return np.subtract(*np.split(found.x, 2))


def fit_model(data: Data) -> "hvi.Model":
    model = hvi.Model()
    w = model.var("w", data["X"].shape[1])
    model.lower.minimize(hvi.mean(hvi.logistic(-data["y"] * (data["X"] @ w))))
    return model


def nearest_model(data: Data) -> "hvi.Model":
    model = fit_model(data)
    model.upper.minimize(hvi.sum_squares(model["w"] - data["target"]))
    return model


def _sparsest_model(data: Data) -> "hvi.Model":
    model = fit_model(data)
    model.upper.minimize(hvi.norm1(model["w"]))
    return model


def _row_space(features: Floats) -> Floats:
    values, vectors = np.linalg.eigh(features.T @ features)
    return vectors[:, values > 1e-10 * values[-1]]


def _by_cones(sparsest: bool, data: Data, solver: str, ask: Ask) -> Floats:
    """The first stage is posed in the row space, where it is smaller and has one solution."""
    import cvxpy as cp

    basis = _row_space(data["X"])
    fit, w = cp.Variable(basis.shape[1]), cp.Variable(len(basis))
    minimize(cp.sum(cp.logistic((-data["y"][:, None] * (data["X"] @ basis)) @ fit)), [], solver, ask)
    if not sparsest:
        return _project(basis, np.asarray(fit.value), data["target"])
    minimize(cp.norm1(w), [basis.T @ w == fit.value], solver, ask)
    return np.asarray(w.value)


def _expert(data: Data, ask: Ask) -> Answer:
    basis = _row_space(data["X"])
    signed, fit = data["y"][:, None] * (data["X"] @ basis), np.zeros(basis.shape[1])
    for _ in range(50):
        wrong = special.expit(-(signed @ fit))
        scaled = np.sqrt(wrong * (1 - wrong))[:, None] * signed
        step = linalg.cho_solve(linalg.cho_factor(scaled.T @ scaled), wrong @ signed)
        fit += step
        if np.abs(step).max() < ask.tolerance:
            break
    return Answer(_project(basis, fit, data["target"]))


def _lbfgs(data: Data, ask: Ask) -> Answer:
    """Its steps lie in the row space, so from the target it ends on the nearest fit."""
    features, labels = data["X"], data["y"]

    def loss(w: Floats) -> tuple[float, Floats]:
        margins = labels * (features @ w)
        return -special.log_expit(margins).mean(), (-labels * special.expit(-margins)) @ features / len(labels)

    options = {"gtol": ask.tolerance, "ftol": 0.0, "maxiter": 10**6, "maxfun": 10**6}
    return Answer(optimize.minimize(loss, data["target"], jac=True, method="L-BFGS-B", options=options).x)


LBFGS = Contender("SciPy L-BFGS", "scipy", _lbfgs, tolerances=(1e-7, 1e-8, 1e-9, 1e-10, 1e-12))


def _sizes(setup: Setup) -> tuple[str, partial[Data]]:
    rows, columns = setup.size(20_000, least=200), COLUMNS if setup.scale >= 0.1 else 10
    return f"Logistic, {rows:,}×{columns} of rank {columns * RANK // COLUMNS}", partial(_collinear, rows, columns)


def _conic_cases(setup: Setup) -> list[Case]:
    title, data = _sizes(setup)
    nearest, sparsest = (peers(partial(_by_cones, flag), ("SCS", "Clarabel")) for flag in (False, True))
    return [
        Case(f"{title}, nearest", data, _nearest_reference, every_method(nearest_model) + nearest),
        Case(f"{title}, least ℓ₁", data, _sparsest_reference, every_method(_sparsest_model) + sparsest),
    ]


def _expert_cases(setup: Setup) -> list[Case]:
    title, data = _sizes(setup)
    expert = replace(LBFGS, name="NumPy Newton", run=_expert, tolerances=(1e-3, 1e-5, 1e-8))
    contenders = [hvimodel(nearest_model), expert, LBFGS]
    return [Case(f"{title}, nearest, against expert code", data, _nearest_reference, contenders)]


FAMILIES = [
    Family("logistic", _conic_cases, speedups(200, 200), 140),
    Family("logistic-expert", _expert_cases, speedups(0.7), 5),
]
