"""Text to syntax trees, by grammar/hvi.lark."""

import os
import sys
import threading
import unicodedata
import zlib
from contextlib import suppress
from functools import cache, partial
from importlib.util import cache_from_source
from pathlib import Path
from typing import Any

import lark
from lark import Lark, Token, UnexpectedInput

from hvimodel import limits
from hvimodel.errors import ModelError
from hvimodel.expr.caller import locate
from hvimodel.lang.literals import unquote
from hvimodel.lang.mistakes import syntax_error
from hvimodel.lang.syntax import Document, Syntax

_ASCII = str.maketrans(
    {"−": "-", "–": "-", "÷": "/", "≠": "!=", "∞": "inf"}
    | dict.fromkeys("·⋅×∗", "*")
    | dict.fromkeys("≥⩾≧", ">=")
    | dict.fromkeys("≤⩽≦", "<=")
)
# A level of nesting leaves fewer than this many entries on the parser's stack.
_STACK_PER_LEVEL = 30


def grammar_path() -> Path:
    """Inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parent.parent
    packaged = package / "grammar" / "hvi.lark"
    return packaged if packaged.exists() else package.parent / "grammar" / "hvi.lark"


class _TooDeep(Exception):
    pass


def _rule(kind: str, parts: list[Any]) -> Syntax:
    at, depth = -1, 0
    for k, part in enumerate(parts):
        if isinstance(part, Syntax):
            depth = max(depth, part.depth)
            at = part.at if at < 0 else at
        elif part is not None:
            at = part.start_pos if at < 0 else at
            if not part.isascii() and part.type != "STRING":
                parts[k] = part.update(value=unicodedata.normalize("NFC", part).translate(_ASCII))
    if depth >= limits.NESTING:
        raise _TooDeep(max(at, 0))
    return Syntax(kind, parts, at, depth + 1)


class _TreeMaker:
    """Lark calls the method named after each rule as it parses."""

    def __getattr__(self, kind: str) -> Any:
        if kind.startswith("_") or not kind.islower():  # a rule that Lark splices into its parent, or a terminal
            raise AttributeError(kind)
        return partial(_rule, str(kind))

    def number(self, parts: list[Any]) -> Syntax:
        return Syntax("literal", [float(parts[0].replace("−", "-"))], parts[0].start_pos)

    def string(self, parts: list[Any]) -> Syntax:
        return Syntax("literal", [unquote(parts[0])], parts[0].start_pos)

    def numbers(self, parts: list[Any]) -> Syntax:
        words = parts[0][1:-1].replace(",", " ").split()
        return Syntax("literal", [list(map(float, words))], parts[0].start_pos)

    def not_in(self, parts: list[Any]) -> Token:
        return parts[0].update(value="not in")


@cache
def _parser() -> Lark:
    """Building the tables takes longer than reading most models, so they are kept beside the bytecode if possible."""
    grammar = grammar_path().read_text(encoding="utf-8")
    tag = f"{zlib.crc32(grammar.encode()):x}.lark-{lark.__version__}.{sys.implementation.cache_tag}"
    kept = Path(cache_from_source(__file__)).with_name(f"grammar-{tag}")
    tables = kept if os.path.exists(kept) else kept.with_name(f"{kept.name}.{os.getpid()}-{threading.get_ident()}")
    parser = Lark(
        grammar, parser="lalr", lexer="basic", start=["start", "expr"], transformer=_TreeMaker(), cache=str(tables)
    )
    with suppress(OSError):
        os.replace(tables, kept)
    return parser


def _check_name(token: Token, document: Document) -> None:
    try:
        limits.check_name(token.removeprefix("."))
    except ModelError as error:
        raise locate(error, document.position(token.start_pos or 0)) from None


def parse(document: Document, start: str = "start") -> Syntax:
    """`start` is "start" for a model and "expr" for one expression."""
    session: Any = _parser().parse_interactive(document.text, start=start)
    stack, token = session.parser_state.state_stack, None
    try:
        for token in session.iter_parse():
            if len(stack) > _STACK_PER_LEVEL * limits.NESTING:  # the tree's depth would show only at the far end
                raise _TooDeep(token.start_pos)
            if len(token) > limits.NAME_LENGTH and token.type in ("NAME", "FIELD"):
                _check_name(token, document)
        return session.feed_eof(token)
    except UnexpectedInput as error:
        raise syntax_error(error, session.accepts(), document) from None
    except _TooDeep as error:
        raise ModelError(
            f"this is nested too deeply: the limit is {limits.NESTING} levels",
            document.position(error.args[0]),
            "name the inner parts with let",
        ) from None
