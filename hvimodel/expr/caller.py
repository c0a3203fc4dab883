"""Finds the line of the user's Python that called the builder."""

import linecache
import sys
from collections.abc import Callable
from functools import lru_cache, wraps
from types import FrameType
from typing import Any, TypeVar, cast

from hvimodel.errors import HviError, Position

Method = TypeVar("Method", bound=Callable[..., Any])

_OTHER_CALLERS = ("hvimodel.lang.", "hvimodel.cli.", "hvimodel.sweep.point.")
_LIBRARIES = ("hvimodel.", "numpy.", "scipy.", "pandas.", "cvxpy.", "contextlib.")


def caller() -> Position | None:
    """None where the call came from a model file or the command line."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        is_other, is_library = _kind_of(frame.f_globals.get("__name__"))
        if is_other:
            return None
        if not is_library:
            file, line = frame.f_code.co_filename, frame.f_lineno
            return _position(file, line, linecache.getline(file, line))
        frame = frame.f_back
    return None


@lru_cache(maxsize=256)
def _kind_of(module: str | None) -> tuple[bool, bool]:
    return f"{module}.".startswith(_OTHER_CALLERS), f"{module}.".startswith(_LIBRARIES)


@lru_cache(maxsize=256)
def _position(file: str, line: int, source: str) -> Position:
    """A loop asks for the same few lines again and again."""
    source = source.rstrip()
    return Position(file, line, len(source) - len(source.lstrip()) + 1, source)


def locate(error: HviError, where: Position | None = None) -> HviError:
    """Gives an error a position, unless it has one."""
    if error.where is None:
        error.where = where or caller()
        error.args = (error.cause, error.where, error.hint)
    return error


def located(method: Method) -> Method:
    """Gives the method's errors the position of the Python line that called it."""

    @wraps(method)
    def call(*arguments: Any, **options: Any) -> Any:
        try:
            return method(*arguments, **options)
        except HviError as error:
            locate(error)
            raise

    return cast(Method, call)
