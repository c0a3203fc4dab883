"""NumPy, MATLAB, Matrix Market and LIBSVM files, against the writers of NumPy and SciPy."""

import io
import tracemalloc
import zipfile

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from hvimodel.data import load_array, read_libsvm
from hvimodel.errors import DataError

A = np.array([[1.0, 0, 2, 0], [0, 0, -3, 4.5]])


def dense(path, key=None):
    values = load_array(path, key).values
    assert values.dtype == np.float64
    return values.toarray() if sparse.issparse(values) else values


@pytest.mark.parametrize("array", [A, A.T, A.astype(">f4"), A.astype(int), A > 0, np.ones((2, 1, 3)), np.array(3.0)])
def test_npy(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    assert np.array_equal(dense(tmp_path / "a.npy"), array)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_large_npy_is_mapped_and_still_checked(tmp_path, dtype):
    array = np.ones((2500, 1000), dtype)
    np.save(tmp_path / "a.npy", array)
    array[1500, 7] = np.nan
    np.save(tmp_path / "gap.npy", array)
    tracemalloc.start()
    try:
        values = load_array(tmp_path / "a.npy").values
        with pytest.raises(DataError, match="row 1501, column 8"):
            load_array(tmp_path / "gap.npy")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert isinstance(values, np.memmap)
    assert peak < array.nbytes / 20


def test_pickles_are_never_loaded(tmp_path):
    objects = np.array([{}, []], dtype=object)
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", a=objects)
    for name in ("a.npy", "a.npz"):
        with pytest.raises(DataError, match="never loaded"):
            load_array(tmp_path / name)


def test_a_declared_size_is_not_believed(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("a.npy", header.getvalue())
    for name in ("a.npy", "a.npz"):
        with pytest.raises(DataError, match="cut short"):
            load_array(tmp_path / name)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_sparse_npz_stays_sparse(tmp_path, layout):
    sparse.save_npz(tmp_path / "a.npz", sparse.csr_array(A).asformat(layout))
    assert load_array(tmp_path / "a.npz").values.format == "csr"
    assert np.array_equal(dense(tmp_path / "a.npz"), A)


@pytest.mark.parametrize(
    "fault",
    [{"indices": [0, 9]}, {"indices": [-1, 0]}, {"indptr": [0, 5, 2]}, {"indptr": [0, 2]}, {"shape": [2, 10**12]}],
)
def test_a_damaged_sparse_npz_is_refused(tmp_path, fault):
    sound = {"format": "csr", "shape": [2, 2], "data": [1.0, 2.0], "indices": [0, 1], "indptr": [0, 1, 2]}
    np.savez(tmp_path / "a.npz", **sound | fault)
    with pytest.raises(DataError, match="damaged|past the limit"):
        load_array(tmp_path / "a.npz")


def test_npz_keys(tmp_path):
    np.savez_compressed(tmp_path / "a.npz", first=A, second=A.T)
    assert np.array_equal(dense(tmp_path / "a.npz", "second"), A.T)
    with pytest.raises(DataError, match='several arrays: "first", "second"'):
        load_array(tmp_path / "a.npz")


@pytest.mark.parametrize("compressed", [False, True])
def test_mat(tmp_path, compressed):
    cube = np.arange(24).reshape(2, 3, 4)
    arrays = {"A": A, "S": sparse.csc_array(A), "mask": sparse.csc_array(A > 0), "cube": cube, "b": [[1], [2]], "t": 3}
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, arrays | {"z": 1j, "Problem": {"A": A, "name": "text"}}, do_compression=compressed)
    for key, expected in {"A": A, "S": A, "mask": A > 0, "cube": cube, "b": [1, 2], "t": 3, "Problem.A": A}.items():
        assert np.array_equal(dense(path, key), expected)
    for key, message in {"z": "complex", "cub": 'did you mean "cube"', None: "several arrays"}.items():
        with pytest.raises(DataError, match=message):
            load_array(path, key)


@pytest.mark.parametrize("store", [np.array, sparse.coo_array])
@pytest.mark.parametrize("matrix", [A, A.T @ A, np.triu(A.T @ A, 1) - np.tril(A.T @ A, -1)])
def test_matrix_market(tmp_path, store, matrix):
    scipy.io.mmwrite(tmp_path / "a.mtx", store(matrix))
    assert np.array_equal(dense(tmp_path / "a.mtx"), matrix)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("coordinate real general\n2 2 1\n3 1 5", "a.mtx:3:1: this is no row and column"),
        ("coordinate real general\n2 2 1\n1 1 nan", 'a.mtx:3:5: "nan" is not a number'),
        ("coordinate real general\n2 2 99999999999\n1 1 5", "promises 99,999,999,999 entries"),
        ("coordinate real general\n99999999999 2 1\n1 1 5", "past the limit"),
        ("array real general\n999999 999999\n1", "past the limit"),
        ("coordinate real symmetric\n2 2 2\n1 2 5\n2 1 5", "one triangle"),
        ("coordinate complex general\n1 1 1\n1 1 5 5", "complex"),
    ],
)
def test_faulty_matrix_market(tmp_path, body, message):
    (tmp_path / "a.mtx").write_text(f"%%MatrixMarket matrix {body}")
    with pytest.raises(DataError, match=message):
        load_array(tmp_path / "a.mtx")


@pytest.mark.parametrize(
    "text",
    ["+1 1:1 3:2\n-1 3:-3 4:4.5\n", "# two\r\n1 qid:7 2:2 0:1 # first\r\n\r\n\u22121\t2:-3\t3:45e-1 \r\n"],
)
def test_libsvm(tmp_path, text):
    (tmp_path / "a").write_bytes(text.encode())
    data = read_libsvm(tmp_path / "a")
    assert (data.X.toarray().tolist(), data.y.tolist()) == (A.tolist(), [1, -1])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 99999999999:1", "a:2:3: the index .* is past the limit"),
        ("1 2:1 2:3", "a:2:1: this line gives a feature twice"),
        ("1 2:nan", "a:2:3: expected a finite number"),
        ("1 2:1e999", "a:2:3: expected a finite number"),
        ("1 -2:1", "expected index:value"),
        ("2:1 3:1", "a:2:1: expected a finite number"),
    ],
)
def test_faulty_libsvm(tmp_path, line, message):
    (tmp_path / "a").write_text(f"0 1:1\n{line}\n")
    with pytest.raises(DataError, match=message):
        read_libsvm(tmp_path / "a")


def test_public_data_sets(root):
    folder = root.parent / "shared" / "data" / "libsvm"
    if not folder.is_dir():
        pytest.skip("the public data sets are not beside the project")
    heart, mushrooms = read_libsvm(folder / "heart_scale"), read_libsvm(folder / "agaricus.txt.test")
    assert (heart.X.shape, set(heart.y)) == ((270, 13), {-1, 1})
    assert (mushrooms.X.shape[1], np.linalg.matrix_rank(mushrooms.X.toarray())) == (126, 84)
    expected = np.loadtxt(folder / "gasoline.csv", delimiter=",", skiprows=1, usecols=range(1, 403))
    assert np.array_equal(load_array(folder / "gasoline.csv").values, expected)
