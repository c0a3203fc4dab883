"""Text in quotes. A backslash is an ordinary character, as in a Windows path, unless it starts one of three escapes."""

import re
import unicodedata

from hvimodel.data.text import plain_text

_ESCAPE = re.compile(r"""\\(["'\\]|u[0-9a-fA-F]{4})""")


def unquote(literal: str) -> str:
    """As in data files, a loose accent is joined to its letter, and a no-break space is a space."""
    literal = plain_text(literal)
    return _ESCAPE.sub(lambda match: match[1] if len(match[1]) == 1 else chr(int(match[1][1:], 16)), literal[1:-1])


def quote(text: str) -> str:
    """The string literal that reads back as `text`."""
    is_composed = unicodedata.is_normalized("NFC", text)
    return '"' + "".join(_escaped(character, is_composed) for character in text) + '"'


def _escaped(character: str, is_composed: bool) -> str:
    if character in '"\\':
        return "\\" + character
    is_safe = character.isprintable() and (is_composed or character.isascii())
    return character if is_safe or ord(character) > 0xFFFF else f"\\u{ord(character):04x}"


def quote_label(label: str | tuple[str, ...]) -> str:
    return quote(label) if isinstance(label, str) else f"({', '.join(map(quote, label))}{',' * (len(label) == 1)})"
