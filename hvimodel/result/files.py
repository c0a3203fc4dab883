"""Writing files: targets checked beforehand, and replaced whole or not at all."""

import csv
import errno
import io
import math
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from hvimodel.errors import DataError, OptionError
from hvimodel.extras import require
from hvimodel.result.document import FORMAT, dumps, to_document
from hvimodel.result.record import Record, quantities, tidy

TABLE_SUFFIXES = (".csv", ".xlsx")
RESULT_SUFFIXES = (".json", *TABLE_SUFFIXES, ".npz")
PICTURE_SUFFIXES = (".png", ".svg", ".pdf")
_SHEET_ROWS = 1_048_576  # Excel's limit
_NOT_XML = re.compile(r"[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_NUMERAL = re.compile(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?")


def check_target(path: Path, suffixes: Collection[str]) -> None:
    """Fail now, and not after a long solve, if `path` cannot be written."""
    if path.suffix.lower() not in suffixes:
        raise OptionError(f"cannot tell what to write to {path}", hint=f"end its name with {', '.join(suffixes)}")
    if path.suffix.lower() == ".xlsx":
        require("openpyxl", "writing .xlsx")
    if path.suffix.lower() in PICTURE_SUFFIXES:
        require("matplotlib", "plotting")
    with reported(path):
        if path.is_dir():
            raise IsADirectoryError(errno.EISDIR, "it is a folder")
        if not path.parent.is_dir():
            raise FileNotFoundError(errno.ENOENT, f"there is no folder {path.parent}")
        if path.exists() and not os.access(path, os.W_OK):
            raise PermissionError(errno.EACCES, "it is read-only")
        if not _is_stream(path):
            tempfile.TemporaryFile(dir=os.path.dirname(os.path.realpath(path))).close()


def check_not_inputs(targets: Iterable[Path | None], inputs: Collection[Path]) -> None:
    """Refuse a target that is one of the model's own files, under any name."""
    for target in targets:
        if target and target.exists() and any(target.samefile(path) for path in inputs):
            raise OptionError(
                f"writing to {target} would overwrite a file that the model reads", hint="choose another name"
            )


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete."""
    with reported(path):
        if _is_stream(path):
            with path.open("wb") as stream:
                yield stream
            return
        target = Path(os.path.realpath(path))  # write through a link, and keep it
        draft = target.with_name(f".hvi-{uuid.uuid4().hex}.tmp")
        try:
            with draft.open("xb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def write_result(record: Record, path: Path) -> None:
    check_target(path, RESULT_SUFFIXES)
    suffix = path.suffix.lower()
    if suffix in TABLE_SUFFIXES:
        header, rows = tidy(record)
        # The status travels with the numbers, so that an inaccurate table cannot pass for an optimal one.
        write_table(path, [*header, "status"], ([*row, record.status] for row in rows))
        return
    with replacing(path) as stream:
        if suffix == ".json":
            stream.write(dumps(to_document(record)).encode())
        else:
            np.savez(stream, **_archive(record))


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a .csv or .xlsx file, in which text stays text."""
    write = _write_sheets if path.suffix.lower() == ".xlsx" else _write_csv
    with replacing(path) as stream:
        write(stream, header, ([_finite(cell) for cell in row] for row in rows))


def _write_csv(stream: BinaryIO, header: Sequence[str], rows: Iterator[list[object]]) -> None:
    def inert(cell: object) -> object:
        # CSV has no types, and spreadsheets run a field that starts like a formula even if it is quoted.
        runs = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r")) and not _NUMERAL.fullmatch(cell)
        return f"'{cell}" if runs else cell

    text = io.TextIOWrapper(stream, "utf-8-sig", "replace", newline="")  # Excel needs the mark to read UTF-8
    csv.writer(text).writerows(map(inert, row) for row in chain([header], rows))
    text.detach()


def _write_sheets(stream: BinaryIO, header: Sequence[str], rows: Iterator[list[object]]) -> None:
    book = require("openpyxl", "writing .xlsx").Workbook(write_only=True)
    cells = require("openpyxl.cell.cell", "writing .xlsx")

    def typed(sheet: Any, value: object) -> object:
        if not isinstance(value, str):
            return value
        cell = cells.WriteOnlyCell(sheet, _NOT_XML.sub(" ", value))
        cell.data_type = "s"  # openpyxl would take "=..." for a formula
        return cell

    while (first := list(islice(rows, 1))) or not book.worksheets:
        sheet = book.create_sheet(f"result {len(book.worksheets) + 1}" if book.worksheets else "result")
        for row in chain([header], first, islice(rows, _SHEET_ROWS - 2)):
            sheet.append([typed(sheet, value) for value in row])
    packed = io.BytesIO()  # a zip archive that fails halfway complains again when it is collected
    book.save(packed)
    stream.write(packed.getbuffer())


def _archive(record: Record) -> dict[str, Any]:
    arrays: dict[str, Any] = {"format": FORMAT, "status": record.status, "message": record.message}
    for quantity in quantities(record):
        key = f"{quantity.kind}s/{quantity.name}"
        arrays[key] = quantity.values
        arrays |= {f"labels/{key}/{axis}": np.array(keys) for axis, keys in enumerate(quantity.labels) if keys}
    return arrays


def _finite(cell: object) -> object:
    return None if isinstance(cell, float) and not math.isfinite(cell) else cell


def _is_stream(path: Path) -> bool:
    """A named pipe or device is written in place, since renaming over it would destroy it."""
    return path.exists() and not path.is_file()


@contextmanager
def reported(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DataError(f"cannot write {path}: {error.strerror or error}") from None
