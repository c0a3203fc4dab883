"""A logistic fit to data on two Dask workers, against the same fit in memory. Making the data is not timed."""

import time
from functools import partial
from typing import Any

import numpy as np
from scipy import special

import hvimodel as hvi
from benchmarks.case import Answer, Ask, Case, Contender, Data, Family, Row, Runs, Setup
from benchmarks.verdicts import figure, is_solved, megabytes
from hvimodel.arrays import Floats

CHUNKS = 16


def _recipe(rows: int, columns: int) -> Data:
    return {"rows": rows // CHUNKS, "truth": np.random.default_rng(0).standard_normal(columns) / columns**0.5}


def _truth(data: Data) -> Floats:
    """Each label is the true probability, so that the fit is exact."""
    return data["truth"]


def _chunk(rows: int, columns: int, seed: int) -> Floats:
    """Neighbouring features are alike, which spreads the curvature."""
    entries = np.random.default_rng(seed).standard_normal((rows, columns))
    entries[:, 1:] += 0.95 * entries[:, :-1]
    return entries


def _fit(features: Any, scores: Floats, ask: Ask) -> Answer:
    start, model = time.perf_counter(), hvi.Model()
    w = model.var("w", features.shape[1])
    model.lower.minimize(hvi.sum(hvi.logistic(features @ w)) - special.expit(scores) @ (features @ w))
    model.upper.minimize(hvi.sum_squares(w))
    result = model.solve(time_limit=ask.seconds)
    figures = {"fit_seconds": time.perf_counter() - start, "optimal": float(result.status == "optimal")}
    return Answer(result["w"], f"{result.status}, {result.solver.method}, {result.solver.epochs:.0f} epochs", figures)


def _on_workers(data: Data, ask: Ask) -> Answer:
    import dask
    import dask.array as da
    from distributed import Client

    shape = data["rows"], len(data["truth"])
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None, memory_limit=0):
        features = da.vstack([da.from_delayed(dask.delayed(_chunk)(*shape, k), shape, float) for k in range(CHUNKS)])
        features = features.persist()
        return _fit(features, (features @ data["truth"]).compute(), ask)


def _in_memory(data: Data, ask: Ask) -> Answer:
    features = np.empty((CHUNKS * data["rows"], len(data["truth"])))
    for k, part in enumerate(np.split(features, CHUNKS)):
        part[:] = _chunk(*part.shape, k)
    return _fit(features, features @ data["truth"], ask)


def _cases(setup: Setup) -> list[Case]:
    rows, columns = setup.size(1_000_000, least=8000), 500 if setup.scale >= 0.1 else 20
    contenders = [Contender("hvimodel, on Dask", "hvimodel", _on_workers, "ours")]
    contenders.append(Contender("hvimodel, in memory", "hvimodel", _in_memory, "ours"))
    title = f"Logistic on {megabytes(8 * rows * columns)}, two Dask workers"
    return [Case(title, partial(_recipe, rows, columns), _truth, contenders)]


def _judge(runs: Runs) -> list[Row]:
    ((title, (spread, whole)),) = runs.items()
    slow, quick = (run.figures.get("fit_seconds", np.nan) for run in (spread, whole))
    times, is_right = (f"{figure(slow)} s", f"in memory: {figure(quick)} s"), is_solved(spread)
    return [
        Row(title, *times, f"{figure(slow / quick)}×", "≤ 2×", is_right and slow <= 2 * quick),
        Row(
            "The client's peak memory",
            megabytes(spread.peak_bytes),
            "",
            "",
            "≤ 1,000 MB",
            is_right and spread.peak_bytes <= 1e9,
        ),
    ]


FAMILIES = [Family("dask", _cases, _judge, 120)]
