"""What an import leaves for the rest of the model."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from hvimodel.arrays import Floats
from hvimodel.model.vocabulary import Expression


class Behaviour(NamedTuple):
    player: str
    information_set: str  # "" in a strategic game
    action: str
    probability: float | None  # None where the player's own moves never lead, so that any behaviour will do


@dataclass(frozen=True, eq=False)
class Imported:
    names: dict[str, Expression]  # all that the file declares
    describe: Callable[[Mapping[str, Floats]], list[Behaviour]] | None = None  # for games: from values by name


def numbered_repeats(names: list[str]) -> tuple[str, ...]:
    """Distinct labels: the second "a" becomes "a#2"."""
    taken, counts, labels = set(names), Counter[str](), []
    for name in names:
        counts[name] += 1
        label = name
        if counts[name] > 1:
            while (label := f"{name}#{counts[name]}") in taken:
                counts[name] += 1
        labels.append(label)
    return tuple(labels)
