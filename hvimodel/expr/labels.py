"""Labelled axes, and the rules for pairing the axes of two operands."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from functools import cached_property
from typing import Any, TypeAlias

from hvimodel.arrays import Label, Shape
from hvimodel.errors import ModelError

# A message shows this much of a name or label.
_SHOWN = 200


class Axis(tuple[Label, ...]):
    """The labels of one axis, in order. A declared set is one of these."""

    @cached_property
    def positions(self) -> dict[Label, int]:
        return {label: i for i, label in enumerate(self)}

    @cached_property
    def parts(self) -> int:
        """How many parts each label has, if they are tuples; else 0."""
        return len(self[0]) if self and isinstance(self[0], tuple) else 0

    @cached_property
    def looks_numeric(self) -> bool:
        return bool(self) and all(_is_number(label[0] if self.parts else label) for label in self)

    def position(self, label: Label) -> int:
        if len(self.positions) < len(self):
            raise ModelError(f"this axis cannot be indexed by label, because its labels repeat: {describe_axis(self)}")
        if label not in self.positions:
            hint = suggestion(label, self, quote='"') or f"its labels are {describe_axis(self)}"
            if isinstance(label, tuple) and self and not self.parts:
                hint = "to pick from a matrix by pairs, index it by their parts: M[ARCS[:, 0], ARCS[:, 1]]"
            raise ModelError(f"this axis has no label {shown(label)}", hint=hint)
        return self.positions[label]


Axes: TypeAlias = tuple[Axis | None, ...]


def as_axis(labels: Iterable[Label] | None) -> Axis | None:
    return labels if labels is None or isinstance(labels, Axis) else Axis(labels)


def _is_number(label: str) -> bool:
    return label.removeprefix("-").replace(".", "", 1).isdecimal()


def shown(label: Label, quote: str = '"') -> str:
    """A label or name in a message: on one line, with an escape for each character that would not show."""
    if isinstance(label, tuple):
        return f"({', '.join(shown(part, quote) for part in label)})"
    if len(label) <= _SHOWN and label.isprintable():
        return quote + label + quote
    letters = (letter if letter.isprintable() else f"\\u{ord(letter):04x}" for letter in label[:_SHOWN])
    return quote + "".join(letters) + "..." * (len(label) > _SHOWN) + quote


def suggestion(name: Label, known: Iterable[Label], quote: str = "`") -> str | None:
    """The hint for a misspelt name, if a known one is near."""
    names = {_spelling(other): other for other in list(known)[-20_000:]}
    wanted = _spelling(name)
    close = [other for other in names if other.casefold() == wanted.casefold()]
    close = close or get_close_matches(wanted[:100], names, n=1)
    return f"did you mean {shown(names[close[0]], quote)}?" if close else None


def _spelling(label: Label) -> str:
    return " ".join(label) if isinstance(label, tuple) else label


def describe_axis(axis: Sequence[Label]) -> str:
    return "[" + ", ".join(map(shown, axis[:5])) + (", ...]" if len(axis) > 5 else "]")


def describe_shape(shape: Shape) -> str:
    if not shape:
        return "a scalar"
    if len(shape) == 1:
        return f"a vector of length {shape[0]}"
    return f"a {' x '.join(map(str, shape))} {'matrix' if len(shape) == 2 else 'array'}"


def same_axis(a: Any, b: Any) -> bool:
    return a is b or a == b


def pair_axes(a: Axis | None, b: Axis | None) -> Axis | None:
    """The labels of two axes of one length that are paired by position."""
    if a is None or b is None or same_axis(a, b):
        return b if a is None else a
    left, right = next((p, q) for p, q in zip(a, b, strict=True) if p != q)
    if set(a) == set(b):
        cause, hint = "the same labels in a different order", "index one side by the other's set, as in c[FIRMS]"
    else:
        cause, hint = "different labels", "is one side transposed? To pair by position all the same, reshape one side"
    raise ModelError(
        f"these axes have {cause}: {describe_axis(a)} and {describe_axis(b)}, "
        f"so {shown(left)} would meet {shown(right)}",
        hint=hint,
    )


def broadcast(a: Shape, a_labels: Axes, b: Shape, b_labels: Axes) -> tuple[Shape, Axes]:
    """The shape and labels of an elementwise operation, by NumPy's rules less their usual traps."""
    if not b:
        return a, a_labels
    if not a:
        return b, b_labels
    for vector, column in ((a, b), (b, a)):
        if len(vector) == 1 and len(column) == 2 and column[1] == 1 and min(vector[0], column[0]) > 1:
            raise ModelError(
                f"a vector of length {vector[0]} meets a {column[0]} x 1 column, which would give a matrix",
                hint="take the column's entries with b[:, 0]; to get the matrix, write the vector as v[None, :]",
            )
    ndim = max(len(a), len(b))
    left, right = (1,) * (ndim - len(a)) + a, (1,) * (ndim - len(b)) + b
    if any(m != n and 1 not in (m, n) for m, n in zip(left, right, strict=True)):
        raise ModelError(
            f"shapes do not match: {describe_shape(a)} and {describe_shape(b)}",
            hint="axes pair from the last one; v[:, None] pairs a vector with the rows, and @ is the matrix product",
        )
    shape = tuple(n if m == 1 else m for m, n in zip(left, right, strict=True))
    ours, theirs = _stretched(left, a_labels, shape), _stretched(right, b_labels, shape)
    for one, other in ((ours, theirs), (theirs, ours)):
        for k, axis in enumerate(one):
            if axis is not None and other[k] is None:
                _check_not_elsewhere(axis, one, other, left if other is ours else right, k)
    return shape, tuple(map(pair_axes, ours, theirs))


def _stretched(padded: Shape, labels: Axes, shape: Shape) -> Axes:
    """An operand's labels on the result's axes; an axis of length 1 that is repeated loses its label."""
    axes = (None,) * (len(shape) - len(labels)) + labels
    return tuple(axis if m == n else None for axis, m, n in zip(axes, padded, shape, strict=True))


def _check_not_elsewhere(axis: Axis, own: Axes, other: Axes, other_shape: Shape, k: int) -> None:
    if other_shape[k] == 1:  # a[:, None] - a[None, :] is deliberate
        return
    for j, candidate in enumerate(other):
        if same_axis(candidate, axis) and not same_axis(own[j], axis):
            raise ModelError(
                f"the labels {describe_axis(axis)} are on axis {j} of one operand, but would be paired with axis {k}",
                hint="axes pair from the last one; write v[:, None] to pair a vector with the rows",
            )
