"""What Gambit's two file formats share: their tokens and their prologue."""

import math
import re
from pathlib import Path

from hvimodel.data import limits
from hvimodel.data.numbers import parse_plain
from hvimodel.data.text import quoted, read_text
from hvimodel.errors import DataError, Position
from hvimodel.formats.imported import numbered_repeats

_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"|[{}"]|[^\s{}",]+', re.DOTALL)  # commas only separate


class Tokens:
    """A cursor over a file. `next` is the token under it, or "" at the end."""

    def __init__(self, path: str | Path) -> None:
        self.path = path
        self._text = read_text(path, limits.TABLE_BYTES)
        self._matches = _TOKEN.finditer(self._text)
        self.next, self.offset = "", 0
        self.take()

    def take(self) -> str:
        taken, match = self.next, next(self._matches, None)
        self.next, self.offset = (match[0], match.start()) if match else ("", self.offset + len(taken))
        if self.next == '"':
            raise self.error("this quotation mark is never closed")
        return taken

    def where(self, offset: int | None = None) -> Position:
        return _position_at(self.path, self._text, self.offset if offset is None else offset)

    def error(self, cause: str, offset: int | None = None, hint: str | None = None) -> DataError:
        return DataError(cause, self.where(offset), hint)

    def unexpected(self, wanted: str) -> DataError:
        found = quoted(self.next.strip('"')) if self.next else "the end of the file"
        return self.error(f"expected {wanted}, but found {found}")

    def accept(self, token: str) -> bool:
        return self.next == token and bool(self.take())

    def expect(self, token: str, purpose: str) -> None:
        if not self.accept(token):
            raise self.unexpected(f"{token} {purpose}")

    def optional_label(self) -> str | None:
        if not self.next.startswith('"'):
            return None
        return self.take()[1:-1].replace('\\"', '"')

    def label(self, role: str) -> str:
        label = self.optional_label()
        if label is None:
            raise self.unexpected(f"{role} in quotation marks")
        return label

    def labels(self, role: str) -> list[str]:
        self.expect("{", f"before {role}")
        labels = []
        while not self.accept("}"):
            labels.append(self.label("} or a name"))
        return labels

    def whole_number(self, role: str) -> int:
        if not (self.next.isdecimal() and len(self.next) < 19):
            raise self.unexpected(role)
        return int(self.take())

    def number(self, role: str) -> float:
        """An integer, a decimal or a fraction."""
        top, slash, bottom = self.next.partition("/")
        numerator, denominator = parse_plain(top), parse_plain(bottom) if slash else 1.0
        if numerator is None or not denominator or not abs(numerator / denominator) < 1e300 or math.isinf(denominator):
            raise self.unexpected(role)
        self.take()
        return numerator / denominator

    def payoffs(self) -> tuple[float, float]:
        """An outcome's two payoffs and its closing brace."""
        pair = self.number("the first player's payoff"), self.number("the second player's payoff")
        self.expect("}", "after the two payoffs")
        return pair


def read_players(tokens: Tokens, kind: str, version: str) -> tuple[str, str]:
    """Reads as far as the list of players, and returns their names."""
    tokens.expect(kind, f"at the start of a Gambit .{kind.lower()} file")
    tokens.expect(version, "as the format's version")
    if not (tokens.accept("R") or tokens.accept("D")):
        raise tokens.unexpected("R or D")
    tokens.label("the game's title")
    offset = tokens.offset
    players = tokens.labels("the players")
    if len(players) > 2:
        raise tokens.error(
            f"this game has {len(players)} players, and only two-player games can be imported: with more, a payoff "
            "multiplies three or more mixed strategies, and the game is in general not monotone",
            offset,
            "if the players meet only in pairs and the payoffs sum to a constant, write it with `player` statements",
        )
    if len(players) < 2:
        raise tokens.error("only two-player games can be imported, and this one has fewer players", offset)
    first, second = distinct_names(players, ["Player 1", "Player 2"])
    return first, second


def distinct_names(names: list[str], stand_ins: list[str] | None = None) -> tuple[str, ...]:
    """Gambit's names may be empty or repeat. Those get their stand-in, by default their position from 1."""
    stand_ins = stand_ins or [str(i + 1) for i in range(len(names))]
    tidy = (" ".join(name.split()) for name in names)
    return numbered_repeats([name or stand_in for name, stand_in in zip(tidy, stand_ins, strict=True)])


def _position_at(path: str | Path, text: str, offset: int) -> Position:
    start = text.rfind("\n", 0, offset) + 1
    end = text.find("\n", offset)
    return Position(
        str(path), text.count("\n", 0, start) + 1, offset - start + 1, text[start : end if end >= 0 else None]
    )
