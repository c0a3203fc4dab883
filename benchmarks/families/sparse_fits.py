"""Large sparse regressions with repeated features, and what one variance-reduced step costs on sparse rows."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from benchmarks import exact
from benchmarks.case import Answer, Ask, Case, Contender, Data, Family, Row, Runs, Setup
from benchmarks.families.logistic import LBFGS, draw_labels, nearest_model
from benchmarks.families.tall import least_norm_model, squares_model
from benchmarks.ours import epoch_timer, every_method
from benchmarks.verdicts import epoch_growth, speedup, speedups
from hvimodel.arrays import Floats, Sparse

ROWS, NONZEROS = 500_000, 20
DISTINCT = 0.8  # the other features are copies


def _features(rows: int, columns: int, nonzeros: int, generator: np.random.Generator) -> Sparse:
    """Positive entries. As with words, the commonest feature is about 80 times as frequent as the rarest."""
    frequency = 1 / (np.arange(columns) + columns / 80)
    places = generator.choice(columns, rows * nonzeros, p=frequency / frequency.sum()).astype(np.int32)
    starts = nonzeros * np.arange(rows + 1, dtype=np.int32)
    features = sparse.csr_array((generator.random(len(places)), places, starts), (rows, columns))
    features.sum_duplicates()
    return features


def _repeated(rows: int, columns: int, labelled: bool) -> Data:
    generator, distinct = np.random.default_rng(0), round(DISTINCT * columns)
    source = generator.permutation(np.r_[:distinct, generator.integers(distinct, size=columns - distinct)])
    features = _features(rows, distinct, round(DISTINCT * NONZEROS), generator)
    margins = features @ generator.standard_normal(distinct)
    features = features[:, source]
    features.sort_indices()
    if labelled:
        return {"X": features, "y": draw_labels(margins, generator), "source": source, "target": np.zeros(columns)}
    return {"X": features, "y": margins + generator.standard_normal(rows), "source": source}


def _reference(data: Data) -> Floats:
    """Fit the distinct features; the least norm shares each weight equally among the copies."""
    source, fit = data["source"], exact.logistic_fit if "target" in data else exact.least_squares_fit
    totals = fit(data["X"][:, np.unique(source, return_index=True)[1]], data["y"])
    return (totals / np.bincount(source))[source]


def _merged(data: Data, weights: Floats) -> Floats:
    """All that the lower level determines."""
    return np.bincount(data["source"], weights).astype(float)


def _scaled_lbfgs(data: Data, ask: Ask) -> Answer:
    """On the lower level alone, the columns may be given one length."""
    features = data["X"]
    scales = (np.bincount(features.indices, features.data**2) / features.shape[0]) ** -0.5
    scaled = sparse.csr_array((features.data * scales[features.indices], features.indices, features.indptr))
    return Answer(scales * LBFGS.run(data | {"X": scaled}, ask).point)


def _saga(data: Data, ask: Ask) -> Answer:
    from sklearn.linear_model import LogisticRegression

    fit = LogisticRegression(
        C=np.inf, solver="saga", fit_intercept=False, tol=ask.tolerance, max_iter=10**6, random_state=0
    )
    fit.fit(data["X"], data["y"])
    return Answer(fit.coef_[0], f"tolerance {ask.tolerance:g}, {fit.n_iter_[0]} epochs")


def _lsqr(data: Data, ask: Ask) -> Answer:
    found = linalg.lsqr(data["X"], data["y"], atol=ask.tolerance, btol=ask.tolerance, conlim=0, iter_lim=10**6)
    return Answer(found[0], f"tolerance {ask.tolerance:g}, {found[2]} iterations")


def _logistic_cases(setup: Setup) -> list[Case]:
    rows, columns = setup.size(ROWS, least=1000), setup.size(20_000, least=40)
    rivals = [
        Contender(
            "SciPy L-BFGS, scaled columns", "scipy", _scaled_lbfgs, tolerances=(1e-8, 1e-9, 1e-11), judged=_merged
        ),
        replace(LBFGS, tolerances=(1e-10, 1e-12), judged=_merged),
        Contender("scikit-learn SAGA", "sklearn", _saga, tolerances=(1e-7, 1e-8, 1e-10), judged=_merged),
    ]
    title, data = f"Sparse logistic, {rows:,}×{columns:,}, least norm", partial(_repeated, rows, columns, True)
    return [Case(title, data, _reference, every_method(nearest_model) + rivals)]


def _judge_logistic(runs: Runs) -> list[Row]:
    ((title, each),) = runs.items()
    row, reduced = speedup(title, each, 1.5), "vr-" in each[0].note
    ours = row.ours if reduced else f"{row.ours}, without variance reduction"
    return [row._replace(ours=ours, target="1.5×, variance-reduced", met=row.met and reduced)]


def _least_norm_cases(setup: Setup) -> list[Case]:
    rows, columns = setup.size(ROWS, least=1000), setup.size(100_000, least=200)
    lsqr = Contender("SciPy LSQR", "scipy", _lsqr, tolerances=(1e-10, 1e-11, 1e-13))
    title, data = f"Sparse least squares, {rows:,}×{columns:,}, least norm", partial(_repeated, rows, columns, False)
    return [Case(title, data, _reference, [*every_method(least_norm_model), lsqr])]


def _wide(rows: int, columns: int) -> Data:
    generator = np.random.default_rng(0)
    return {"X": _features(rows, columns, NONZEROS, generator), "y": generator.standard_normal(rows)}


def _step_cases(setup: Setup) -> list[Case]:
    rows, few = setup.size(ROWS, least=1000), setup.size(1000, least=100)
    timer = epoch_timer(squares_model, method="vr-eg", polish=False)
    return [
        Case(f"Sparse `vr-eg` epochs, {rows:,}×{columns:,}", partial(_wide, rows, columns), None, [timer])
        for columns in (few, 100 * few)
    ]


def _judge_step(runs: Runs) -> list[Row]:
    narrow, wide = (each[0] for each in runs.values())
    return [epoch_growth("Sparse `vr-eg` epoch: 100 times the columns, the same nonzeros", wide, narrow, 3)]


FAMILIES = [
    Family("sparse-step", _step_cases, _judge_step, 15),
    Family("sparse-least-norm", _least_norm_cases, speedups(1 / 2), 45),
    Family("sparse-logistic", _logistic_cases, _judge_logistic, 70),
]
