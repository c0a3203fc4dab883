"""Values that replace a model file's params and sets: from `--set`, or from Python."""

import csv
import os
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from inspect import signature
from pathlib import Path
from typing import Any

from hvimodel import data
from hvimodel.data.headers import Declared
from hvimodel.data.text import file_kind, plain_text
from hvimodel.errors import OptionError
from hvimodel.expr.foreign import is_pandas
from hvimodel.lang.evaluator import Evaluator
from hvimodel.lang.library import READERS
from hvimodel.lang.parser import parse
from hvimodel.lang.syntax import Document, Syntax
from hvimodel.lang.values import Columns, is_table

_BINARY_ARRAYS = (".npy", ".npz", ".mtx", ".mat")
_DATA_FILES = (".csv", ".tsv", ".txt", ".xlsx", *_BINARY_ARRAYS)


@dataclass(frozen=True)
class Written:
    """An expression from the command line. It may use the names declared before the one that it replaces."""

    document: Document


def parse_override(text: str) -> tuple[str, Any]:
    """`NAME=EXPR` or `NAME=@FILE`."""
    name, sign, value = (part.strip() for part in text.partition("="))
    if not (name and sign and value.removeprefix("@")):
        raise OptionError(f"--set takes NAME=EXPR or NAME=@FILE, not {text!r}")
    name = unicodedata.normalize("NFC", name)
    if value.startswith("@"):
        return name, Path(value[1:]).expanduser().absolute()
    if file_kind(value) in _DATA_FILES and os.path.isfile(value):
        raise OptionError(f"{value} is a file, not an expression", hint=f"to read it, write --set {name}=@{value}")
    document = Document(value, f"<--set {name}>", Path.cwd())
    parse(document, "expr")
    return name, Written(document)


def parse_overrides(texts: Iterable[str]) -> dict[str, Any]:
    overrides: dict[str, Any] = {}
    for name, value in map(parse_override, texts):
        if name in overrides:
            raise OptionError(f"{name} is set twice", hint="give each --set name once")
        overrides[name] = value
    return overrides


def replacement(
    given: Any, statement: Syntax, trees: Iterable[Syntax], evaluator: Evaluator, axes: Declared | None
) -> Any:
    """The value that `given` stands for in this `param` or `set` statement."""
    if isinstance(given, Written):
        return Evaluator(evaluator.scope, given.document).filling(parse(given.document, "expr"), axes)
    if statement.kind == "set":
        return _labels_in(given, _lists_tuples(statement.parts[-1])) if isinstance(given, Path) else given
    if isinstance(given, Path):
        reader = _reader_for(statement, trees)
        options = _carried_over(statement.parts[-1], file_kind(given), evaluator)
        return READERS[reader](given, **options, **({"_axes": axes} if reader == "load" else {}))
    if is_table(given) or (is_pandas(given, "DataFrame") and _reader_for(statement, trees) != "load"):
        return Columns(given)
    return given


def _carried_over(default: Any, kind: str, evaluator: Evaluator) -> dict[str, Any]:
    """The arguments of the statement's own reading that mean something for a file of this kind."""
    if not _reads_file(default) or len(default.parts) <= 2:
        return {}
    words: tuple[str, ...] = ("key", "sheet") if kind in (".npz", ".mat", ".xlsx") else ()
    words += ("header", "labels") if kind not in _BINARY_ARRAYS else ()
    words += ("encoding",) if kind not in (*_BINARY_ARRAYS, ".xlsx") else ()
    arguments, options = evaluator.arguments(default.parts[0].value, default.parts[1:])
    given = signature(READERS[default.parts[0]]).bind(*arguments, **options).arguments
    return {word: value for word, value in given.items() if word in words}


def _reads_file(default: Syntax | None) -> bool:
    return default is not None and default.kind == "call" and default.parts[0] in READERS


def _reader_for(statement: Syntax, trees: Iterable[Syntax]) -> str:
    """The reader that the statement calls; failing that, the one that fits how the model uses the name."""
    name, default = statement.parts[1], statement.parts[-1]
    if _reads_file(default):
        return str(default.parts[0])
    fields = {
        node.parts[1][1:]
        for tree in trees
        for node in tree.walk()
        if node.kind == "field" and node.parts[0].kind == "name" and node.parts[0].parts[0] == name
    } - {"T"}
    return "load" if not fields else "libsvm" if "X" in fields and fields <= {"X", "y"} else "table"


def _lists_tuples(default: Syntax | None) -> bool:
    if default is None or default.kind == "call":
        return default is not None and default.parts[0] == "zip"
    return any(isinstance(part, Syntax) and part.kind == "tuple" for part in default.parts[:2])


def _labels_in(path: Path, are_tuples: bool) -> list[Any]:
    """One label or tuple on each line, or all the labels on one line."""
    lines = [line.strip() for line in plain_text(data.read_text(path)).split("\n") if line.strip()]
    try:
        table = [[cell.strip() for cell in row if cell.strip()] for row in csv.reader(lines, skipinitialspace=True)]
    except csv.Error as error:
        raise OptionError(f"{path} is not a list of labels: {error}") from None
    if are_tuples:
        return table
    if len(table) > 1 and any(len(row) > 1 for row in table):
        raise OptionError(f"{path} has several columns", hint="for a set, list one label on each line, with no header")
    return [label for row in table for label in row]
