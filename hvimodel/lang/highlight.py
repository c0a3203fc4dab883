"""A Pygments lexer for model files."""

from pygments.lexer import RegexLexer, bygroups, words
from pygments.token import Comment, Keyword, Name, Number, Operator, Punctuation, String, Text, Whitespace

from hvimodel.lang.library import FUNCTIONS
from hvimodel.model.domains import DOMAINS
from hvimodel.model.layout import NAME, RESERVED


class HviLexer(RegexLexer):
    name = "hvimodel"
    aliases = ["hvi", "hvimodel"]
    filenames = ["*.hvi"]

    tokens = {
        "root": [
            (r"\s+", Whitespace),
            (r"#.*", Comment.Single),
            (r""""(?:[^"\\\n]|\\.)*+"|'(?:[^'\\\n]|\\.)*+'|[“„][^“”"\n]*[”“"]|‘[^‘’\n]*’""", String),
            (r"(?:[0-9][0-9_]*(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?", Number),
            (r"\." + NAME.pattern, Name.Attribute),
            (r"subject\s+to\b|(?:min|max)(?=\s+(?!(?:if|else|for|in|and|or|not)\b)[^\W\d])", Keyword),
            (r"(lower|upper)(\s+)(within)\b", bygroups(Keyword, Whitespace, Keyword)),
            (words(sorted(RESERVED), suffix=r"\b"), Keyword),
            (words([*FUNCTIONS, *DOMAINS, "dual"], suffix=r"(?=\s*\()"), Name.Builtin),
            (r"simplex\b", Name.Builtin),
            (r"(?:inf|None|true|false)\b|∞", Keyword.Constant),
            (NAME.pattern, Name),
            (r"[-+*/@%^<>=!≤≥⩽⩾≦≧≠−–·⋅×∗÷]+", Operator),
            (r"[][(){},:;.]", Punctuation),
            (r".", Text),
        ]
    }
