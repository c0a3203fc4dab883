"""A damaged file of any kind is read or refused with a message; nothing else may happen."""

import io
import os
import random
import re
from contextlib import suppress

import numpy as np
import openpyxl
import pytest
import scipy.io
from scipy import sparse

from hvimodel.data import load_array, read_libsvm, read_table
from hvimodel.errors import HviError
from hvimodel.formats import import_files
from hvimodel.model.builder import ModelBuilder

ROUNDS = int(os.environ.get("HVI_FUZZ_ROUNDS", "150"))
A = np.array([[1.0, 0, 2], [0, -3, 4.5]])
WORDS = [
    *(b"", b" ", b"\n", b"\t", b",", b";", b":", b'"', b'""', b"{", b"}", b"#", b"$", b"\0", b"\xff", b"0", b"1", b"2"),
    *(b"-1", b"0.5", b"1,5", b"nan", b"inf", b"-inf", b"1e308", b"1e-320", b"1/0", b"9" * 12, b"9" * 5000, b"total"),
    *(word.encode() for word in "\u00b2\u0663\u2212\u00a0\u2028\x0c\u0130"),
]
NET = b"<FIRST THRU NODE> 2\n<TOLL FACTOR> 1\n1 2 5 1 2 0.15 4 0 1;\n2 3 5 1 2 0.15 0 0 1;\n1 3 5 1 9 2 1 0 1;\n"
TRIPS = b"<TOTAL OD FLOW> 3\nOrigin 1\n2 : 1; 3 : 2;\n"


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


def workbook(file):
    book = openpyxl.Workbook()
    for row in [["name", "cost"], ["a", 1.5]]:
        book.active.append(row)
    book.save(file)


def every_column(path):
    table = read_table(path)
    return [table.column(name) for name in table.names]


def load_soundly(path):
    values = load_array(path).values
    if sparse.issparse(values):
        values.check_format(full_check=True)


def declare(path):
    other = {"net.tntp": TRIPS, "trips.tntp": NET}.get(path.name)
    path.with_name("other.tntp").write_bytes(other or b"")
    import_files(builder := ModelBuilder(), [path, path.with_name("other.tntp")] if other else [path])
    return builder.declaration()


SAMPLES = {
    "plain.csv": (load_soundly, b"1,2\n3,4\n"),
    "labelled.csv": (load_soundly, b'Title\n\nname;a;b\n"r";1,5;2\ns;3;4\nt;5;6\n'),
    "spaced.txt": (load_soundly, b'a b\n"1" 1.5 2\n"2" 3 4\n'),
    "table.csv": (every_column, b'name,cost,cap\n"a, b",1.5,2\nc,2,3\nd,4,5\n'),
    "a.xlsx": (every_column, written(workbook)),
    "a.npy": (load_soundly, written(lambda file: np.save(file, A))),
    "a.npz": (load_soundly, written(lambda file: sparse.save_npz(file, sparse.csr_array(A), compressed=False))),
    "sparse.mat": (load_soundly, written(lambda file: scipy.io.savemat(file, {"P": {"A": sparse.csc_array(A)}}))),
    "dense.mat": (load_soundly, written(lambda file: scipy.io.savemat(file, {"A": A}))),
    "packed.mat": (load_soundly, written(lambda file: scipy.io.savemat(file, {"A": A}, do_compression=True))),
    "sparse.mtx": (load_soundly, b"%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 1 5\n2 1 3\n"),
    "dense.mtx": (load_soundly, b"%%MatrixMarket matrix array real skew-symmetric\n2 2\n5\n"),
    "a.svm": (read_libsvm, b"1 1:1 3:2\n-1 qid:1 2:0.5\n"),
    "payoffs.nfg": (declare, b'NFG 1 R "" { "a" "b" } { 2 1 } 1 -1 1/2 2'),
    "outcomes.nfg": (declare, b'NFG 1 R "" { "a" "b" } { { "u" "d" } { "l" } } { { "" 1, -1 } } 1 0'),
    "a.efg": (
        declare,
        b'EFG 2 R "" { "a" "b" } c "" 1 "" { "h" 1/2 "t" 1/2 } 0 p "" 1 1 "" { "l" } 1 "" { 1 -1 } t "" 1 '
        b'p "" 2 1 "" { "l" "r" } 0 t "" 0 t "" 1',
    ),
    "a.mps": (
        declare,
        b"NAME\nROWS\n N  c\n L  r\n E  s\nCOLUMNS\n    x         c         1              r         2\n"
        b"    y         s         1\nRHS\n    b         r         4\nRANGES\n    g         s         1\n"
        b"BOUNDS\n UP u         x         3\nQUADOBJ\n    x         x         1\nENDATA\n",
    ),
    "net.tntp": (declare, NET),
    "trips.tntp": (declare, TRIPS),
}


def damaged(sample, random):
    if not sample.isascii() or b"\0" in sample:
        data = bytearray(sample)
        for _ in range(random.randint(1, 3)):
            data[random.randrange(len(data))] = random.choice([0, 1, 5, 127, 255, random.randrange(256)])
        return data[: random.randrange(len(data))] if random.random() < 0.1 else data
    pieces = re.findall(rb"[\w.]+|\W", sample) if random.random() < 0.8 else sample.splitlines(keepends=True)
    for _ in range(random.randint(1, 3)):
        start = random.randrange(len(pieces))
        pieces[start : start + random.choice([0, 1, 1, 1, 4])] = [random.choice(WORDS + pieces)]
    return b"".join(pieces)


@pytest.mark.filterwarnings("error", "ignore::hvimodel.errors.DataWarning")
@pytest.mark.parametrize("name", SAMPLES)
def test_damage_gives_a_message_or_a_result(tmp_path, name):
    (read, sample), path, generator = SAMPLES[name], tmp_path / name, random.Random(name)
    path.write_bytes(sample)
    read(path)
    for _ in range(ROUNDS):
        path.write_bytes(damaged(sample, generator))
        with suppress(HviError):
            read(path)
