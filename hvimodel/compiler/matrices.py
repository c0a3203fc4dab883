"""Products of a constant matrix with forms: by reference where it is large, and entry by entry where it is small."""

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints, Matrix, is_matrix_free
from hvimodel.compiler.forms import TOTAL, Forms
from hvimodel.compiler.graph import WIDE, Graph
from hvimodel.compiler.tolerances import NEGLIGIBLE_IN_A_FIT
from hvimodel.errors import ModelError

_COPIED_DENSE = 4096  # smaller matrices are cheaper to copy than to refer to
_COPIED_SPARSE = 100_000


def is_referred_to(matrix: Matrix) -> bool:
    """Whether the matrix stays where it is, when it multiplies something affine."""
    if isinstance(matrix, np.ndarray):
        return matrix.dtype != np.float64 or (matrix.size > _COPIED_DENSE and min(matrix.shape) > 1)
    return is_matrix_free(matrix) or (matrix.nnz > _COPIED_SPARSE and min(matrix.shape) > 1)


def linked_product(graph: Graph, matrix: Matrix, forms: Forms) -> Forms | None:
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


def without_rounding(graph: Graph, forms: Forms, size: int) -> Forms:
    """Drops the rows and columns of a fit's matrix that are rounding, which scaling would blow up into data.

    Each `size` rows are a fit of their own.
    """
    if size < 2 or forms.depth or not len(forms.rows) or forms.symbols.max() >= TOTAL:
        return forms
    sizes = np.abs(forms.weights)
    if np.all((sizes >= NEGLIGIBLE_IN_A_FIT * sizes.max()) | (sizes == 0)):
        return forms
    from scipy.sparse.csgraph import connected_components

    columns = np.unique(forms.rows // size * graph.variables + forms.symbols, return_inverse=True)[1]
    count = len(forms) + len(columns)
    links = sp.csr_array((np.ones(len(sizes)), (forms.rows, len(forms) + columns)), shape=(count, count))
    parts, largest = connected_components(links, directed=False)[1][forms.rows], np.zeros(count)
    np.maximum.at(largest, parts, sizes)
    is_real = sizes >= NEGLIGIBLE_IN_A_FIT * largest[parts]
    in_real_column = np.isin(columns, columns[is_real])
    graph.ignored += forms.symbols[~in_real_column & (sizes > 0)][:1].tolist()
    return forms.only(forms.rows_with(is_real)[forms.rows] & in_real_column)
