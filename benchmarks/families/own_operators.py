"""Operators that users bring: a fast transform in a model, and components handed to `lowlevel`."""

from functools import partial

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator

import hvimodel as hvi
from benchmarks.case import Answer, Ask, Case, Contender, Data, Family, Row, Runs, Setup
from benchmarks.ours import hvimodel
from benchmarks.verdicts import peak_memory, speedup, timing
from hvimodel.arrays import Floats


def _samples(size: int) -> Data:
    """A quarter of a cosine transform, with ten measurements for each spike: far inside exact recovery."""
    generator, signal = np.random.default_rng(0), np.zeros(size)
    signal[generator.choice(size, size // 40, replace=False)] = generator.standard_normal(size // 40)
    rows = np.sort(generator.choice(size, size // 4, replace=False))
    return {"rows": rows, "b": fft.dct(signal, norm="ortho")[rows], "signal": signal}


def _signal(data: Data) -> Floats:
    return data["signal"]


def _transform(data: Data) -> LinearOperator:
    rows, size = data["rows"], len(data["signal"])
    return LinearOperator(
        (len(rows), size),
        lambda x: fft.dct(x, norm="ortho")[rows],
        lambda y: fft.idct(np.bincount(rows, y, size), norm="ortho"),
        dtype=float,
    )


def _pursuit_model(data: Data) -> "hvi.Model":
    model = hvi.Model()
    x = model.var("x", len(data["signal"]))
    model.lower.minimize(hvi.sum_squares(_transform(data) @ x - data["b"]))
    model.upper.minimize(hvi.norm1(x))
    return model


def _douglas_rachford(data: Data, ask: Ask) -> Answer:
    """The rows are orthonormal, so a projection is one product each way."""
    transform = _transform(data)
    z = transform.T @ data["b"]
    threshold = 0.1 * np.abs(z).max()
    for count in range(10**6):  # noqa: B007
        x = z - np.clip(z, -threshold, threshold)
        move = x - z + transform.T @ (data["b"] - transform @ (2 * x - z))
        z += move
        if np.abs(move).max() < ask.tolerance:
            break
    return Answer(x, f"{count} iterations")


def _pursuit_cases(setup: Setup) -> list[Case]:
    size = 2 ** round(np.log2(setup.size(65_536, least=512)))
    by_hand = Contender("SciPy Douglas-Rachford", "scipy", _douglas_rachford, tolerances=(1e-6, 1e-7, 1e-8, 1e-10))
    title = f"Basis pursuit through a partial DCT, {size:,} unknowns"
    return [Case(title, partial(_samples, size), _signal, [hvimodel(_pursuit_model), by_hand])]


def _judge_pursuit(runs: Runs) -> list[Row]:
    return [row for title, each in runs.items() for row in (speedup(title, each, 1 / 3), peak_memory(title, each[0]))]


def _system() -> Data:
    generator = np.random.default_rng(0)
    return {"A": generator.normal(size=(20, 50)), "b": generator.normal(size=20), "start": generator.normal(size=50)}


def _least_norm(data: Data) -> Floats:
    return np.linalg.pinv(data["A"]) @ data["b"]


def _by_lowlevel(data: Data, _: Ask) -> Answer:
    from hvimodel import lowlevel

    rows = [lambda z, a=a, c=c: (a @ z - c) * a for a, c in zip(data["A"], data["b"], strict=True)]
    run = lowlevel.solve(rows, data["start"], upper=lambda z: z)
    return Answer(run.point, f"{run.epochs:.0f} epochs")


def _lowlevel_cases(_: Setup) -> list[Case]:
    ours = Contender("hvimodel", "hvimodel", _by_lowlevel, "ours")
    return [Case("Least norm, 20×50, by `lowlevel` with its defaults", _system, _least_norm, [ours])]


def _judge_lowlevel(runs: Runs) -> list[Row]:
    ((title, (run,)),) = runs.items()
    error = np.inf if run.error is None else run.error
    return [Row(title, timing(run), "the pseudo-inverse", f"error {error:.0e}", "under 1e-4", error < 1e-4)]


FAMILIES = [
    Family("matrix-free", _pursuit_cases, _judge_pursuit, 15),
    Family("lowlevel", _lowlevel_cases, _judge_lowlevel, 10),
]
