"""A fingerprint of a problem, so that a journal's row is reused only for the very same one."""

import hashlib
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from scipy import sparse

from hvimodel.arrays import is_matrix_free, times
from hvimodel.errors import Position
from hvimodel.expr.nodes import Node, postorder

_OPTIONAL = {("Reduce", "parameter"), ("Level", "allowance"), ("Level", "leximax"), ("Declaration", "warnings")}


def digest(*parts: object) -> str:
    """The same for equal declarations, settings and plain values, wherever their text stands."""
    hashed = hashlib.sha256()
    for piece in _pieces(parts, {}):
        hashed.update(piece)
    return hashed.hexdigest()


def _pieces(value: Any, numbers: dict[Node, int]) -> Iterator[Any]:
    if isinstance(value, Node):
        for node in postorder([value], numbers):
            yield from _pieces((type(node).__name__, *_members(node)), numbers)
            numbers[node] = len(numbers)
        yield b"node %d;" % numbers[value]
    elif isinstance(value, np.ndarray):
        transposed = value.flags.f_contiguous and not value.flags.c_contiguous
        yield f"{value.dtype} {value.shape} {transposed};".encode()
        yield np.ascontiguousarray(value.T if transposed else value).reshape(-1).data
    elif sparse.issparse(value):
        rows = value.tocsr()
        yield from _pieces((rows.shape, rows.indptr, rows.indices, rows.data), numbers)
    elif is_matrix_free(value):  # its entries are out of reach, but a product depends on them all
        yield from _pieces(times(value, np.random.default_rng(0).standard_normal(value.shape[1])), numbers)
    elif isinstance(value, dict):
        yield from _pieces(tuple(value.items()), numbers)
    elif isinstance(value, list | tuple):
        yield b"%d items;" % len(value)
        for item in value:
            yield from _pieces(item, numbers)
    elif is_dataclass(value):
        yield from _pieces(None if isinstance(value, Position) else _members(value), numbers)
    else:
        yield f"{value!r};".encode()


def _members(record: Any) -> list[object]:
    """Less what does not bear on the problem, and unused fields that older journals knew nothing of."""
    found = []
    for field in fields(record):
        value = getattr(record, field.name)
        is_unused = (type(record).__name__, field.name) in _OPTIONAL and _is_default(value, field.default)
        if field.compare and not is_unused:
            found.append(value)
    return found


def _is_default(value: object, default: object) -> bool:
    return type(value) is type(default) and value == default
