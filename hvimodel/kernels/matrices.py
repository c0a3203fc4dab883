"""Products with matrices and with their single rows. Every argument that is not a count or a factor is an address."""

from hvimodel.kernels.jit import (
    as_matrix,
    as_piece,
    floats,
    inlined,
    inner,
    integers,
    prefetch,
    short_integers,
    singles,
    vectorized,
)


@inlined
def clear(vector: int, size: int) -> None:
    for i in range(size):
        floats(vector)[i] = 0.0


@inner
def copy(source: int, target: int, size: int) -> None:
    for i in range(size):
        floats(target)[i] = floats(source)[i]


@inlined
def _entry(first: int, size: int, k: int) -> float:
    return floats(first)[k] if size == 8 else singles(first)[k]


@vectorized
def row_dot(address: int, row: int, vector: int) -> float:
    matrix, x, total = as_matrix(address), floats(vector), 0.0
    if matrix.starts:
        entries, indices = floats(matrix.entries), short_integers(matrix.indices)
        for k in range(integers(matrix.starts)[row], integers(matrix.starts)[row + 1]):
            total += entries[k] * x[indices[k]]
        return total
    first, stride = matrix.entries + matrix.size * row * matrix.row_stride, matrix.column_stride
    if stride == 1 and matrix.size == 8:
        for j in range(matrix.columns):
            total += floats(first)[j] * x[j]
    elif stride == 1:
        for j in range(matrix.columns):
            total += singles(first)[j] * x[j]
    else:
        for j in range(matrix.columns):
            total += _entry(first, matrix.size, j * stride) * x[j]
    return total


@vectorized
def add_row(address: int, row: int, factor: float, vector: int) -> None:
    matrix, x = as_matrix(address), floats(vector)
    if matrix.starts:
        entries, indices = floats(matrix.entries), short_integers(matrix.indices)
        for k in range(integers(matrix.starts)[row], integers(matrix.starts)[row + 1]):
            x[indices[k]] += factor * entries[k]
        return
    first, stride, columns = (
        matrix.entries + matrix.size * row * matrix.row_stride,
        matrix.column_stride,
        matrix.columns,
    )
    if stride == 1 and matrix.size == 8:
        for j in range(columns):
            x[j] += factor * floats(first)[j]
    elif stride == 1:
        for j in range(columns):
            x[j] += factor * singles(first)[j]
    else:
        for j in range(columns):
            x[j] += factor * _entry(first, matrix.size, j * stride)


@inner
def add_product(matrix: int, vector: int, factor: float, out: int) -> None:
    for row in range(as_matrix(matrix).rows):
        floats(out)[row] += factor * row_dot(matrix, row, vector)


@inner
def add_transposed_product(matrix: int, vector: int, factor: float, out: int) -> None:
    for row in range(as_matrix(matrix).rows):
        if floats(vector)[row] != 0:
            add_row(matrix, row, factor * floats(vector)[row], out)


@inner
def core_input(address: int, vector: int, room: int) -> int:
    """A piece's `right @ vector`."""
    right = as_piece(address).right
    if not right:
        return vector
    clear(room, as_matrix(right).rows)
    add_product(right, vector, 1.0, room)
    return room


@inner
def add_linear(pieces: int, vector: int, factor: float, out: int) -> None:
    while pieces:
        piece = as_piece(pieces)
        source = core_input(pieces, vector, piece.moved)
        target, weight = out, factor
        if piece.left:
            target, weight = piece.total, 1.0
            clear(target, as_matrix(piece.left).columns)
        if piece.flipped:
            add_transposed_product(piece.core, source, weight, target)
        else:
            add_product(piece.core, source, weight, target)
        if piece.left:
            add_product(piece.left, target, factor, out)
        pieces = piece.next


@inner
def open_rows(pieces: int, moved: int, anchor: int) -> None:
    """Prepare to read rows against these vectors, either of which may be missing, and to add rows up."""
    while pieces:
        piece = as_piece(pieces)
        if piece.right:
            if moved:
                core_input(pieces, moved, piece.moved)
            if anchor:
                core_input(pieces, anchor, piece.anchor)
            clear(piece.total, as_matrix(piece.core).columns)
        pieces = piece.next


@inner
def read_rows(pieces: int, picks: int, count: int, vector: int, is_anchor: bool, products: int) -> None:
    clear(products, count)
    while pieces:
        piece = as_piece(pieces)
        source = (piece.anchor if is_anchor else piece.moved) if piece.right else vector
        for i in range(count):
            first, last = _core_rows(piece.left, integers(picks)[i])
            for k in range(first, last):
                core_row, weight = _core_row(piece.left, k)
                floats(products)[i] += weight * row_dot(piece.core, core_row, source)
        pieces = piece.next


@inner
def write_rows(pieces: int, picks: int, count: int, factors: int, out: int) -> None:
    """Add multiples of rows to `out`; the sum is complete after `close_rows`."""
    while pieces:
        piece = as_piece(pieces)
        target = piece.total if piece.right else out
        for i in range(count):
            if floats(factors)[i] != 0:
                first, last = _core_rows(piece.left, integers(picks)[i])
                for k in range(first, last):
                    core_row, weight = _core_row(piece.left, k)
                    add_row(piece.core, core_row, floats(factors)[i] * weight, target)
        pieces = piece.next


@inner
def close_rows(pieces: int, out: int) -> None:
    while pieces:
        piece = as_piece(pieces)
        if piece.right:
            add_transposed_product(piece.right, piece.total, 1.0, out)
        pieces = piece.next


@inner
def fetch_rows(pieces: int, picks: int, count: int) -> None:
    """Ask for the rows' first entries to be brought into the cache."""
    while pieces:
        piece = as_piece(pieces)
        core = as_matrix(piece.core)
        for i in range(count):
            first, last = _core_rows(piece.left, integers(picks)[i])
            if first == last:
                continue
            row = _core_row(piece.left, first)[0]
            start, length = row * core.row_stride, core.columns
            if core.starts:
                start = integers(core.starts)[row]
                length = integers(core.starts)[row + 1] - start
                prefetch(core.indices + 4 * start)
                prefetch(core.indices + 4 * (start + length))
            for k in range(min(core.size * length, 960) // 64 + 1):
                prefetch(core.entries + core.size * start + 64 * k)
        pieces = piece.next


@inlined
def _core_rows(left: int, row: int) -> tuple[int, int]:
    if not left:
        return row, row + 1
    starts = integers(as_matrix(left).starts)
    return starts[row], starts[row + 1]


@inlined
def _core_row(left: int, k: int) -> tuple[int, float]:
    if not left:
        return k, 1.0
    return short_integers(as_matrix(left).indices)[k], floats(as_matrix(left).entries)[k]
