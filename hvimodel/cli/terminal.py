"""Standard output for answers, and standard error for progress, logs and messages."""

import logging
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import monotonic
from typing import TextIO

from hvimodel.errors import DataError, printable

BAD_INPUT = 2  # the exit status
_ERASE_LINE = "\r\x1b[K"
_REDRAW_SECONDS = 0.1


def emit(text: str) -> None:
    """Print an answer."""
    try:
        _write(sys.stdout, printable(text).removesuffix("\n") + "\n")
    except OSError as error:
        drop_unwritten_output()
        raise DataError(f"cannot write to standard output: {error.strerror or error}") from None


def drop_unwritten_output() -> None:
    """Python flushes standard output again as it exits, and would complain a second time."""
    try:
        _write(sys.stdout, "")
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def note(text: str) -> None:
    """Print a message, in place of the progress line if there is one."""
    _aside((_ERASE_LINE if _on_terminal() else "") + printable(text) + "\n")


class StatusLine:
    """One line that is rewritten in place on a terminal, and never written anywhere else."""

    def __init__(self) -> None:
        self._live = _on_terminal()
        self._drawn = -_REDRAW_SECONDS

    def show(self, text: str) -> None:
        if self._live and monotonic() - self._drawn >= _REDRAW_SECONDS:
            self._drawn = monotonic()
            _aside(_ERASE_LINE + text[: shutil.get_terminal_size().columns - 1])

    def __enter__(self) -> "StatusLine":
        return self

    def __exit__(self, *error: object) -> None:
        if self._live:
            _aside(_ERASE_LINE)


class _NoteHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(self.format(record))


@contextmanager
def logs(verbose: bool) -> Iterator[None]:
    """Show the package's warnings, or everything that it logs."""
    logger, handler = logging.getLogger("hvimodel"), _NoteHandler()
    if verbose:
        handler.setFormatter(logging.Formatter("%(relativeCreated)7.0f ms  %(message)s"))
    before = logger.level
    logger.setLevel(logging.DEBUG if verbose else logging.WARNING)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(before)


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"


def _aside(text: str) -> None:
    with suppress(OSError):  # there is nowhere left to report it
        _write(sys.stderr, text)


def _write(stream: TextIO | None, text: str) -> None:
    if stream is not None:
        encoding = stream.encoding or "utf-8"
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
