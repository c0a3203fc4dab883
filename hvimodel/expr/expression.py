"""`Expression`: a labelled array, constant or depending on unknowns, with NumPy's operators.

An expression that belongs to a model remembers its formula, so it can be worked out again after a parameter changes,
and written as text. The operations register themselves in `OPERATIONS`, under their names in the language.
"""

import sys
from collections.abc import Callable, Iterable, Iterator, ValuesView
from dataclasses import dataclass
from functools import lru_cache, wraps
from inspect import signature
from math import prod
from typing import Any, NoReturn, TypeAlias

import numpy as np

from hvimodel.arrays import Floats, Matrix, Shape, is_matrix_free
from hvimodel.data import LabelledArray
from hvimodel.errors import HviError, ModelError
from hvimodel.expr import foreign
from hvimodel.expr.caller import locate
from hvimodel.expr.graph import Graph
from hvimodel.expr.labels import Axes, Axis, as_axis, describe_shape, shown
from hvimodel.expr.matrices import check_finite, describe_kind, is_sparse
from hvimodel.expr.nodes import Constant, Node
from hvimodel.limits import check_array

OPERATIONS: dict[str, Callable[..., Any]] = {}

NUMPY_CALLS: dict[str, Callable[..., Any]] = {}  # what stands for NumPy's functions, by their names

# A key of OPERATIONS or of the graph's lookups, the operands, and the named arguments.
Formula: TypeAlias = tuple[str, tuple[Any, ...], dict[str, Any]]
Shortcut: TypeAlias = Callable[..., "Expression | None"]
NO_OPTIONS: dict[str, Any] = {}
_NUMBERS = (float, np.float64, np.int64)
_NO_FORMULA: Formula = ("", (), NO_OPTIONS)
_OPTION_NAMES = {"axis", "seed", "fill", "over"}  # any other named argument is an operand


def _operator(symbol: str, reflected: bool = False) -> Callable[[Any, Any], Any]:
    def method(self: Any, other: Any) -> Any:
        return OPERATIONS[symbol](other, self) if reflected else OPERATIONS[symbol](self, other)

    return method


class Expression:
    """A variable, a parameter or a formula in them. Make one with a model's `var` or `param`."""

    __slots__ = ("_operands", "_options", "_symbol", "axes", "data", "graph", "summed", "users", "uses", "version")
    users: int  # of a scalar that has no node yet: how many others hold it in their formulas
    summed: int  # and the version in which a longer sum last took over its terms
    __pandas_priority__ = 5000

    def __init__(
        self, data: Any, axes: Axes, graph: Graph | None = None, formula: Formula = _NO_FORMULA, uses: int = 0
    ) -> None:
        self.data = data  # a node, a NumPy array (floats, truth values or text) or another kind of Matrix
        self.axes = axes
        self.graph = graph  # None for a constant that no parameter can change
        self.version = 0 if graph is None else graph.version
        self._symbol, self._operands, self._options = formula
        self.uses = uses  # a mask of the parameters that it depends on; -1 where that is not known

    @property
    def formula(self) -> Formula | None:
        """Kept in pieces, as a tuple for each of a million expressions would keep the cycle collector busy."""
        return (self._symbol, self._operands, self._options) if self._symbol else None

    @property
    def shape(self) -> Shape:
        """The length of each axis."""
        return lift(self).data.shape

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of entries."""
        return prod(self.shape)

    @property
    def labels(self) -> Axes:
        """For each axis, its labels or None."""
        return lift(self).axes

    @property
    def name(self) -> str | None:
        """The name under which it was declared, if any."""
        return self._operands[0] if self._symbol == "name" else None

    @property
    def is_constant(self) -> bool:
        """Whether it depends on no variable or multiplier."""
        return not isinstance(lift(self).data, Node)

    @property
    def value(self) -> Matrix:
        """A constant's present value."""
        if not self.is_constant:
            raise locate(ModelError("this expression depends on a variable", hint="read its value from the result"))
        return self.data

    @property
    def node(self) -> Node:
        """Its node in the model's graph."""
        if not self.is_constant:
            return self.data
        check_finite(values := numbers(self))
        return Constant(values.shape, (), values)

    @property
    def T(self) -> "Expression":  # noqa: N802
        """The transpose."""
        return OPERATIONS["transpose"](self)

    def sum(self, axis: int | None = None) -> "Expression":
        """The sum of the entries, or along an axis.

        Parameters
        ----------
        axis : int, optional
            The axis to work along. By default, all the entries.
        """
        return OPERATIONS["sum"](self, axis=axis)

    def mean(self, axis: int | None = None) -> "Expression":
        """The average of the entries, or along an axis.

        Parameters
        ----------
        axis : int, optional
            The axis to work along. By default, all the entries.
        """
        return OPERATIONS["mean"](self, axis=axis)

    def max(self, axis: int | None = None) -> "Expression":
        """The largest entry, or the largest along an axis.

        Parameters
        ----------
        axis : int, optional
            The axis to work along. By default, all the entries.
        """
        return OPERATIONS["max"](self, axis=axis)

    def min(self, axis: int | None = None) -> "Expression":
        """The smallest entry, or the smallest along an axis.

        Parameters
        ----------
        axis : int, optional
            The axis to work along. By default, all the entries.
        """
        return OPERATIONS["min"](self, axis=axis)

    def ravel(self) -> "Expression":
        """The entries as a vector, in row order."""
        return OPERATIONS["reshape"](self, -1)

    flatten = ravel

    def reshape(self, *shape: Any) -> "Expression":
        """The same entries in row order, in another shape. One size may be -1.

        Parameters
        ----------
        *shape : int
            The length of each axis.
        """
        return OPERATIONS["reshape"](self, *shape)

    __add__, __radd__ = _operator("+"), _operator("+", True)
    __sub__, __rsub__ = _operator("-"), _operator("-", True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", True)
    __floordiv__, __rfloordiv__ = _operator("//"), _operator("//", True)
    __mod__, __rmod__ = _operator("%"), _operator("%", True)
    __matmul__, __rmatmul__ = _operator("@"), _operator("@", True)
    __pow__, __rpow__ = _operator("^"), _operator("^", True)
    __and__, __rand__ = _operator("and"), _operator("and", True)
    __or__, __ror__ = _operator("or"), _operator("or", True)
    __le__, __ge__, __lt__, __gt__ = _operator("<="), _operator(">="), _operator("<"), _operator(">")
    __eq__, __ne__ = _operator("=="), _operator("!=")  # type: ignore[assignment]
    __hash__ = object.__hash__

    def __mul__(self, other: Any) -> "Expression":
        return OPERATIONS["*"](self, other if type(other) is float else _elementwise_factor(other))

    def __rmul__(self, other: Any) -> "Expression":
        return OPERATIONS["*"](other if type(other) is float else _elementwise_factor(other), self)

    def __xor__(self, other: Any) -> "Expression":
        raise locate(ModelError("in Python, ^ is not a power", hint="write ** instead"))

    def __neg__(self) -> "Expression":
        return OPERATIONS["negate"](self)

    def __pos__(self) -> "Expression":
        return self

    def __invert__(self) -> "Expression":
        return OPERATIONS["not"](self)

    def __abs__(self) -> "Expression":
        return OPERATIONS["abs"](self)

    def __getitem__(self, key: Any) -> "Expression":
        return OPERATIONS["index"](self, *key) if type(key) is tuple else OPERATIONS["index"](self, key)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a scalar expression has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator["Expression"]:
        return (self[Place(i)] for i in range(len(self)))

    def __bool__(self) -> bool:
        return bool(self._fixed_value())

    def __float__(self) -> float:
        return float(self._fixed_value())

    def _fixed_value(self) -> np.ndarray:
        if self.graph is not None:
            raise locate(
                ModelError(
                    "Python needs a plain value here, but this depends on a variable or parameter",
                    hint="use hvimodel's functions (maximum, exp, ...), or .value for a parameter's present value",
                )
            )
        return dense(self)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if self.graph is not None and str(sys._getframe(1).f_globals.get("__name__")).startswith("cvxpy."):
            raise locate(ModelError("CVXPY cannot use this model's expressions", hint=foreign.BRIDGE_HINT))
        if self.graph is None or dtype not in (None, object):
            return np.array(self._fixed_value(), dtype=dtype)
        return np.array(_NotAnArray(), dtype=object)  # on seeing this, SciPy leaves the operation to us

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Any:
        if self.graph is None and any(operand is self for operand in operands):
            return function(*(dense(self) if operand is self else operand for operand in operands), **options)
        if function in (np.shape, np.ndim, np.size) and len(operands) == 1:
            return getattr(self, function.__name__)
        return _numpy_call(function.__name__, operands, options)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if method == "__call__" and not options and ufunc.__name__ in NUMPY_CALLS:
            return NUMPY_CALLS[ufunc.__name__](*operands)
        hint = "write a = a + x for a += x" if "out" in options else "use hvimodel's functions"
        raise locate(ModelError(f"NumPy's {ufunc.__name__} cannot be used like this on an expression", hint=hint))

    def _hand_to(self, stale: "Expression") -> None:
        """Brings an older expression of the same formula up to date."""
        stale.data, stale.axes, stale.uses = self.data, self.axes, self.uses

    def __getstate__(self) -> tuple[None, dict[str, Any]]:
        state = {name: getattr(self, name) for name in ("_operands", "_options", "_symbol", "axes", "graph")}
        state["users"] = getattr(self, "users", 0)
        return None, state | (
            {"data": self.data, "version": 0} if self.graph is None else {"data": None, "version": -1}
        )

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        self.uses = 0 if state[1]["graph"] is None else -1  # until it is worked out again
        for name, value in state[1].items():
            setattr(self, name, value)

    def __repr__(self) -> str:
        kind = "constant" if self.is_constant else "expression"
        return f"<{self.name or kind}: {describe_shape(self.shape)}>"


def _numpy_call(name: str, operands: Any, options: Any) -> Any:
    try:
        signature(NUMPY_CALLS[name]).bind(*operands, **options)
    except (KeyError, TypeError):
        _NotAnArray().refuse()
    return NUMPY_CALLS[name](*operands, **options)


class _NotAnArray:
    """What NumPy gets for an expression. Taken for one number, it would make `A.dot(x)` a wrong formula."""

    def refuse(self, other: Any = None) -> NoReturn:
        raise locate(ModelError("NumPy cannot do this with an expression", hint="use @ and hvimodel's functions"))

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = refuse


class FileData(Expression):
    """A constant as read from a file. `fill` is its value at labels that it lacks."""

    __slots__ = ("fill",)

    def __init__(self, data: Matrix, axes: Axes, fill: float | None = None) -> None:
        super().__init__(data, axes)
        self.fill = fill

    def __reduce__(self) -> tuple[Any, ...]:
        return FileData, (self.data, self.axes, self.fill)


class Place(int):
    """A position that the library counted itself, so that nobody can have meant it as a label."""


@dataclass(frozen=True, eq=False)
class Relation:
    """A constraint: two sides, or the three of a chain, with one operator."""

    operator: str
    sides: tuple[Expression, ...]

    def __bool__(self) -> bool:
        raise locate(
            ModelError(
                "a comparison of unknowns is a constraint, and has no truth value",
                hint="write between(lo, e, hi) for lo <= e <= hi, and hvimodel's maximum or max for Python's max",
            )
        )


@dataclass(frozen=True, eq=False)
class Ranking:
    """`leximin(vector)` or `leximax(vector)`: an order on vectors, which has no value of its own."""

    name: str
    vector: Expression
    __array_ufunc__ = None

    @property
    def statement(self) -> str:
        return f"{'maximize' if self.name == 'leximin' else 'minimize'} {self.name}(v)"

    def refuse(self, other: Any = None) -> NoReturn:
        hint = (
            f"write {self.statement} alone; give another aim its own upper level, and use {self.name[4:]}(v) as a value"
        )
        raise locate(ModelError(f"{self.name} can only be the whole objective of a level", hint=hint))

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __neg__ = __le__ = __ge__ = refuse


def _elementwise_factor(value: Any) -> Any:
    if type(value).__name__.endswith("matrix"):  # numpy.matrix and SciPy's csr_matrix and kin
        raise locate(ModelError("* is elementwise here, unlike in this matrix class", hint="write @ for the product"))
    return value


@lru_cache(maxsize=64)
def _number(value: float) -> Expression:
    """A loop uses the same few numbers again and again."""
    return Expression(np.array(value), ())


def lift(value: Any) -> Expression:
    """Any operand as an expression that is up to date."""
    if isinstance(value, Expression):
        if value.graph is not None and value.version != value.graph.version:
            _refresh(value)
        return value
    if type(value) in _NUMBERS or (type(value) is int and abs(value) < 2**63):
        return _number(float(value) + 0.0)  # the cache would not tell -0.0 from 0.0
    if isinstance(value, LabelledArray):
        return FileData(foreign.plain(value.values)[0], tuple(map(as_axis, value.labels)), value.fill)
    if isinstance(value, Axis):
        if not value.parts:
            return Expression(foreign.text_array(value), (value,))
        parts = foreign.text_array([part for label in value for part in label])
        return Expression(parts.reshape(-1, value.parts), (value, None))
    if isinstance(value, np.ndarray) and value.dtype == object and any(isinstance(v, Expression) for v in value.flat):
        return lift(value.tolist())
    if isinstance(value, list | tuple | Iterator | ValuesView):
        items = list(value)
        if all(isinstance(item, float | int | np.number) for item in items):
            return Expression(*foreign.plain(items))
        if all(isinstance(item, str | float | int) for item in items):
            return Expression(foreign.text_array([foreign.any_label(item) for item in items]), (None,))
        return OPERATIONS["list"](*items)
    if isinstance(value, Relation):
        raise ModelError("a comparison of unknowns is a constraint, not a value", hint="give each its own `subject to`")
    if isinstance(value, Ranking):
        value.refuse()
    return Expression(*foreign.plain(value))


def operation(
    symbol: str, prepare: Callable[[Any], Any] = lift, shortcut: Shortcut | None = None
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Registers a rule. It gets its operands prepared, and its result remembers how it was made."""

    def register(rule: Callable[..., Expression]) -> Callable[..., Expression]:
        @wraps(rule)
        def perform(*given: Any, **options: Any) -> Expression:
            if options and not options.keys() <= _OPTION_NAMES:
                call = signature(rule).bind(*given, **options)
                given, options = call.args, call.kwargs
            try:
                if shortcut is not None and (result := shortcut(*given)) is not None:
                    return result
                operands = tuple(map(prepare, given))
                graph, uses = None, 0
                for operand in (*operands, *options.values()) if options else operands:
                    if isinstance(operand, Expression) and operand.graph is not None:
                        graph = operand.graph if graph is None or graph is operand.graph else _refuse_mixing()
                        uses |= operand.uses
                result = rule(*operands, **options) if options else rule(*operands)
            except HviError as error:
                locate(error)
                raise
            if graph is None:
                return result
            if result.graph is not None or not isinstance(result.data, Node):  # others may hold it too
                result = Expression(result.data, result.axes)
            result.graph, result.version, result.uses = graph, graph.version, uses
            if graph.keeps_formulas:
                result._symbol, result._operands, result._options = symbol, operands, options or NO_OPTIONS
            return result

        OPERATIONS[symbol] = perform
        return perform

    return register


def _refuse_mixing() -> NoReturn:
    raise ModelError("this mixes the variables or parameters of two different models")


def graph_of(operands: Iterable[Any]) -> Any:
    """The graph of the model that the operands belong to, or None."""
    graph = None
    for operand in operands:
        if isinstance(operand, Expression) and operand.graph is not None and operand.graph is not graph:
            if graph is not None:
                _refuse_mixing()
            graph = operand.graph
    return graph


def _operands_of(expression: Expression) -> Iterable[Any]:
    return (*expression._operands, *expression._options.values()) if expression._options else expression._operands


def formula_order(
    roots: Iterable[Expression],
    skip: Callable[[Expression], bool],
    operands: Callable[[Expression], Any] = _operands_of,
) -> Iterator[Expression]:
    """Each expression in the formulas of `roots` once, operands first."""
    seen: set[int] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        expression, expanded = stack.pop()
        if expanded:
            yield expression
        elif id(expression) not in seen and not skip(expression):
            seen.add(id(expression))
            stack.append((expression, True))
            stack += [(e, False) for e in reversed(operands(expression)) if isinstance(e, Expression)]


def _refresh(root: Expression) -> None:
    graph: Any = root.graph
    if not graph.lookups:
        raise ModelError("this expression was copied without its model", hint="copy or pickle the two together")
    for stale in () if _is_current(root) else formula_order([root], _is_current):
        for operand in stale._operands:
            if isinstance(operand, Expression) and operand.graph is not None:
                operand.version = graph.version
        fresh = (graph.lookups.get(stale._symbol) or OPERATIONS[stale._symbol])(*stale._operands, **stale._options)
        fresh._hand_to(stale)
        stale.version = graph.version
    root.version = graph.version


def _is_current(expression: Expression) -> bool:
    """One without a formula belongs to a model file, which makes it anew when that is needed."""
    graph = expression.graph
    if graph is None or expression.version == graph.version or not expression._symbol:
        return True
    return expression.version >= graph.oldest and not expression.uses & graph.changed


def refuse_matrix_free(*constants: Expression) -> None:
    for data in (constant.data for constant in constants):
        if is_matrix_free(data):
            raise ModelError(
                f"this needs the entries of {describe_kind(data)}, which can only be applied, scaled or transposed",
                hint="apply it first and work on the product, as in y * (A @ w) or (A @ w)[:10]",
            )


def dense(constant: Expression) -> np.ndarray:
    data = constant.data
    if isinstance(data, np.ndarray):
        return data
    if isinstance(data, Node):
        raise ModelError("a constant is needed here, but this depends on a variable")
    refuse_matrix_free(constant)
    check_array(data.shape, "this sparse matrix, made dense,")
    return data.toarray()


def numbers(constant: Expression) -> Floats:
    """A constant's dense values, with a mask as zeros and ones."""
    values = dense(constant)
    if values.dtype == np.float64:
        return values
    if values.dtype.kind == "U" and values.size:
        raise ModelError(
            f"a number is needed here, but {shown(str(values.flat[0]))} is text",
            hint="number(t) reads a label as a number; to count steps, use a size and range(n) in place of a set",
        )
    check_array(values.shape, "this array, converted to float64,")
    return values.astype(float)


def matrix_of(constant: Expression) -> Matrix:
    """Like `numbers`, but sparse stays sparse."""
    return constant.data.astype(float, copy=False) if is_sparse(constant.data) else numbers(constant)


def linear_map(constant: Expression) -> Matrix:
    """A factor of `@`, which is never converted if it is a large matrix of numbers."""
    data = constant.data
    return data if is_matrix_free(data) or foreign.is_large_float32(data) else matrix_of(constant)


def is_mask(constant: Expression) -> bool:
    return (isinstance(constant.data, np.ndarray) or is_sparse(constant.data)) and constant.data.dtype.kind == "b"


def whole(value: Any, what: str) -> int:
    constant = lift(value)
    if isinstance(constant.data, np.ndarray) and constant.data.shape == () and constant.data.dtype.kind != "U":
        number = float(constant.data)
        if number.is_integer():
            return int(number)
        raise ModelError(f"{what} must be a whole number, not {number:g}", hint="// divides and rounds down")
    if not constant.is_constant:
        raise ModelError(f"{what} must be a constant, but this depends on a variable")
    raise ModelError(
        f"{what} must be a whole number, not {describe_shape(constant.shape) if constant.shape else 'text'}"
    )


def scalar(constant: Expression, what: str) -> float:
    if isinstance(constant.data, Node):
        raise ModelError(f"{what} must be a constant, but this depends on a variable")
    if constant.data.shape:
        raise ModelError(f"{what} must be one number, not {describe_shape(constant.data.shape)}")
    return float(numbers(constant))
