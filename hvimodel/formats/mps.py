"""MPS files, in fixed or free layout."""

import math
import re
from array import array
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hvimodel.arrays import Floats, Sparse
from hvimodel.data import limits
from hvimodel.data.labelled import nearest_hint
from hvimodel.data.numbers import parse_plain
from hvimodel.data.text import position_of, quoted, read_text
from hvimodel.errors import DataError, Position

INFINITE = 1e20  # writers spell "no bound" as 1e20 or 1e30
_FIELDS = (slice(1, 3), slice(4, 12), slice(14, 22), slice(24, 36), slice(39, 47), slice(49, 61))
_BETWEEN_FIELDS = (slice(0, 1), slice(3, 4), slice(12, 14), slice(22, 24), slice(36, 39), slice(47, 49), slice(61, 62))
_WITH_ARGUMENT = ("NAME", "OBJSENSE", "OBJSENS", "OBJNAME", "QSECTION", "QCMATRIX", "CSECTION")
_UNSUPPORTED = {
    "SOS": "special ordered sets make the problem nonconvex",
    "SETS": "special ordered sets make the problem nonconvex",
    "INDICATORS": "indicator constraints make the problem nonconvex",
    "GENCONS": "general constraints cannot be imported",
    "PWLOBJ": "a piecewise linear objective cannot be imported",
    "QCMATRIX": "quadratic constraints cannot be imported",
    "CSECTION": "conic constraints cannot be imported",
    "LAZYCONS": "lazy constraints cannot be imported; list them under ROWS",
    "USERCUTS": "cuts belong to integer programs, which are not convex",
}
_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
_DISCRETE = {"BV": "binary", "LI": "integer", "UI": "integer", "SC": "semi-continuous", "SI": "semi-integer"}


@dataclass(frozen=True, eq=False)
class Program:
    """Optimize `cost @ x + x @ hessian @ x / 2 + constant` with `row_lower <= matrix @ x <= row_upper`."""

    columns: tuple[str, ...]
    rows: tuple[str, ...]  # without the free ones
    maximizes: bool
    cost: Floats
    hessian: Sparse
    constant: float
    matrix: Sparse
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats


def read_mps(path: str | Path) -> Program:
    lines = read_text(path, limits.TABLE_BYTES).split("\n")
    free, fixed = _Reader(path, fixed=False), _Reader(path, fixed=True)
    try:
        return free.read(lines)
    except DataError as free_error:
        try:
            return fixed.read(lines)  # only this layout allows spaces in names
        except DataError:
            if fixed.number > free.number:
                raise
            raise free_error from None


class _Reader:
    def __init__(self, path: str | Path, fixed: bool) -> None:
        self.path, self.fixed = path, fixed
        self.number, self.line, self.section = 0, "", ""
        self.maximizes = False
        self.objective_name: str | None = None
        self.rows: dict[str, int] = {}
        self.kinds: list[str] = []
        self.columns: dict[str, int] = {}
        self.entries = array("d")  # row, column, value and line of each
        self.quadratic: dict[tuple[int, int], float] = {}
        self.listed: dict[tuple[int, int], int] = {}  # the line of each pair of columns, in the order written
        self.has_ended = False
        self.sides: dict[str, dict[int, float]] = {"RHS": {}, "RANGES": {}}
        self.vector_names: dict[str, str] = {}
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.in_integer_block = False
        self.handlers = {
            "OBJSENSE": self._sense,
            "OBJSENS": self._sense,
            "OBJNAME": self._objective,
            "ROWS": self._row,
            "COLUMNS": self._column,
            "RHS": self._side,
            "RANGES": self._side,
            "BOUNDS": self._bound,
            **dict.fromkeys(_QUADRATIC, self._quadratic),
        }

    def read(self, lines: list[str]) -> Program:
        for number, line in enumerate(lines, 1):
            words = line.split()
            if not words:
                continue
            self.number, self.line = number, line
            if line[0] == "*" or (words[0][0] == "*" and not self.section):
                is_sense = re.match(r"\*\s*SENSE:\s*MAX", line, re.IGNORECASE)  # as PuLP writes it
                self.maximizes |= bool(is_sense) and not self.has_ended
            elif words[0].upper() == "ENDATA" and len(words) == 1:
                self.section, self.has_ended = "ENDATA", True
            elif self._is_heading(words):
                self._enter(words[0].upper(), words[1:])
            elif self.section in self.handlers:
                self.handlers[self.section](self._fields(words))
            elif self.section != "ENDATA":  # notes may follow that
                raise self._error(f"expected a section such as NAME or ROWS, but found {quoted(words[0])}", words[0])
        if self.section != "ENDATA":
            raise self._error("the file ends without ENDATA", hint="was it cut short?")
        return self._program(lines)

    def _error(self, cause: str, word: str = "", hint: str | None = None) -> DataError:
        return DataError(cause, position_of(self.path, max(self.number, 1), self.line, word), hint)

    def _is_heading(self, words: list[str]) -> bool:
        word = words[0].upper()
        if len(words) == 1:
            return word in self.handlers or word in _UNSUPPORTED or word == "NAME"
        if word == "NAME":
            return not self.rows
        return word in _WITH_ARGUMENT and len(words) <= 4 and not self.line[0].isspace()

    def _enter(self, section: str, arguments: list[str]) -> None:
        if section == "QSECTION" and arguments and self._row_index(arguments[0]) != self._objective_row():
            section = "QCMATRIX"
        if section in _UNSUPPORTED:
            raise self._error(_UNSUPPORTED[section])
        if self.has_ended and section not in ("NAME", *_QUADRATIC):  # COIN-OR writes a quadratic part there
            raise self._error(f"{section} comes after ENDATA", hint="keep one program, with ENDATA as its last line")
        self.section = section
        if arguments and section.startswith("OBJ"):
            self.handlers[section](arguments)

    def _fields(self, words: list[str]) -> list[str]:
        if self.fixed and not self.section.startswith("OBJ"):
            line = self.line
            line = next((line[:start] for start in (14, 39) if line[start : start + 1] == "$"), line)
            if any(line[gap].strip() for gap in _BETWEEN_FIELDS):
                raise self._error("this line does not keep to the fixed columns, as a file with spaces in names must")
            words = [field for span in _FIELDS if (field := line[span].strip())]
        elif "$" in self.line:
            words = words[: next((at for at, word in enumerate(words) if self._starts_comment(word, at)), None)]
        if not words:
            raise self._error("this line holds only a comment", hint="start a comment line with *")
        return words

    def _starts_comment(self, word: str, field: int) -> bool:
        """A name may start with $ too."""
        return word == "$" or (word[0] == "$" and field > 1 and word not in self.rows and word not in self.columns)

    def _expect(self, words: list[str], counts: tuple[int, ...], layout: str) -> None:
        if len(words) not in counts:
            raise self._error(
                f"a line of {self.section} holds {layout}, but this one has {len(words)} fields", words[0]
            )

    def _value(self, word: str, may_be_infinite: bool = False) -> float:
        value = parse_plain(word)
        if value is None or (math.isinf(value) and not may_be_infinite):
            raise self._error(f"expected a number, but found {quoted(word)}", word)
        return math.copysign(math.inf, value) if may_be_infinite and abs(value) >= INFINITE else value

    def _row_index(self, name: str) -> int:
        if name not in self.rows:
            raise self._error(f"ROWS has no row {quoted(name)}", name, nearest_hint(name, self.rows, "rows"))
        return self.rows[name]

    def _column_index(self, name: str) -> int:
        if name not in self.columns:
            hint = nearest_hint(name, self.columns, "columns")
            raise self._error(f"COLUMNS has no column {quoted(name)}", name, hint)
        return self.columns[name]

    def _objective_row(self) -> int | None:
        if self.objective_name is not None:
            return self._row_index(self.objective_name)
        return self.kinds.index("N") if "N" in self.kinds else None

    def _sense(self, words: list[str]) -> None:
        if not re.fullmatch(r"(MAX|MIN)(IMI[SZ]E)?", " ".join(words).upper()):
            raise self._error(f"expected MAX or MIN, but found {quoted(words[0])}", words[0])
        self.maximizes = words[0].upper().startswith("MAX")

    def _objective(self, words: list[str]) -> None:
        self.objective_name = " ".join(words)

    def _row(self, words: list[str]) -> None:
        self._expect(words, (2,), "a type and a name")
        kind, name = words
        if kind.upper() not in ("N", "L", "G", "E"):
            raise self._error(f"a row's type is N, L, G or E, not {quoted(kind)}", kind)
        if name in self.rows:
            raise self._error(f"the row {quoted(name)} is declared twice", name)
        self.rows[name] = len(self.rows)
        self.kinds.append(kind.upper())

    def _column(self, words: list[str]) -> None:
        if len(words) == 3 and words[1].upper() == "'MARKER'":
            if words[2].upper() not in ("'INTORG'", "'INTEND'"):
                raise self._error(_UNSUPPORTED["SOS"], words[2])
            self.in_integer_block = words[2].upper() == "'INTORG'"
            return
        self._expect(words, (3, 5), "a column and one or two pairs of row and value")
        if self.in_integer_block:
            raise self._discrete(words[0], "integer")
        column = self.columns.setdefault(words[0], len(self.columns))
        for row, value in zip(words[1::2], words[2::2], strict=True):
            self.entries.extend((self._row_index(row), column, self._value(value), self.number))

    def _discrete(self, column: str, kind: str) -> DataError:
        return self._error(
            f"the column {quoted(column)} is {kind}, so the problem is not convex: only continuous ones are solved",
            column,
            "for the linear relaxation, remove the MARKER lines and any BV, LI, UI or SC bounds",
        )

    def _check_one_vector(self, name: str) -> None:
        first = self.vector_names.setdefault(self.section, name)
        if name != first:
            cause = f"{self.section} holds two alternative vectors, {quoted(first)} and {quoted(name)}"
            raise self._error(cause, name, "keep one of them, or give both one name if they belong together")

    def _side(self, words: list[str]) -> None:
        self._expect(words, (2, 3, 4, 5), "a name and one or two pairs of row and value")
        if len(words) % 2:
            self._check_one_vector(words.pop(0))
        for name, word in zip(words[::2], words[1::2], strict=True):
            row = self._row_index(name)
            if row in self.sides[self.section]:
                raise self._error(f"{self.section} gives the row {quoted(name)} twice", name)
            self.sides[self.section][row] = self._value(word, may_be_infinite=self.kinds[row] != "N")

    def _bound(self, words: list[str]) -> None:
        self._expect(words, (2, 3, 4), "a type, a name, a column and a value")
        kind, rest = words[0].upper(), words[1:]
        if kind in _DISCRETE:
            raise self._discrete(next((word for word in rest if word in self.columns), rest[0]), _DISCRETE[kind])
        if kind not in ("LO", "UP", "FX", "FR", "MI", "PL"):
            raise self._error(f"a bound's type is LO, UP, FX, FR, MI or PL, not {quoted(words[0])}", words[0])
        value = math.nan
        if kind in ("LO", "UP", "FX") or len(rest) == 3:
            self._expect(words, (3, 4), "a type, a name, a column and a value")
            value = self._value(rest.pop(), may_be_infinite=True)
        if len(rest) == 2:
            self._check_one_vector(rest[0])
        column = self._column_index(rest[-1])
        if kind in ("LO", "FX", "FR", "MI"):
            self.lower[column] = value if kind in ("LO", "FX") else -math.inf
        if kind in ("UP", "FX", "FR", "PL"):
            self.upper[column] = value if kind in ("UP", "FX") else math.inf
        if self.lower.get(column) == math.inf or self.upper.get(column) == -math.inf:
            raise self._error(f"no number meets this bound on {quoted(rest[-1])}", words[-1])

    def _quadratic(self, words: list[str]) -> None:
        self._expect(words, (3, 5), "a column and one or two pairs of column and value")
        first = self._column_index(words[0])
        for name, word in zip(words[1::2], words[2::2], strict=True):
            second, value = self._column_index(name), self._value(word)
            if self.section == "QUADOBJ" and value and first != second and (second, first) in self.listed:
                cause = f"QUADOBJ lists one triangle, but line {self.listed[second, first]} has this pair the other way"
                raise self._error(cause, name, "if the whole matrix is listed, name the section QMATRIX")
            self.listed[first, second] = self.number
            for pair in {(first, second)} if self.section == "QMATRIX" else {(first, second), (second, first)}:
                if self.quadratic.setdefault(pair, value) != value:
                    raise self._error("this pair of columns had another value earlier", words[0])

    def _check_both_triangles(self, lines: list[str]) -> None:
        for (first, second), value in self.quadratic.items():
            if value and (second, first) not in self.quadratic:
                number = self.listed[first, second]
                raise DataError(
                    "QMATRIX lists the whole matrix, but this entry has no mirror image",
                    position_of(self.path, number, lines[number - 1]),
                    "if one triangle is listed, name the section QUADOBJ",
                )

    def _program(self, lines: list[str]) -> Program:
        from scipy import sparse

        if not self.columns:
            raise self._error("the file has no columns")
        self._check_both_triangles(lines)
        size, objective = len(self.columns), self._objective_row()
        matrix = self._matrix(lines)
        kept = [row for row, kind in enumerate(self.kinds) if kind != "N" and row != objective]
        names = list(self.rows)
        row_lower, row_upper = np.array([self._row_bounds(row, names[row]) for row in kept]).reshape(-1, 2).T
        upper = np.array([self.upper.get(column, math.inf) for column in range(size)])
        # By the usual convention, a negative upper bound lifts the default lower bound of zero.
        lower = np.array([self.lower.get(column, -math.inf if upper[column] < 0 else 0.0) for column in range(size)])
        pairs = np.array(list(self.quadratic), dtype=np.int64).reshape(-1, 2).T
        hessian = sparse.csr_array((np.array(list(self.quadratic.values())), tuple(pairs)), shape=(size, size))
        return Program(
            columns=tuple(self.columns),
            rows=tuple(names[row] for row in kept),
            maximizes=self.maximizes,
            cost=np.zeros(size) if objective is None else matrix[[objective]].toarray()[0],
            hessian=(hessian + hessian.T) / 2,
            constant=0.0 if objective is None else 0.0 - self.sides["RHS"].get(objective, 0.0),
            matrix=matrix[kept],
            row_lower=row_lower,
            row_upper=row_upper,
            lower=lower,
            upper=upper,
        )

    def _matrix(self, lines: list[str]) -> Sparse:
        from scipy import sparse

        entries = np.frombuffer(self.entries).reshape(-1, 4)
        rows, columns = entries[:, :2].astype(np.int64).T
        matrix = sparse.csr_array((entries[:, 2], (rows, columns)), shape=(len(self.rows), len(self.columns)))
        if matrix.nnz < len(entries):
            firsts = np.unique(rows * len(self.columns) + columns, return_index=True)[1]
            repeat = np.setdiff1d(np.arange(len(entries)), firsts)[0]
            number, row = int(entries[repeat, 3]), list(self.rows)[rows[repeat]]
            where = position_of(self.path, number, lines[number - 1], row)
            raise DataError(f"this column already has a value in the row {quoted(row)}", where)
        matrix.eliminate_zeros()
        return matrix

    def _row_bounds(self, row: int, name: str) -> tuple[float, float]:
        kind, side = self.kinds[row], self.sides["RHS"].get(row, 0.0)
        width = self.sides["RANGES"].get(row, 0.0 if kind == "E" else math.inf)
        extends_down = kind == "L" or (kind == "E" and width < 0)
        far = side + (-abs(width) if extends_down else abs(width))
        if math.isnan(far):  # an infinite side with no range: the row is free, or cannot be met
            far = -side
        lower, upper = (far, side) if extends_down else (side, far)
        if lower == math.inf or upper == -math.inf:
            raise DataError(f"no number meets the infinite right-hand side of {quoted(name)}", Position(str(self.path)))
        return lower, upper
