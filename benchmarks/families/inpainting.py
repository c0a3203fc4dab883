"""The picture of least total variation that fits 30% of the pixels."""

from functools import partial

import numpy as np
from scipy import sparse

import hvimodel as hvi
from benchmarks import direct
from benchmarks.case import Answer, Ask, Case, Contender, Data, Family, Setup, distance, error_in_values
from benchmarks.ours import hvimodel
from benchmarks.verdicts import speedups
from hvimodel.arrays import Floats


def _picture(size: int) -> Data:
    i, j = np.indices((size, size)) / size
    picture = ((i - 0.5) ** 2 / 0.16 + (j - 0.5) ** 2 / 0.1 < 1) - 0.5 * ((i - 0.4) ** 2 + (j - 0.45) ** 2 < 0.02)
    return {"picture": picture, "seen": np.random.default_rng(0).random((size, size)) < 0.3}


def _model(data: Data) -> "hvi.Model":
    model = hvi.Model()
    x = model.var("x", data["seen"].shape)
    down, across = (hvi.reshape(shifted - x[:-1, :-1], 1, -1) for shifted in (x[1:, :-1], x[:-1, 1:]))
    model.lower.minimize(hvi.sum_squares(data["seen"].astype(float) * (x - data["picture"])))
    model.upper.minimize(hvi.sum(hvi.norm2(hvi.vstack(down, across), axis=0)))
    return model


def _by_cones(data: Data, ask: Ask) -> Answer:
    """One cone program in the pixels not seen, and a bound on each gradient's length."""
    import clarabel

    seen, point = data["seen"].ravel(), (data["picture"] * data["seen"]).ravel()
    places, pixels = np.arange(seen.size).reshape(data["seen"].shape), sparse.eye_array(seen.size, format="csr")
    corner, count = pixels[places[:-1, :-1].ravel()], places[1:, 1:].size
    steps = sparse.vstack([pixels[each.ravel()] - corner for each in (places[1:, :-1], places[:-1, 1:])], format="csc")
    matrix = sparse.block_array([[None, sparse.eye_array(count)], [steps[:, ~seen], None]], format="csr")
    by_cone = np.arange(3 * count).reshape(3, count).T.ravel()
    cost, right = np.r_[np.zeros((~seen).sum()), np.ones(count)], np.r_[np.zeros(count), steps @ point][by_cone]
    cones = [clarabel.SecondOrderConeT(3)] * count
    found = direct.conic(sparse.csc_array((len(cost),) * 2), cost, -matrix[by_cone], right, cones, ask)
    point[~seen] = found.x[:-count]
    return Answer(point)


def _reference(data: Data) -> Floats:
    return _by_cones(data, Ask(1e-10, np.inf, 1)).point


def _variation(x: Floats) -> float:
    return np.hypot(x[1:, :-1] - x[:-1, :-1], x[:-1, 1:] - x[:-1, :-1]).sum()


def _error(data: Data, point: Floats, reference: Floats) -> float:
    """The picture need not be unique, so it is judged by its fit and its variation."""
    seen = data["seen"]
    found, known = point.reshape(seen.shape), reference.reshape(seen.shape)
    misfit = distance(found[seen], data["picture"][seen])
    return max(misfit, error_in_values([_variation(found)], np.array([_variation(known)])))


def _cases(setup: Setup) -> list[Case]:
    size = setup.size(128, least=12)
    contenders = [hvimodel(_model), Contender("Clarabel", "cvxpy", _by_cones, tolerances=(1e-8, 1e-10))]
    return [Case(f"Inpainting, {size}×{size}", partial(_picture, size), _reference, contenders, measure=_error)]


FAMILIES = [Family("inpainting", _cases, speedups(1 / 1.5), 15)]
