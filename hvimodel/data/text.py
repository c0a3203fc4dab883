"""Files to text: compression, encodings and line ends."""

import bz2
import gzip
import io
import lzma
import os
import re
import stat
import unicodedata
import warnings
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import IO, Any

import chardet

from hvimodel.data import limits
from hvimodel.errors import DataError, DataWarning, Position

_UNPACKERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_MAGIC = {".gz": b"\x1f\x8b", ".bz2": b"BZh", ".xz": b"\xfd7zXZ"}
_SPACES = str.maketrans("\u00a0\u2007\u2009\u202f", "    ")
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_detect = partial(chardet.detect, include_encodings=_ENCODINGS, compat_names=False)
_ENCODING_HINT = 'save the file as UTF-8, or give load, table or libsvm its code page, as in encoding="cp1250"'
_watched: ContextVar[list[Path] | None] = ContextVar("watched", default=None)
_warned: ContextVar[list[str] | None] = ContextVar("warned", default=None)


def read_text(path: str | Path, limit: int = limits.TEXT_BYTES, encoding: str | None = None) -> str:
    """A file's text, unpacked and decoded, with "\\n" as its only line end."""
    with opened(path) as file:
        limits.check_bytes(os.fstat(file.fileno()).st_size, limit, str(path))
        data = file.read()
    packing = Path(path).suffix.lower()
    if packing in _MAGIC and data.startswith(_MAGIC[packing]):  # browsers unpack a file and keep its name
        data = _unpack(data, packing, min(limit, limits.UNPACKED_TEXT_BYTES), path)
    text = _decode(data, encoding, path).rstrip("\0\x1a")
    if "\0" in text[:4096] and re.search(r"[\x01-\x08\x0e-\x19]", text[:4096]):
        raise DataError(f"{path} is not a text file", hint="does its extension match what it holds?")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def plain_text(label: str) -> str:
    """A loose accent or a no-break space would make two labels that look the same differ."""
    return label if label.isascii() else unicodedata.normalize("NFC", label).translate(_SPACES)


def file_kind(path: str | Path) -> str:
    """The extension in lower case, not counting that of a compression."""
    name = Path(path)
    return (Path(name.stem) if name.suffix.lower() in _UNPACKERS else name).suffix.lower()


def files_read() -> AbstractContextManager[list[Path]]:
    """Lists the files that are opened meanwhile."""
    return _collecting(_watched)


def collected_warnings() -> AbstractContextManager[list[str]]:
    """Lists the warnings about files that are read meanwhile, which are otherwise Python's warnings."""
    return _collecting(_warned)


def warn(message: str) -> None:
    if (found := _warned.get()) is None:
        warnings.warn(message, DataWarning, stacklevel=2)
    else:
        found.append(message)


@contextmanager
def _collecting(variable: ContextVar[Any]) -> Iterator[list[Any]]:
    token = variable.set([])
    try:
        yield variable.get()
    finally:
        variable.reset(token)


@contextmanager
def opened(path: str | Path) -> Iterator[IO[bytes]]:
    """A regular file, open for reading. A pipe or a device could block for ever."""
    try:
        mode = os.stat(path).st_mode
    except FileNotFoundError:
        raise DataError(f"there is no file {path}", hint=_nearest_file(Path(path))) from None
    except (OSError, ValueError) as error:
        raise DataError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if not stat.S_ISREG(mode):
        raise DataError(f"{path} is {'a folder' if stat.S_ISDIR(mode) else 'not an ordinary file'}")
    if (paths := _watched.get()) is not None:
        paths.append(Path(path))
    try:
        with open(path, "rb") as file:
            yield file
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror or error}") from None
    except MemoryError:
        raise DataError(f"there is not enough memory to read {path}") from None


def position_of(path: str | Path, number: int, line: str, word: str = "") -> Position:
    """The place of a word in the line with this number."""
    whole = re.search(rf"(?<!\S){re.escape(word[:80])}(?!\S)", line) if word else None
    return Position(str(path), number, (whole.start() if whole else max(line.find(word), 0)) + 1, line)


def quoted(text: str) -> str:
    """A file's own words, short and printable, for a message."""
    shown = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text[:40])
    return f'"{shown}{"..." if len(text) > 40 else ""}"'


def _nearest_file(path: Path) -> str:
    names = {}
    with suppress(OSError):
        names = {name.casefold(): name for name in os.listdir(path.parent)[:10_000]}
    close = get_close_matches(path.name.casefold(), names, n=1, cutoff=0.75)
    return f'did you mean "{names[close[0]]}"?' if close else "a path in a model is relative to the model's file"


def _unpack(data: bytes, packing: str, limit: int, path: str | Path) -> bytes:
    most, size, fields = max(limits.UNPACKED_FIELDS, limits.FIELDS_PER_PACKED_BYTE * len(data)), 0, 0
    try:
        with _UNPACKERS[packing](io.BytesIO(data)) as stream:
            while piece := stream.read(2**20):  # measure first, keeping nothing
                limits.check_bytes(size := size + len(piece), limit, f"{path}, unpacked,")
                fields += max(len(piece) - len(piece.translate(None, b"\n\r\t ,;|")), len(piece) // limits.FIELD_BYTES)
                if fields > most:
                    cause = f"{path} unpacks to more than {most:,} fields, the limit for a file of its size"
                    raise DataError(cause, hint="unpack it first; a matrix of mostly zeros is best saved as .npz")
            stream.seek(0)
            return stream.read()
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"{path} is damaged or cut short: {error}") from None


def _decode(data: bytes, encoding: str | None, path: str | Path) -> str:
    found = encoding or _detect(data, max_bytes=len(data) + 1)["encoding"]
    try:
        text = data.decode(found or "utf-8").removeprefix("\ufeff")
    except (LookupError, TypeError, ValueError) as error:
        raise DataError(f"cannot read {path} as {found or 'text'}: {error}", hint=_ENCODING_HINT) from None
    if not encoding and found == "cp1252" and (word := re.search(r"[A-Za-z]{0,12}+[^\0-\x7f][^\s,;]*", text)):
        warn(f"{path} is read as Windows-1252, which gives {quoted(word[0])}. If that is wrong, {_ENCODING_HINT}.")
    return text
