"""The one family of exceptions, with source positions."""

from dataclasses import dataclass


def printable(text: str) -> str:
    """`text` with a space for each character that could steer a terminal or spoil XML. Lines stay lines."""
    if text.replace("\n", "").isprintable():
        return text
    return "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in text)


@dataclass(frozen=True, slots=True)
class Position:
    """A place in a model, data or Python file. Lines and columns count from 1."""

    file: str
    line: int = 1
    column: int = 1
    source: str = ""  # the text of that line

    def __str__(self) -> str:
        return f"{self.file}:{self.line}:{self.column}"


class HviError(Exception):
    """Bad input. `str()` gives the position, the cause, the source line, a caret and a hint.

    Parameters
    ----------
    cause : str
        What is wrong.
    where : Position, optional
        The `file`, `line` and `column` at fault.
    hint : str, optional
        What to do about it.
    """

    def __init__(self, cause: str, where: Position | None = None, hint: str | None = None) -> None:
        super().__init__(cause, where, hint)
        self.cause = cause
        self.where = where
        self.hint = hint

    def __str__(self) -> str:
        lines = [f"{self.where}: {self.cause}" if self.where else self.cause]
        if self.where and self.where.source:
            start = max(0, self.where.column - 100)  # a generated line may be megabytes long
            shown = self.where.source[start : start + 160].rstrip()
            lines += [f"    {shown}", "    " + " " * (self.where.column - 1 - start) + "^"]
        if self.hint:
            lines.append(f"hint: {self.hint}")
        return printable("\n".join(lines))


class ModelError(HviError):
    """The model is malformed, or is not a monotone hierarchical variational inequality."""


class DataError(HviError):
    """A data, game, network or result file cannot be read or written."""


class OptionError(HviError):
    """An option is invalid, or needs a package that is not installed."""


class DataWarning(UserWarning):
    """A file can be read in two ways, and the likelier was taken."""
