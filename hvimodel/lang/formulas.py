"""Expressions as text. Data and long or shared parts are declared first, under names made up for them."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from hvimodel.arrays import Matrix, Shape
from hvimodel.expr.expression import Expression, Formula, Place, formula_order, lift
from hvimodel.expr.graph import array_key
from hvimodel.expr.keys import Chosen
from hvimodel.expr.labels import Axes, Axis
from hvimodel.expr.matrices import is_sparse
from hvimodel.lang.literals import quote, quote_label
from hvimodel.model.contents import UNREPORTED, Named
from hvimodel.model.layout import NAME, RESERVED

# How tightly each kind of text binds.
OR, AND, NOT, COMPARISON, SUM, PRODUCT, SIGN, POWER, ATOM = range(9)
_BINARY = {"or": OR, "and": AND, "+": SUM, "-": SUM, "terms": SUM, "^": POWER, "in": COMPARISON}
_BINARY |= dict.fromkeys(("*", "/", "@", "%", "//"), PRODUCT)

_INLINE_ENTRIES = 12
_SHARED_LENGTH = 60  # a longer formula that is used twice gets a name
_LONGEST = 2000
_DEEPEST = 40


class _Text(NamedTuple):
    text: str
    binding: int = ATOM
    depth: int = 1

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"


def free_name(name: str) -> str:
    """The name of a constraint or player, which may be any text."""
    return name if NAME.fullmatch(name) and name not in RESERVED and name.isascii() else quote(name)


class FormulaWriter:
    def __init__(self, names: Mapping[str, Named], roots: list[Expression], lines: list[str]) -> None:
        self.names = names
        self.lines = lines  # where the made-up declarations go
        self.sets: dict[Axis, str] = {}
        self._texts: dict[int, _Text] = {}
        self._data: dict[Hashable, str] = {}
        self._counters: dict[str, Any] = {}
        self._uses = Counter(map(id, roots))
        for expression in formula_order(roots, lambda e: False):
            self._uses.update(map(id, expression.formula[1] if expression.formula else ()))

    def text(self, root: Expression, binding: int = OR) -> str:
        for expression in formula_order([lift(root)], lambda e: id(e) in self._texts or e.formula is None):
            assert expression.formula is not None
            text = self._formula(expression, expression.formula)
            longest = _LONGEST if self._uses[id(expression)] < 2 else _SHARED_LENGTH
            is_last_use = expression is root and self._uses[id(root)] < 2
            if not is_last_use and (len(text.text) > longest or text.depth > _DEEPEST):
                name = self._fresh(UNREPORTED + "part")
                self.lines.append(f"let {name} = {text.text}")
                text = _Text(name)
            self._texts[id(expression)] = text
        return self._operand(root).within(binding)

    def layout(self, shape: Shape, axes: Axes) -> str:
        sizes = [self.set_name(axis) if _is_set(axis) else str(n) for n, axis in zip(shape, axes, strict=True)]
        return f"[{', '.join(sizes)}]" if sizes else ""

    def set_name(self, axis: Any) -> str:
        if axis not in self.sets:
            self.declare_set(self._fresh("LABELS"), axis)
        return self.sets[axis]

    def declare_set(self, name: str, axis: Axis) -> None:
        self.sets.setdefault(axis, name)
        self.lines.append(f"set {name} = {_row(map(quote_label, axis))}")

    def declare_param(self, name: str, value: Expression) -> None:
        layout = self.layout(value.shape, value.axes) if any(map(_is_set, value.axes)) else ""
        self.lines.append(f"param {name}{layout} = {self._literal(value.data).text}")

    def _fresh(self, stem: str) -> str:
        numbers = self._counters.setdefault(stem, count(1))
        return next(name for k in numbers if (name := f"{stem}{k}") not in self.names)

    def _operand(self, expression: Any) -> _Text:
        if not isinstance(expression, Expression):
            return self._literal(np.array(float(expression)))
        return self._constant(expression) if expression.formula is None else self._texts[id(expression)]

    def _constant(self, value: Expression) -> _Text:
        if value.size <= _INLINE_ENTRIES and not any(value.axes):
            return self._literal(value.data)
        key = (array_key(value.data), value.data.dtype, value.axes)
        if key not in self._data:
            self._data[key] = self._fresh("data")
            self.declare_param(self._data[key], value)
        return _Text(self._data[key])

    def _literal(self, values: Matrix) -> _Text:
        if values.dtype.kind == "b":
            return _Text(f"{self._literal(values.astype(float)).text} == 1", COMPARISON)
        if is_sparse(values):
            entries = values.tocoo()
            lists = [
                self._literal(np.asarray(part, dtype=float)).text for part in (entries.data, entries.row, entries.col)
            ]
            return _Text("sparse(\n  " + ",\n  ".join([*lists, f"{values.shape[0]}, {values.shape[1]})"]))
        if values.size == 0 and values.ndim > 1:
            return _Text(f"zeros({', '.join(map(str, values.shape))})")
        if values.ndim > 1:
            separator = ", " if values.size <= _INLINE_ENTRIES else ",\n  "
            return _Text("[" + separator.join(self._literal(row).text for row in values) + "]")
        words = list(map(quote if values.dtype.kind == "U" else self._number, values.reshape(-1).tolist()))
        return _Text(_row(words)) if values.ndim else _Text(words[0], SIGN if words[0][0] == "-" else ATOM)

    def _number(self, number: float) -> str:
        text = repr(number).removesuffix(".0")
        return text.replace("inf", "1e999") if "inf" in self.names else text

    def _formula(self, expression: Expression, formula: Formula) -> _Text:
        symbol, operands, options = formula
        if symbol == "name":
            named = self.names[operands[0]]
            return self._constant(expression) if named.from_file else _Text(operands[0])
        if symbol == "dual":
            return _Text(f"dual({free_name(operands[0])})")
        if symbol == "index":
            array = self._operand(operands[0])
            key = [self._index_item(item, operands[0]) for item in operands[1:]] or ["..."]
            inner = [self._texts[id(item)].depth for item in operands[1:] if id(item) in self._texts]
            return _Text(f"{array.within(ATOM)}[{', '.join(key)}]", ATOM, max([array.depth, *inner]) + 1)
        parts = list(map(self._operand, operands))
        depth = 1 + max(part.depth for part in parts)
        if symbol in _BINARY or symbol.startswith("compare "):
            return _infix(symbol, parts)
        if symbol in ("negate", "not"):
            sign, binding = ("-", SIGN) if symbol == "negate" else ("not ", NOT)
            return _Text(sign + parts[0].within(binding), binding, depth)
        if symbol == "transpose":
            return _Text(f"{parts[0].within(ATOM)}.T", ATOM, depth)
        words = [part.text for part in parts]
        if symbol == "list":
            return _Text(_row(words), ATOM, depth)
        if symbol.endswith(" by"):
            symbol, words[1] = symbol.removesuffix(" by"), f"by={words[1]}"
        for word, value in options.items():
            if value is not None:
                words.append(f"{word}={self.set_name(value) if word == 'over' else self.text(lift(value))}")
        return _Text(f"{symbol}({', '.join(words)})", ATOM, depth)

    def _index_item(self, item: Any, array: Expression) -> str:
        if isinstance(item, slice):
            ends = ["" if end is None else str(end) for end in (item.start, item.stop, item.step)]
            return ":".join(ends if ends[2] else ends[:2])
        if isinstance(item, Chosen):
            return self._mask(item, array)
        if isinstance(item, Axis):
            return self.set_name(item)
        if isinstance(item, Place) and (axis := array.axes[0]) is not None and axis.looks_numeric:
            return quote_label(axis[item])
        if isinstance(item, Expression):
            counts_back = item.formula is None and item.data.dtype.kind == "f" and item.size and item.data.min() < 0
            return (self._literal(item.data) if counts_back else self._operand(item)).text
        return quote_label(item) if isinstance(item, str | tuple) else "..." if item is Ellipsis else str(item)

    def _mask(self, mask: Chosen, array: Expression) -> str:
        if not any(axis and axis.looks_numeric for axis in array.axes):
            return ", ".join(self._literal(places.astype(float)).text for places in mask.places)
        values = np.zeros(mask.shape, dtype=bool)
        values[mask.places] = True
        return self._constant(Expression(values, mask.axes)).text


def _infix(symbol: str, parts: list[_Text]) -> _Text:
    binding = _BINARY.get(symbol, COMPARISON)
    sign = {"terms": " + ", "^": "^"}.get(symbol, f" {symbol.removeprefix('compare ')} ")
    first = parts[0].within(binding + (binding in (COMPARISON, POWER)))
    continues = parts[0].binding == binding and binding not in (COMPARISON, POWER)  # a + b + c is one level deep
    depth = 1 + max([parts[0].depth - continues, *(part.depth for part in parts[1:])])
    return _Text(sign.join([first, *(part.within(binding + 1) for part in parts[1:])]), binding, depth)


def _is_set(axis: Axis | None) -> bool:
    return axis is not None and len(axis.positions) == len(axis)


def _row(words: Iterable[str]) -> str:
    return f"[{', '.join(words)}]"
