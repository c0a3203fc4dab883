"""Works out the expressions of a model file."""

import operator
from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from hvimodel import limits
from hvimodel.arrays import is_matrix_free
from hvimodel.data.headers import Declared
from hvimodel.errors import HviError, ModelError
from hvimodel.expr.arithmetic import is_text, varies
from hvimodel.expr.caller import locate
from hvimodel.expr.comparisons import relation
from hvimodel.expr.expression import OPERATIONS, Expression, Relation, lift, numbers, whole
from hvimodel.expr.graph import SMALL
from hvimodel.expr.indexing import position
from hvimodel.expr.labels import Axis, shown
from hvimodel.expr.reductions import REDUCTIONS, across
from hvimodel.expr.sets import keys_of
from hvimodel.lang import library
from hvimodel.lang.scope import Scope
from hvimodel.lang.syntax import Document, Syntax
from hvimodel.lang.values import (
    Columns,
    Listed,
    check_iterable,
    depends_on_unknowns,
    describe,
    items,
    length,
    operand,
    simple,
)

_ON_FLOATS: dict[str, Callable[[float, float], Any]] = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "%": operator.mod},
    **{"==": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
}


def combine(symbol: str, a: Any, b: Any) -> Any:
    if type(a) is float and type(b) is float:
        if symbol in _ON_FLOATS and (b or symbol not in "/%") and (result := _ON_FLOATS[symbol](a, b)) == result:
            return result
    elif type(a) is str and type(b) is str and symbol in ("==", "!="):
        return (a == b) == (symbol == "==")
    if symbol in ("==", "!="):
        if tuple in (type(a), type(b)) and _is_key(a) and _is_key(b):
            return (_key(a) == _key(b)) == (symbol == "==")
        _refuse_truth_as_text(a, b)
        _refuse_truth_as_text(b, a)
    if symbol == "not in":
        return simple(OPERATIONS["not"](combine("in", a, b)))
    if symbol == "in" and isinstance(b, Axis) and (type(a) is str or b.parts or type(a) is tuple):
        return _is_member(a, b)
    if symbol == "in" and _is_key(a) and len((rows := lift(operand(b))).axes) == 2:  # (i, j) in ARCS
        return bool(numbers(OPERATIONS["=="](rows, lift(a))).all(axis=1).any())
    if a is None or b is None:
        raise ModelError("None can only stand in an index, where it adds an axis")
    return simple(OPERATIONS["^" if symbol == "**" else symbol](operand(a), operand(b)))


def _is_key(value: Any) -> bool:
    return isinstance(value, list) or type(value) is tuple


def _key(parts: Any) -> Any:
    return parts if type(parts) is tuple else keys_of([parts])[0]


def _is_member(item: Any, labels: Axis) -> Any:
    if isinstance(item, Axis) and item.parts == labels.parts:
        return Expression(np.array([label in labels.positions for label in item], dtype=bool), (item,))
    is_row = isinstance(item, Expression) and len(item.axes) == 1
    key = _key(list(items(item))) if is_row else _key(item) if _is_key(item) else item
    if labels and (len(key) if type(key) is tuple else 0) != labels.parts:
        raise ModelError(
            f"{describe(item)} cannot be in this set, whose labels are like {shown(labels[0])}",
            hint="write (i, j) in ARCS for a whole tuple, and i in ARCS[:, 0] for a part",
        )
    return key in labels.positions


def _refuse_truth_as_text(word: Any, other: Any) -> None:
    """A file shows TRUE where its column holds 1, and the comparison would be false in every row."""
    if isinstance(word, str) and word.lower() in ("true", "false") and not is_text(lift(operand(other))):
        hint = f"a column of TRUE and FALSE holds 1 and 0; write == {int(word.lower() == 'true')}"
        raise ModelError(f'the text "{word}" is compared with numbers', hint=hint)


class Evaluator:
    def __init__(self, scope: Scope, document: Document) -> None:
        self.scope = scope
        self.document = document

    def value(self, node: Syntax) -> Any:
        try:
            return _RULES[node.kind](self, node)
        except HviError as error:
            raise self.placed(error, node.at) from None

    def placed(self, error: HviError, offset: int) -> HviError:
        return error if error.where else locate(error, self.document.position(offset))

    def refusal(self, offset: int, cause: str, hint: str | None = None) -> ModelError:
        return ModelError(cause, self.document.position(offset), hint)

    def _literal(self, node: Syntax) -> Any:
        return node.parts[0]

    def _name(self, node: Syntax) -> Any:
        return self.scope.find(node.parts[0].value)

    def _list(self, node: Syntax) -> list[Any]:
        if node.kind == "list" and len(node.parts) == 2:
            self._refuse_spaced_row(node.parts[1])
        found = Listed()
        for part in node.parts:
            if isinstance(part, Syntax):
                found.add(self.value(part))
        return found

    def _refuse_spaced_row(self, item: Syntax) -> None:
        """MATLAB's row `[1 -2]` would read as the one number -1."""
        text = self.document.text
        for sign in item.parts[1::2] if item.kind == "sum" and all(map(_is_literal, item.parts[::2])) else ():
            if text[sign.start_pos - 1].isspace() and not text[sign.start_pos + 1].isspace():
                hint = "separate entries by commas, as in [1, -2], or put a space on both sides of the sign"
                raise self.refusal(sign.start_pos, "this could be two entries or one", hint)

    def _comprehension(self, node: Syntax) -> list[Any]:
        body, clauses = node.parts[-2:]
        found, outside = Listed(), self.scope.repeats
        is_filtered = any(clause.kind == "only" for clause in clauses.parts)
        for _ in self.bindings(clauses):
            found.add(self.value(body), 1 if is_filtered else self.scope.repeats // outside)
        return found

    def _conditional(self, node: Syntax) -> Any:
        chosen, _, condition, other = node.parts
        return self.value(chosen if self.holds(condition) else other)

    def _unary(self, node: Syntax) -> Any:
        sign, value = node.parts[0], operand(self.value(node.parts[1]))
        if sign == "not":
            return simple(OPERATIONS["not"](value))
        if type(value) is float:
            return -value if sign == "-" else value
        return simple(OPERATIONS["negate"](value)) if sign == "-" else combine("*", 1.0, value)

    def _chain(self, node: Syntax) -> Any:
        parts = node.parts
        result = self.value(parts[0])
        for k in range(1, len(parts), 2):
            result = self._combined(parts[k], result, self.value(parts[k + 1]))
        return result

    def _product(self, node: Syntax) -> Any:
        """In `c * M @ x` and `-M @ x`, a large matrix is not copied: the number multiplies the product."""
        parts = node.parts
        if "@" not in parts[1:4:2]:
            return self._chain(node)
        first, start = parts[0], 1
        if first.kind == "unary" and first.parts[0] == "-" and parts[1] == "@":
            factor, result = -1.0, self.value(first.parts[1])
        elif parts[1] == "*":
            factor, result, start = self.value(first), self.value(parts[2]), 3
        else:
            return self._chain(node)
        is_constant = isinstance(result, Expression) and not varies(result)
        waits = type(factor) is float and is_constant and (is_matrix_free(result.data) or result.data.size > SMALL)
        if not waits:
            result = self._combined(parts[1].update(value="*"), factor, result)
        for k in range(start, len(parts), 2):
            result = self._combined(parts[k], result, self.value(parts[k + 1]))
            if waits and k == start:
                result = self._combined(parts[k].update(value="*"), factor, result)
        return result

    def _combined(self, symbol: Any, a: Any, b: Any) -> Any:
        try:
            return combine(symbol.value, a, b)
        except HviError as error:
            raise self.placed(error, symbol.start_pos) from None

    def _comparison(self, node: Syntax) -> Any:
        symbols, sides = node.parts[1::2], [self.value(part) for part in node.parts[::2]]
        if any(map(depends_on_unknowns, sides)):
            return (
                Relation(symbols[0].value, tuple(lift(operand(side)) for side in sides))
                if len(sides) == 2
                else self._chained(symbols, sides)
            )
        result = self._combined(symbols[0], sides[0], sides[1])
        for k in range(1, len(symbols)):
            result = combine("and", result, self._combined(symbols[k], sides[k], sides[k + 1]))
        return result

    def _chained(self, symbols: list[Any], sides: list[Any]) -> Relation:
        if len(symbols) > 2 or (len(symbols) == 2 and (symbols[0] != symbols[1] or symbols[0] == "==")):
            raise ModelError("a chain of constraints has the form lo <= e <= hi", hint="write separate constraints")
        return relation(symbols[0].value, *map(operand, sides))

    def constraint(self, node: Syntax) -> Any:
        """Unlike a comparison, this is a relation even between constants, so that it allows for rounding."""
        if node.kind != "comparison":
            return operand(self.value(node))
        try:
            if node.parts[1] in ("in", "not in"):
                raise ModelError(
                    "a constraint uses <=, >= or ==", hint="a domain goes in the declaration: var x[n] in simplex"
                )
            sides = [self.value(part) for part in node.parts[::2]]
            if len(sides) > 2 and isinstance(sides[0], Expression) and varies(sides[0]):
                self._refuse_run_on(node.parts[2])
            return self._chained(node.parts[1::2], sides)
        except HviError as error:
            raise self.placed(error, node.parts[1].start_pos) from None

    def _refuse_run_on(self, middle: Syntax) -> None:
        """`x <= 4` above `-x + y <= 3` would read as the range `x <= 4 - x + y <= 3`."""
        for sign in middle.parts[1::2] if middle.kind == "sum" else ():
            where = self.document.position(sign.start_pos)
            if not self.document.text[sign.start_pos - where.column + 1 : sign.start_pos].strip():
                hint = "write `subject to` before each constraint, or keep the middle of a range on one line"
                raise ModelError("this line could start a new constraint or go on with the one above", where, hint)

    def holds(self, node: Syntax) -> bool:
        """A condition. Here `and` and `or` stop as soon as they know, so that `t > 0 and d[t - 1] > 0` is safe."""
        if node.kind in ("conjunction", "disjunction"):
            return (all if node.kind == "conjunction" else any)(self.holds(part) for part in node.parts[::2])
        value = self.value(node)
        if isinstance(value, bool | float):
            return bool(value)
        if isinstance(value, Relation) or depends_on_unknowns(value):
            raise self.refusal(
                node.at,
                "a condition must be constant, but this depends on a variable",
                "for a kink, use maximum, pos or abs",
            )
        if isinstance(value, Expression) and not value.axes:
            return bool(numbers(value))
        raise self.refusal(
            node.at,
            f"a condition must be one truth value, but this is {describe(value)}",
            "a mask multiplies as 0 and 1, or picks entries as an index",
        )

    def _field(self, node: Syntax) -> Any:
        value, word = self.value(node.parts[0]), node.parts[1][1:]
        try:
            if isinstance(value, Columns):
                return value.column(word)
            if word == "T":
                return simple(lift(value).T)
            hint = (
                "write rows(M), cols(M) or len(v)"
                if word in ("shape", "size")
                else "read a file with table(...) to get columns"
            )
            hint = f"write {word}(x)" if word in library.FUNCTIONS else "a transpose is .T" if word == "t" else hint
            raise ModelError(f"{describe(value)} has no .{word}", hint=hint)
        except HviError as error:
            raise self.placed(error, node.parts[1].start_pos) from None

    def _index(self, node: Syntax) -> Any:
        return self._picked(self.value(node.parts[0]), [self._index_item(part) for part in node.parts[2:]])

    def _picked(self, value: Any, key: list[Any]) -> Any:
        if type(value) is not Expression:
            if isinstance(value, Columns):
                if len(key) != 1 or type(key[0]) is not str:
                    raise ModelError(
                        "a table is indexed by a column's name", hint="pick the column first, as in plants.cost[0]"
                    )
                return value.column(key[0])
            if isinstance(value, list | tuple | range) and len(key) == 1:
                if type(key[0]) is int:
                    item = value[position(key[0], length(value), None)]
                    return float(item) if isinstance(value, range) else item
                if isinstance(key[0], slice) and key[0].step != 0:
                    return Axis(value[key[0]]) if isinstance(value, Axis) else value[key[0]]
            if isinstance(value, Axis):  # indexed by position, whatever its labels look like
                value = Expression(entries := lift(value).data, (None,) * entries.ndim)
        return simple(OPERATIONS["index"](lift(value), *key))

    def _index_item(self, node: Any) -> Any:
        if not isinstance(node, Syntax):
            return Ellipsis
        if node.kind == "slice":
            start, _, stop, step = node.parts
            return slice(self._slice_end(start), self._slice_end(stop), step and whole(self.value(step), "a step"))
        item = operand(self.value(node))
        if type(item) is float:
            lowest, item = item, int(item) if item.is_integer() and abs(item) < 2**62 else item
        elif item is None or isinstance(item, str | tuple):
            return item
        else:
            item = lift(item)
            is_numeric = isinstance(item.data, np.ndarray) and item.data.dtype.kind == "f"
            lowest = item.data.min(initial=0.0) if is_numeric else 0.0
        if lowest < 0 and not _is_literal(node):
            raise self._wraps_around(node, lowest)
        return item

    def _slice_end(self, node: Syntax | None) -> int | None:
        if node is None or (value := self.value(node)) is None:
            return None
        if isinstance(value, str):
            raise self.refusal(node.at, "the ends of a slice are positions, not labels", "index by a list of labels")
        end = whole(operand(value), "the end of a slice")
        if end < 0 and self.document.text[node.at] not in "-−–":  # x[:-k] counts from the end on purpose
            raise self._wraps_around(node, end)
        return end

    def _wraps_around(self, node: Syntax, index: float) -> ModelError:
        return self.refusal(
            node.at,
            f"this index is {index:g}{self.scope.describe_loops()}, and a negative index would wrap around to the end",
            "leave that case out with `if`, or write (t - 1) % T to wrap on purpose",
        )

    def filling(self, node: Syntax, axes: Declared | None) -> Any:
        """The whole value of a param. Its declared axes help `load` to tell labels from numbers."""
        if axes is None or node.kind != "call" or node.parts[0] != "load":
            return self.value(node)
        try:
            return self._call(node, _axes=axes)
        except HviError as error:
            raise self.placed(error, node.at) from None

    def _call(self, node: Syntax, **hidden: Any) -> Any:
        name, given = node.parts[0].value, node.parts[1:]
        if name == "dual":
            return self._dual(given)
        if name not in library.FUNCTIONS:
            raise library.unknown_function(name, self.scope.has(name))
        if name in REDUCTIONS and given and given[0].kind == "generator" and name not in ("cumsum", "diff"):
            if len(given) > 1:
                raise self.refusal(
                    given[1].at,
                    f"{name} over a comprehension takes no other argument",
                    "give each loop its own for, as in for i in S for j in T",
                )
            return simple(across(name, [operand(item) for item in self.value(given[0])]))
        arguments, options = self.arguments(name, given)
        if name in library.READERS:
            path = arguments.pop(0) if arguments else options.pop("path")
            arguments.insert(0, library.resolve_path(self.document.folder, path))
        elif name not in ("len", "rows", "zip", "enumerate"):
            arguments = list(map(operand, arguments))
        result = library.FUNCTIONS[name](*arguments, **options, **hidden)
        return float(result) if type(result) is int else simple(result)

    def arguments(self, name: str, given: list[Syntax]) -> tuple[list[Any], dict[str, Any]]:
        words = tuple(part.parts[0].value for part in given if part.kind == "keyword")
        count = len(given) - len(words)
        if len(set(words)) < len(words) or any(part.kind == "keyword" for part in given[:count]):
            raise ModelError("named arguments come last, and each only once")
        library.check_call(name, count, words)
        options = {word: operand(self.value(part.parts[1])) for word, part in zip(words, given[count:], strict=True)}
        return [self.value(part) for part in given[:count]], options

    def _dual(self, given: list[Syntax]) -> Any:
        target = given[0].parts[0] if len(given) == 1 and given[0].kind == "index" else given[0] if given else None
        if len(given) != 1 or (name := written_name(target)) is None:
            raise ModelError("dual takes the name of a constraint", hint="as in dual(cap), after subject to cap: ...")
        multipliers = self.scope.builder.dual(name)
        return (
            multipliers
            if target is given[0]
            else self._picked(multipliers, list(map(self._index_item, given[0].parts[2:])))
        )

    def bindings(self, clauses: Syntax) -> Generator[None, None, None]:
        """Gives the loop variables each of their values in turn."""
        return self._bind(clauses.parts, 0)

    def _bind(self, clauses: list[Syntax], k: int) -> Generator[None, None, None]:
        if len(clauses) > limits.NESTING:
            raise self.refusal(clauses[0].at, f"this loop has too many clauses: the limit is {limits.NESTING}")
        _, targets, _, source = clauses[k].parts
        following = next((j for j in range(k + 1, len(clauses)) if clauses[j].kind == "each"), len(clauses))
        conditions = [clause.parts[1] for clause in clauses[k + 1 : following]]
        collection = self.value(source)
        try:
            check_iterable(collection)
            with self.scope.loop(length(collection)) as names:
                for item in items(collection):
                    self._assign(targets, item, names)
                    if conditions and not all(map(self.holds, conditions)):
                        continue
                    if following < len(clauses):
                        yield from self._bind(clauses, following)
                    else:
                        yield
        except HviError as error:
            raise self.placed(error, source.at) from None

    def _assign(self, targets: Any, item: Any, names: dict[str, Any]) -> None:
        if not isinstance(targets, Syntax):
            names[targets.value] = item
        elif len(targets.parts) == 1:
            self._assign(targets.parts[0], item, names)
        else:
            if isinstance(item, bool | float | str) or length(item) != len(targets.parts):
                hint = "to loop over several lists together, write zip(a, b)"
                raise self.refusal(
                    targets.at, f"{describe(item)} cannot be split into {len(targets.parts)} names", hint
                )
            check_iterable(item)
            for target, part in zip(targets.parts, items(item), strict=True):
                self._assign(target, part, names)


def written_name(node: Syntax | None) -> str | None:
    """The name of a constraint, which is a word or text in quotes."""
    if node is not None and node.kind in ("name", "literal") and isinstance(node.parts[0], str):
        return str(node.parts[0])
    return None


def _is_literal(node: Syntax) -> bool:
    return all(part.kind in ("literal", "unary", "list") for part in node.walk())


_RULES: dict[str, Callable[[Evaluator, Syntax], Any]] = {
    "literal": Evaluator._literal,
    "name": Evaluator._name,
    "list": Evaluator._list,
    "tuple": Evaluator._list,
    "comprehension": Evaluator._comprehension,
    "generator": Evaluator._comprehension,
    "conditional": Evaluator._conditional,
    "unary": Evaluator._unary,
    "disjunction": Evaluator._chain,
    "conjunction": Evaluator._chain,
    "sum": Evaluator._chain,
    "power": Evaluator._chain,
    "product": Evaluator._product,
    "comparison": Evaluator._comparison,
    "field": Evaluator._field,
    "index": Evaluator._index,
    "call": Evaluator._call,
}
