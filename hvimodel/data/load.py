"""`load`: chooses a reader by the file's extension."""

from pathlib import Path

from hvimodel.data import limits
from hvimodel.data.delimited import grid_array
from hvimodel.data.excel import EXCEL, read_sheet
from hvimodel.data.grid import read_grid
from hvimodel.data.headers import Declared
from hvimodel.data.labelled import LabelledArray
from hvimodel.data.matlab import read_mat
from hvimodel.data.matrix_market import MatrixMarket
from hvimodel.data.numpy_files import read_npy, read_npz
from hvimodel.data.text import file_kind, quoted
from hvimodel.errors import DataError

_TEXT = (".csv", ".tsv", ".txt", ".dat", ".tab", "")


def load_array(
    path: str | Path,
    key: str | None = None,
    *,
    header: bool | None = None,
    labels: bool | None = None,
    encoding: str | None = None,
    axes: Declared | None = None,
) -> LabelledArray:
    """Read the array in a file.

    Parameters
    ----------
    path, key
        The file, and which of the arrays in a .npz or .mat file, or of a workbook's sheets.
    header, labels
        Whether the first row, and the first column, of delimited text or a sheet hold labels.
    encoding
        Of delimited text, such as "cp1250".
    axes
        The length or labels expected of each axis. They settle a doubt that `header` and `labels` leave.
    """
    kind = file_kind(path)
    if not isinstance(header, bool | None) or not isinstance(labels, bool | None):
        raise DataError("header and labels must each be true or false")
    if key is not None and kind not in (*EXCEL, ".npz", ".mat"):
        raise DataError(f"{path} holds one array, so the key {quoted(str(key))} has nothing to choose")
    if kind in EXCEL or kind in _TEXT:
        grid = read_sheet(path, key) if kind in EXCEL else read_grid(path, limits.TEXT_BYTES, encoding)
        try:
            return grid_array(grid, header, labels, axes)
        except DataError as error:
            if header is None and error.hint and error.cause.startswith(f"row {grid.lines[0]}, column"):
                error.hint += "; if the row is a header, say header=true"
            if grid.other_sheets:  # the first may be a cover
                others = f'load("FILE", "SHEET") reads another sheet: {", ".join(map(quoted, grid.other_sheets[:12]))}'
                error.hint = f"{error.hint} ({others})" if error.hint else others
            raise
    if kind not in (".npz", ".mat", ".npy", ".mtx"):
        cause = f"cannot load {path}: its extension is not .csv, .tsv, .txt, .xlsx, .npy, .npz, .mtx or .mat"
        raise DataError(cause, hint="games, programs and networks are read by import, and LIBSVM files by libsvm(...)")
    if header or labels:
        raise DataError(f"{path} has no header or labels: those are for delimited text and workbooks")
    if kind in (".npz", ".mat"):
        values = (read_npz if kind == ".npz" else read_mat)(path, key)
    else:
        values = read_npy(path) if kind == ".npy" else MatrixMarket(path).read()
    return LabelledArray(values, (None,) * values.ndim)
