"""Syntax errors in the user's words, with hints for the habits of print and of other languages."""

import re
import unicodedata
from collections.abc import Iterator
from typing import Any

from lark import UnexpectedInput, UnexpectedToken

from hvimodel.errors import ModelError
from hvimodel.expr.labels import suggestion
from hvimodel.lang.syntax import Document
from hvimodel.model.layout import RESERVED

_STATEMENTS = ("param", "set", "var", "let", "import", "lower", "upper", "minimize", "maximize", "saddle", "player")
_PUNCTUATION = {
    "COLON": "`:`",
    "CONTROLS": "`controls`",
    "ELSE": "`else`",
    "EQUAL": "`=`",
    "LBRACE": "`{`",
    "COMMA": "`,`",
    "RPAR": "`)`",
    "RSQB": "`]`",
    "RBRACE": "`}`",
}

# Each habit is a pattern that covers the place where parsing stopped, and its hint. The first that fits is given.
_HABITS = (
    (r"\bs\.\s?t\b\.?|\b(?:st|subj to|such that|subject_to)\b", "write `subject to` before each constraint"),
    (r"(?<=[\w)\]])\.?['’′ᵀ⊤]|\^\s*[⊤ᵀ]|\.'", "write .T for a transpose, and @ for the matrix product: x.T @ y"),
    (r"\bwithin\s+[\d.]+\s*%?\s*\w*", "an allowance goes before the braces: lower within 1% { ... }"),
    (r"∈", "write `in`, as in var x[3] in box(0, 1)"),
    (r"[⪰⪯≽≼＜＞]|\\[lg]eq?\b", "write <= or >=; they compare entry by entry"),
    (r"\\[A-Za-z]+|\$", "LaTeX is not read; write plain formulas, such as sum(c * x)"),
    (r"```", "remove the lines of backticks around the model"),
    (r"\.[*/^]|\.[<>=]=|\.[-+]\s", "operators are elementwise already: write *, / or ^ without the dot"),
    (r"@(?:variable|constraint|objective)\b", "write var x >= 0, minimize ... and subject to ..."),
    (r"\w\s*\.\.\s*\w", "write range(n) for the positions 0 to n - 1; positions count from 0"),
    (r"\bin\s+\w+\s*:\s*\w", "write range(n) for the positions 0 to n - 1; positions count from 0"),
    (r"(?:=|\A)\s*-?[\d.]+\s*:\s*-?\d", "write range(1, 6) for 1 to 5, or linspace(0, 1, 11) for steps of 0.1"),
    (r"\b(?:sum|prod)\s*\{|[∑Σ]\s*_?\{?", "write sum(x[i] for i in S)"),
    (r"\b(?:var|param)\s+\w+\s*\{", "write the axes in square brackets, as in var x[S, 3]"),
    (r"\b(?:var|param)\s+\w+\s*\[[^\]\n]*:", "write the size alone, as in var x[n]; positions count from 0"),
    (r"\bvar\s+[-\d]", "write the bounds after the name: var x >= 0, <= 1"),
    (r"\bvar\s[^\n;]*[<>](?!=)", "write >= or <= for a bound"),
    (r"\bimport\s+\w", "import takes a file's path in quotes; a model cannot import Python"),
    (r"\.\w+\s*\(", "a function is called by its name alone, as in sum(x)"),
    (r"=\s*\d{1,3},\d", "write numbers with a decimal point, and no thousands separator"),
    (r"\A\s*[-\d.]+\s*,", "write a list in square brackets, as in [1, 5], and a number with a decimal point"),
    (r"\d\s*%\s*\w", "% is the remainder: write 0.05 for 5%, and start a comment with #"),
    (r"\bsubject\s+(?!to\b)\S+\s*\S", "write `subject to`"),
    (r"\bvar\s+\w+\s*\(", "write the axes in square brackets, as in var x[3]"),
    (
        r"\bvar\s[^\n;]*\b(?:integer|int|binary|boolean|bool|Int|Bin)\b\s*\S?",
        "every variable is continuous; there are no integer ones",
    ),
    (r"\bvar\s[^\n;]*\b(?:nonneg|nonnegative|positive)\b\s*\S?", "write the bound itself: var x >= 0"),
    (r"\bvar\s[^\n;=]*,\s*\w+\s*[^\s=]?", "declare each variable with its own var, as in var x; var y"),
    (r"(?:=|\bin)\s*\{", 'write a list in square brackets, as in ["north", "south"]'),
    (r":=|<-", "write = to give a value"),
    (r"=<|=>|<\s+=|>\s+=", "write <= or >="),
    (r"~=|<>", "write != for `not equal`"),
    (r"\|\||[‖∥]", "write norm2(x) for a norm, and `or` between conditions"),
    (r"\|", "write abs(x) for an absolute value, and `or` between conditions"),
    (r"&&?", "write `and` between conditions"),
    (r"[!~]", "write `not` before a condition"),
    (r"[²³¹⁰-ⁿ]", "write a power with ^, as in x^2"),
    (r"∀|\bforall\b", "repeat a constraint with a loop: for i in S { subject to ... }"),
    (r"√", "write sqrt(x)"),
    (r"[⟨⟩]", "write x @ y for an inner product"),
    (r"[—‐‑‒－]", "write - for a minus sign"),
    (r"^\s*(?:%|//|/\*)|;\s*(?:%|//)|/\*", "a comment starts with #"),
    (r"\\\s*$|\.\.\.\s*$", "a formula may break anywhere, with no mark"),
    (r"\b(?:minimize|maximize)\s+\w+\s*:", "an objective has no name; to report its value, name it with let"),
    (r"\b(?:lower|upper)\s*:|\bfor\b[^\n\[(]*(?:\([^\n]*\))?\s*:\s*$|^\s*end\b", "a block goes in braces: { ... }"),
    (r"\bfor\s+\w+\s*=", "write for i in range(n); positions count from 0"),
    (r"\bfor\s+\w+\s+in\s+[^\n{]*,\s*\w+\s+in\b", "give each loop its own for: for i in S for j in T"),
    (r"\bsubject\s+to\s*(?:\{|:)", "write `subject to` before each constraint, with no braces or colon"),
    (r"\bsubject\s+to\b[^\n;]*(?<![<>=!])=(?!=)", "write == in a constraint"),
    (r"\bsubject\s+to\b[^\n]*\bfor\b.*\n?\s*\S?", "put the loop outside: for i in S { subject to ... }"),
    (r"\bsubject\s+to\b[^\n;]*[<>=]=[^\n;(\[]*,", "write `subject to` before each constraint"),
    (r"\bif\s+[^\n=<>!{]*=(?!=)", "write == to compare"),
    (
        r"(?:^|[{;])\s*if\b[^\n]*\{",
        "there is no if statement; put the condition on a loop: for i in S if i > 0 { ... }",
    ),
    (r"\[[-\d.,\s]*\d(?:\s+[-\d.]|\s*;)", "separate entries by commas, and nest the rows: [[1, 2], [3, 4]]"),
    (r"(?<![\w.])\d[\d.]*[ \t]*[^\W\d]|[\d)][ \t]*\(|\)[ \t]*\w", "write * between factors, as in 2 * x"),
)
_WORDS = {
    "min": "minimize",
    "max": "maximize",
    "variable": "var",
    "variables": "var",
    "parameter": "param",
    "const": "param",
}


def syntax_error(error: UnexpectedInput, accepted: set[str], document: Document) -> ModelError:
    text = document.text
    if accepted == {"LBRACE", "NAME"}:  # after `lower`, the one name that can follow is `within`
        accepted = {"LBRACE"}
    if isinstance(error, UnexpectedToken):
        token: Any = error.token
        at_end = token.type == "$END"
        offset = min(token.end_pos or 0, len(text)) if at_end else token.start_pos
        found = "the end of the text" if at_end else f"`{token[:40]}`"
        cause = f"expected {_expectation(accepted)}, but found {found}"
        if accepted == {"EQUAL"} and (word := _stray_attribute(text, offset)):
            offset, at_end, cause = word.start(1), False, f"`{word[1][:40]}` is not an attribute of a variable"
        hints = [*([] if at_end else _habits(text, offset)), *_token_hints(token, accepted, document, offset)]
    else:
        offset = error.pos_in_stream or 0
        character = text[offset]
        shown = f"`{character}`" if character.isprintable() else f"U+{ord(character):04X}"
        name = "" if character.isascii() else f" ({unicodedata.name(character, 'unnamed').lower()})"
        cause = f"unexpected character {shown}{name}"
        hints = list(_habits(text, offset))
        if character in "\"'“‘" and not (hints and character == "'"):
            cause, hints = "this quote is never closed", ["close it on the same line; in a path, write / for \\"]
    return ModelError(cause, document.position(offset), hints[0] if hints else None)


def _stray_attribute(text: str, offset: int) -> re.Match[str] | None:
    """A last word in a `var`. The parser takes it for the name in `start = 1`, and stops only at what follows it."""
    first = max(offset - 300, 0)
    return re.compile(r"\bvar\s[^\n;#]*[ \t,\]](\w+)\s*(?:#[^\n]*\n\s*)*(?:#[^\n]*)?\Z").search(text, first, offset)


def _expectation(accepted: set[str]) -> str:
    if "NUMBER" in accepted:
        return "a value"
    options = [word for kind, word in _PUNCTUATION.items() if kind in accepted]
    if "PARAM" in accepted:
        return ("an operator or " if "TIMES" in accepted else "") + "a new statement"
    if "TIMES" in accepted:
        options = ["an operator", *options]
    elif "IN" in accepted:
        options = ["`in`", *options]
    elif "NAME" in accepted:
        options = ["a name", *options]
    elif "STRING" in accepted:
        options = ["a path in quotes"]
    return " or ".join(filter(None, [", ".join(options[:-1]), *options[-1:]])) or "nothing more"


def _habits(text: str, offset: int) -> Iterator[str]:
    line_start = text.rfind("\n", 0, offset) + 1
    first = max(text.rfind("\n", 0, max(line_start - 1, 0)) + 1, offset - 200)
    around = re.sub(r"#[^\n]*", lambda comment: " " * len(comment[0]), text[first : offset + 100])
    for pattern, hint in _HABITS:
        if any(found.start() <= offset - first < found.end() for found in re.finditer(pattern, around, re.MULTILINE)):
            yield hint


def _token_hints(token: Any, accepted: set[str], document: Document, offset: int) -> Iterator[str]:
    text = document.text
    starts_line = not text[text.rfind("\n", 0, offset) + 1 : offset].strip()
    new_statement = token.type == "$END" or (token in (*_STATEMENTS, "subject", "operator", "}") and starts_line)
    if token.type != "$END" and token in RESERVED and "NAME" in accepted and not new_statement:
        yield f"`{token}` is a reserved word, so it cannot be a name"
    if new_statement or token in (")", "]", "}", "lower", "upper"):
        if "PARAM" not in accepted or "RBRACE" in accepted:
            yield from _unclosed(document, offset, accepted)
        elif token.type != "$END":
            yield "this closes nothing"
    if token.type == "NAME" and "PARAM" in accepted:
        if token.lower() in _WORDS:
            yield f"write `{_WORDS[token.lower()]}`"
        elif re.match(r"\s*(?:\[[^\]\n]*\]\s*)?=(?!=)", text[token.end_pos : token.end_pos + 100]):
            yield f"start a definition with param or let: param {token} = ..."
        elif near := suggestion(token, (*_STATEMENTS, "operator", "subject to") if len(token) > 2 else ()):
            yield near
        elif starts_line and "RBRACE" in accepted:
            yield "every statement starts with a keyword; write `subject to` before each constraint"
        elif starts_line:
            yield "every statement starts with a keyword, such as param, var, lower or upper"
        else:
            yield "write * between factors"
    if "COLON" in accepted and "TIMES" not in accepted and "NUMBER" not in accepted:
        yield "write saddle min x max y: VALUE, or operator x: VALUE"


def _unclosed(document: Document, offset: int, accepted: set[str]) -> Iterator[str]:
    if not accepted & {"RPAR", "RSQB", "RBRACE"}:
        return
    opened = []
    for found in re.finditer(r"""#[^\n]*|"(?:[^"\\\n]|\\.)*+"|[][(){}]""", document.text[:offset]):
        if found[0] in ("(", "[", "{"):
            opened.append(found)
        elif found[0] in (")", "]", "}") and opened:
            opened.pop()
    if opened:
        where = document.position(opened[-1].start())
        yield f"the {opened[-1][0]} at line {where.line}, column {where.column} is not closed"
