"""Model text for files that come without any: an `import` of another tool's file, and a rule that selects."""

import os
import re
from collections.abc import Container, Sequence
from pathlib import Path

from hvimodel.data.text import file_kind
from hvimodel.errors import DataError, OptionError, Position
from hvimodel.formats import EXTENSIONS
from hvimodel.lang import quote
from hvimodel.model.builder import ModelBuilder


def is_foreign(path: Path) -> bool:
    return file_kind(path) in EXTENSIONS


def import_text(paths: Sequence[Path]) -> str:
    for path in paths:
        if not os.path.exists(path):
            raise DataError(f"there is no file {path}")
    if len(paths) == 1 and file_kind(paths[0]) == ".tntp":
        paths = _network_and_trips(paths[0])
    return "import " + ", ".join(quote(str(path)) for path in paths)


def selection_text(rule: str, model: ModelBuilder, left_out: Container[str] = ()) -> str:
    unknowns = [unknown for unknown in model.declaration().unknowns if unknown.node.name not in left_out]
    if rule == "min-norm":
        rule = "minimize " + " + ".join(f"sum_squares({unknown.node.name})" for unknown in unknowns)
    elif rule == "max-entropy" and "route_entropy" in model.declaration().expressions:
        rule = "maximize route_entropy"
    elif rule == "max-entropy":
        for unknown in unknowns:
            if (unknown.lower < 0).any():
                cause = f"max-entropy needs variables that are at least 0, and {unknown.node.name} may be negative"
                raise OptionError(cause, hint='select min-norm, or "maximize sum(entr(...))" of some entries')
        rule = "maximize " + " + ".join(f"sum(entr({unknown.node.name}))" for unknown in unknowns)
    elif not re.match(r"\s*(minimize|maximize)\b", rule):
        hint = 'give min-norm, max-entropy, "minimize EXPR" or "maximize EXPR"'
        raise OptionError(f"cannot select by {rule!r}", hint=hint)
    return f"upper {{ {rule}\n}}"


def _network_and_trips(path: Path) -> list[Path]:
    match = re.fullmatch(r"(.*)(net|trips)(\.tntp.*)", path.name, re.IGNORECASE)
    pair = [path.with_name(f"{match[1]}{part}{match[3]}") for part in ("net", "trips")] if match else []
    if not pair or not all(each.exists() for each in pair):
        hint = 'name them NAME_net.tntp and NAME_trips.tntp, or write a model that says: import "NET", "TRIPS"'
        raise DataError("a road network needs its network file and its trips file", Position(str(path)), hint)
    return pair
