"""Products of a constant matrix with forms: by reference where it is large, and entry by entry where it is small."""

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints, Matrix, is_matrix_free
from hvimodel.compiler.forms import Forms
from hvimodel.compiler.graph import WIDE, ScalarGraph
from hvimodel.errors import ModelError

_COPIED_DENSE = 4096  # smaller matrices are cheaper to copy than to refer to
_COPIED_SPARSE = 100_000


def is_referred_to(matrix: Matrix) -> bool:
    """Whether the matrix stays where it is, when it multiplies something affine."""
    if isinstance(matrix, np.ndarray):
        return matrix.dtype != np.float64 or (matrix.size > _COPIED_DENSE and min(matrix.shape) > 1)
    return is_matrix_free(matrix) or (matrix.nnz > _COPIED_SPARSE and min(matrix.shape) > 1)


def linked_product(graph: ScalarGraph, matrix: Matrix, forms: Forms) -> Forms | None:
    """`matrix @ forms` as links, or None if the entries must be copied."""
    height, inner = matrix.shape
    columns = len(forms) // max(1, inner)
    if not (columns and height and is_referred_to(matrix)):
        return None
    if is_matrix_free(matrix):
        if forms.depth or graph.holds_epigraph_variables(forms):
            raise ModelError(
                "a LinearOperator or a Dask array can multiply only an affine expression",
                hint="convexity depends on the signs of its entries, so pass an array or a sparse matrix here",
            )
    elif forms.depth or (columns > WIDE and matrix.dtype == np.float64):
        return None
    if sp.issparse(matrix) and matrix.format not in ("csr", "csc"):
        matrix = matrix.tocsr()
    if columns == 1:
        return graph.link(matrix, forms)
    links = [graph.link(matrix, forms.take(np.arange(k, len(forms), columns))) for k in range(columns)]
    return Forms.side_by_side(links, height)


def product_entries(matrices: list[Matrix], columns: int) -> tuple[Ints, Ints, Floats]:
    """The rows, sources and weights of the products of matrices of one shape, each with its own `columns` columns."""
    found = {key: _entries(matrix) for key, matrix in {id(matrix): matrix for matrix in matrices}.items()}
    rows, sources, weights = found[id(matrices[0])]
    if len(matrices) > 1:
        parts = [found[id(matrix)] for matrix in matrices]
        rows, sources, weights = map(np.concatenate, zip(*parts, strict=True))
        which = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
        rows, sources = rows + which * matrices[0].shape[0], sources + which * matrices[0].shape[1]
    if columns == 1:
        return rows, sources, weights
    rows, sources = (np.add.outer(index * columns, np.arange(columns)).ravel() for index in (rows, sources))
    return rows, sources, np.repeat(weights, columns)


def _entries(matrix: Matrix) -> tuple[Ints, Ints, Floats]:
    if sp.issparse(matrix):
        entries = matrix.tocoo()
        return entries.row.astype(np.int64), entries.col.astype(np.int64), entries.data
    rows, sources = np.nonzero(matrix)
    return rows, sources, np.asarray(matrix[rows, sources], dtype=float)
