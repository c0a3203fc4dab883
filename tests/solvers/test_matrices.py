"""Fits to data that is only applied, in single precision, or on a Dask cluster."""

import tracemalloc

import numpy as np
import pytest
from scipy.fft import dct, idct
from scipy.sparse.linalg import LinearOperator

import hvimodel as hvi
from hvimodel import arrays

RANDOM = np.random.default_rng(0)
MIXING = RANDOM.standard_normal((6, 8)) * np.geomspace(1, 0.03, 6)[:, None]
X, Y = RANDOM.standard_normal((20_000, 6)) @ MIXING, RANDOM.standard_normal(20_000)
NEAREST = np.linalg.lstsq(X, Y, rcond=1e-10)[0]
SAMPLED = {"method": "vr-mirror-prox", "geometry": "hessian"}


def least_norm(matrix, target=Y):
    model = hvi.Model()
    w = model.var("w", matrix.shape[1])
    model.lower.minimize(hvi.sum_squares(matrix @ w - target))
    model.upper.minimize(hvi.sum_squares(w))
    return model


def assert_selected(result, expected=NEAREST):
    assert result.status == "optimal"
    assert result["w"] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("method", ["auto", "eg", "vr-eg"])
def test_selection_through_an_operator(method):
    wide = RANDOM.standard_normal((30, 70))
    operator = LinearOperator(wide.shape, wide.__matmul__, wide.T.__matmul__, dtype=float)
    assert_selected(least_norm(operator, Y[:30]).solve(method=method), np.linalg.pinv(wide) @ Y[:30])


def test_basis_pursuit_through_a_partial_transform():
    size, random, products = 4096, np.random.default_rng(1), []
    rows, signal = random.choice(size, 1024, replace=False), np.zeros(size)
    signal[random.choice(size, 60, replace=False)] = random.standard_normal(60)

    def forward(x):
        products.append(1)
        return dct(x, norm="ortho")[rows]

    operator = LinearOperator((1024, size), forward, lambda y: idct(np.bincount(rows, y, size), norm="ortho"))
    model = hvi.Model()
    w = model.var("w", size)
    model.lower.minimize(hvi.sum_squares(operator @ w - forward(signal)))
    model.upper.minimize(hvi.norm1(w))
    assert_selected(model.solve(), signal)
    assert len(products) < size  # so it was never formed


@pytest.mark.parametrize("options", [{}, SAMPLED])
def test_single_precision_is_not_widened(options):
    data, target = RANDOM.standard_normal((60_000, 100), dtype=np.float32), np.tile(Y, 3)
    least_norm(data[:1000], Y[:1000]).solve(**SAMPLED)  # what is loaded once does not count
    tracemalloc.start()
    result = least_norm(data, target).solve(**options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_selected(result, np.linalg.lstsq(data.astype(float), target)[0])
    assert peak < 2 * data.nbytes


def test_a_callback_sees_the_point_improve():
    seen = []
    least_norm(X).solve(polish=False, callback=lambda step: step.level or seen.append(step.values["w"]), **SAMPLED)
    errors = [np.abs(MIXING @ (w - NEAREST)).max() for w in seen]
    assert errors[0] > 1e-4 and errors[-1] < 1e-10


@pytest.fixture
def cluster():
    distributed = pytest.importorskip("distributed")
    settings = {"processes": False, "threads_per_worker": 1, "dashboard_address": None, "protocol": "inproc://"}
    with distributed.LocalCluster(n_workers=2, **settings) as local, distributed.Client(local, timeout=5) as client:
        yield client


def chunked(data):
    return pytest.importorskip("dask.array").from_array(data, chunks=(len(data) // 3, -1))


def test_a_lost_worker_does_not_change_the_answer(cluster):
    data = chunked(X).persist()
    whole = least_norm(data).solve(**SAMPLED)
    assert_selected(whole)

    def lose_one(step):
        if step.epochs > 8 and len(workers := cluster.nthreads()) == 2:
            cluster.sync(cluster.cluster.scheduler.remove_worker, min(workers), stimulus_id="test")

    result = least_norm(data).solve(callback=lose_one, **SAMPLED)
    assert len(cluster.nthreads()) == 1
    assert np.array_equal(result["w"], whole["w"])


@pytest.mark.parametrize("lost", ["workers", "scheduler"])
def test_a_lost_cluster_is_an_error_and_not_a_wait(cluster, lost, monkeypatch):
    monkeypatch.setattr(arrays, "WORKERLESS_SECONDS", 1.0)
    end = cluster.cluster.close if lost == "scheduler" else lambda: cluster.cluster.scale(0)
    with pytest.raises(ConnectionError, match="the Dask cluster"):
        least_norm(chunked(X).persist()).solve(callback=lambda _: end())


def test_softmax_on_chunks_without_a_cluster():
    classes = np.eye(3)[RANDOM.integers(3, size=len(X))]

    def solved(data):
        model = hvi.Model()
        scores = data @ model.var("w", (8, 3))
        model.lower.minimize(hvi.sum(hvi.log_sum_exp(scores, axis=1)) - hvi.sum(classes * scores))
        return model.solve(**SAMPLED)

    shares = np.exp(X @ solved(chunked(X))["w"])
    assert np.abs(X.T @ (shares / shares.sum(axis=1, keepdims=True) - classes)).max() < 1e-7
