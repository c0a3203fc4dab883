"""Reading a model file or text into a builder."""

import os
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hvimodel import limits
from hvimodel.data.text import file_kind
from hvimodel.errors import HviError, ModelError, Position
from hvimodel.expr.expression import Expression, dense, lift
from hvimodel.lang.evaluator import Evaluator
from hvimodel.lang.interpreter import Interpreter, Reading, check_all_used, open_document
from hvimodel.lang.parser import parse
from hvimodel.lang.scope import Scope
from hvimodel.lang.syntax import Document
from hvimodel.lang.values import Listed, length, operand
from hvimodel.model.builder import ModelBuilder, snapshot

_NOT_MODELS = {
    ".json": "the model comes first, as in hvi verify model.hvi result.json",
    ".py": "run a script with python",
    ".lp": "save the linear program as .mps",
} | dict.fromkeys(
    (".csv", ".tsv", ".xlsx", ".npy", ".npz", ".mtx", ".mat"),
    "a .hvi model reads data with load(...) or table(...), or takes it from --set NAME=@FILE",
)


@dataclass(frozen=True)
class _ModelText:
    document: Document
    directory: Path  # the working directory at the first reading
    warnings: tuple[str, ...] = ()  # about the reading of the text itself

    def declare(self, builder: ModelBuilder, overrides: Mapping[str, Any]) -> None:
        journal = builder._journal
        reading = journal.readings[journal.step] = journal.readings[journal.step] or Reading(
            self.document, self.warnings
        )
        reading.document = document = self.document
        if os.getcwd() != str(self.directory):
            reading.document = replace(document, folder=self.directory / document.folder)
        Interpreter(Scope(builder), reading, {**overrides, **builder._updates}).run()
        builder._journal.where = None  # what follows is no statement's fault
        check_all_used(builder, overrides)
        if not builder._contents.levels or not builder._contents.unknowns:
            missing = "lower level" if builder._contents.unknowns else "variables"
            end = document.position(len(document.text.rstrip()))
            raise ModelError(f"the model has no {missing}", end, "a model declares var x, then lower { minimize ... }")


def read_model(path: str | os.PathLike[str], builder: ModelBuilder, overrides: Mapping[str, Any] | None = None) -> None:
    """Declares a model file's contents. `overrides` replaces params and sets by name."""
    if hint := _NOT_MODELS.get(file_kind(path := Path(path))):
        raise ModelError(f"{path} is not a model file", hint=hint)
    document, warnings = open_document(path)
    _read(document, builder, overrides or {}, warnings)


def read_text(
    text: str,
    builder: ModelBuilder,
    overrides: Mapping[str, Any] | None = None,
    file: str = "<model>",
    folder: Path = Path("."),
) -> None:
    """Like `read_model`. The text sees the names that the builder already has, and its paths start from `folder`."""
    if len(text) > limits.MODEL_FILE_BYTES:
        raise ModelError(f"the model is too large: the limit is {limits.MODEL_FILE_BYTES >> 20} MiB", Position(file))
    _read(Document(text.replace("\r\n", "\n").replace("\r", "\n"), file, Path(folder)), builder, overrides or {})


def _read(
    document: Document, builder: ModelBuilder, overrides: Mapping[str, Any], warnings: tuple[str, ...] = ()
) -> None:
    kept = {unicodedata.normalize("NFC", name): snapshot(value) for name, value in overrides.items()}
    try:
        builder._journal.perform(builder, "_read", _ModelText(document, Path.cwd(), warnings), kept)
    except HviError:
        builder._rebuild()  # forgets the half that was read
        raise


def evaluate_constant(text: str, file: str = "<expression>", longest: int | None = None) -> np.ndarray:
    """The value of an expression that uses no declared name. A list past `longest` is refused before it is formed."""
    document = Document(text, file, Path("."))
    evaluator = Evaluator(Scope(ModelBuilder()), document)
    try:
        value = evaluator.value(parse(document, "expr"))
        if longest is not None and (isinstance(value, range | list) or (isinstance(value, Expression) and value.axes)):
            limits.check_array((value.entries if isinstance(value, Listed) else length(value),), "this list", longest)
        return dense(lift(operand(value)))
    except HviError as error:
        raise evaluator.placed(error, 0) from None
