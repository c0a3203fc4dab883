"""The names that a model has for CVXPY's objects. It holds none of the objects, so it pickles with a result."""

import re
import unicodedata
from collections.abc import Container, Hashable
from dataclasses import dataclass, field
from typing import Any

from hvimodel.errors import ModelError
from hvimodel.limits import NAME_LENGTH
from hvimodel.model.layout import NAME, RESERVED


def is_cvxpy(value: Any, kind: str | None = None) -> bool:
    """Whether it is one of CVXPY's objects, or of the class with this name."""
    return any(each.__module__.startswith("cvxpy.") and kind in (None, each.__name__) for each in type(value).__mro__)


def free_name(wanted: str, taken: Container[str], number: int) -> str:
    """`wanted` if it can be a name, and otherwise something like it. `number` is where to start counting."""
    name = unicodedata.normalize("NFC", wanted)[: NAME_LENGTH // 2]
    if not NAME.fullmatch(name):
        name = re.sub("[^0-9A-Za-z_]+", "_", name).strip("_")
        name = name if name[:1].isalpha() else f"_{name}"
    stem = name = f"{name}_" if name in RESERVED else name
    while name in taken:
        name, number = f"{stem}_{number}", number + 1
    return name


@dataclass
class Names:
    known: dict[Hashable, str] = field(default_factory=dict)

    def add(self, item: Any, name: str) -> None:
        self.known[_key(item)] = name

    def get(self, item: Any) -> str | None:
        return self.known.get(_key(item))

    def of(self, item: Any) -> str:
        if (name := self.get(item)) is not None:
            return name
        if is_cvxpy(item, "Leaf"):
            raise ModelError(f"the CVXPY {type(item).__name__} {item.name()} is not part of this model")
        raise ModelError(
            f"this CVXPY {type(item).__name__} is not part of the model",
            hint="pass the very object that the problem holds; writing it again makes another",
        )

    def key(self, item: Any) -> str:
        """As a result or its ranges spell it."""
        return f"dual({self.of(item)})" if is_cvxpy(item, "Constraint") else self.of(item)


def _key(item: Any) -> Hashable:
    """CVXPY's ids survive pickling, but another process counts them afresh, so the rest must agree too."""
    title = item.name() if hasattr(item, "attributes") else ""
    return getattr(item, "id", None), type(item).__name__, title, getattr(item, "shape", None)
