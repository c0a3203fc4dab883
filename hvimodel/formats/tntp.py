"""TNTP road networks and their trip tables."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hvimodel.arrays import Floats, Ints, Mask
from hvimodel.data import limits
from hvimodel.data.numbers import parse_plain
from hvimodel.data.text import position_of, quoted, read_text
from hvimodel.errors import DataError

_LINK_FIELDS = ("init node", "term node", "capacity", "length", "free flow time", "B", "power", "speed", "toll")
_PAIR = "expected the files of a network and its trips"
_PAIR_HINT = 'write import "NAME_net.tntp", "NAME_trips.tntp"'


@dataclass(frozen=True, eq=False)
class Network:
    """Links in file order, and the trips between different nodes. Nodes keep the file's numbers."""

    tails: Ints
    heads: Ints
    capacity: Floats
    free_flow_time: Floats
    b: Floats
    power: Floats
    is_closed: Mask  # the file's free-flow time is infinite; the figures above are then 0
    toll: Floats
    length: Floats
    toll_factor: float  # time per unit of toll, or 0 if the files give none
    distance_factor: float
    first_thru_node: int
    origins: Ints
    destinations: Ints
    demand: Floats  # positive


def read_tntp(paths: list[Path]) -> Network:
    """Reads a network and its trips, given in either order."""
    files = sorted(map(_File, paths), key=lambda file: file.holds_trips)
    if [file.holds_trips for file in files] != [False, True]:
        found = " and ".join(f"{file.path} has {'' if file.holds_trips else 'no '}Origin lines" for file in files)
        raise DataError(f"{_PAIR}, but {found}", hint=_PAIR_HINT)
    net, trips = files
    tails, heads, capacity, length, free_flow_time, b, power, _, toll, is_closed = _links(net).T
    per_toll, per_length = (trips.setting(name, net.setting(name, 0.0)) for name in ("TOLL FACTOR", "DISTANCE FACTOR"))
    origins, destinations, demand = _trips(trips, {*tails, *heads}).T
    return Network(
        tails.astype(np.int64),
        heads.astype(np.int64),
        capacity,
        free_flow_time,
        b,
        power,
        is_closed > 0,
        toll,
        length,
        per_toll,
        per_length,
        int(net.setting("FIRST THRU NODE", 1)),
        origins.astype(np.int64),
        destinations.astype(np.int64),
        demand,
    )


class _File:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines = read_text(path, limits.TABLE_BYTES).split("\n")
        self.number = 1  # of the line being read
        self.metadata: dict[str, tuple[int, str]] = {}
        self.records: list[tuple[int, str]] = []
        for number, line in enumerate(self.lines, 1):
            content = line.partition("~")[0].strip()
            if content.startswith("<"):
                name, _, value = content[1:].partition(">")
                self.metadata[" ".join(name.upper().split())] = number, value.strip()
            elif content.strip("; \t"):
                self.records.append((number, content))
        self.holds_trips = any(content[:6].lower() == "origin" for _, content in self.records)

    def __iter__(self) -> Iterator[str]:
        for number, content in self.records:
            self.number = number
            yield content

    def error(self, cause: str, word: str = "", hint: str | None = None) -> DataError:
        return DataError(cause, position_of(self.path, self.number, self.lines[self.number - 1], word), hint)

    def amount(self, word: str, role: str) -> float:
        value = parse_plain(word)
        if value is None or not 0 <= value < 1e100:
            raise self.error(f"{role} must be a number that is not negative, but is {quoted(word)}", word)
        return value

    def node(self, word: str) -> float:
        value = parse_plain(word)
        if value is None or not (value.is_integer() and 0 <= value < 1e15):
            raise self.error(f"expected a node's number, but found {quoted(word)}", word)
        return value

    def setting(self, name: str, default: float) -> float:
        if name not in self.metadata:
            return default
        self.number, word = self.metadata[name]
        return self.amount(word, f"<{name}>")

    def check_total(self, name: str, found: float, tolerance: float) -> None:
        stated = self.setting(name, found)
        if not math.isclose(stated, found, rel_tol=tolerance):
            hint = "the file may be cut short; if it was edited on purpose, correct or remove this line"
            raise self.error(f"<{name}> is {stated:.10g}, but the file holds {found:.10g}", hint=hint)


def _links(file: _File) -> Floats:
    links, width = [], 0
    for content in file:
        words = content.replace(";", " ").split()
        width = width or len(words)
        if len(words) < 7:
            raise file.error(f"a link needs {', '.join(_LINK_FIELDS[:7])}, but this line has {len(words)} fields")
        if len(words) != width:  # a missing field would shift the others
            raise file.error(f"this link has {len(words)} fields, but the first has {width}")
        if is_closed := parse_plain(words[4]) == math.inf:
            words[2:] = ["0"] * (width - 2)
        amounts = [file.amount(word, f"the {role}") for word, role in zip(words[2:], _LINK_FIELDS[2:], strict=False)]
        capacity, _, free_flow_time, b, power = amounts[:5]
        if capacity == 0 and free_flow_time and b and power:
            raise file.error(
                "this link's time divides by a capacity of 0", words[2], "a closed link has a free flow time of inf"
            )
        links.append([*map(file.node, words[:2]), *amounts, 0.0, 0.0][: len(_LINK_FIELDS)] + [is_closed])
    if not links:
        raise file.error("the network has no links")
    file.check_total("NUMBER OF LINKS", len(links), 0.0)
    return np.array(links)


def _trips(file: _File, nodes: set[float]) -> Floats:
    trips: dict[tuple[float, float], float] = {}
    origin = None
    for content in file:
        if heading := re.match(r"origin\s*([^\s;]*)", content, re.IGNORECASE):
            origin, content = file.node(heading[1]), content[heading.end() :]
        for entry in filter(str.strip, content.split(";")):
            words = [word.strip() for word in entry.split(":" if ":" in entry else ",")]
            if origin is None or len(words) != 2:
                wanted = '"Origin" and a node' if origin is None else '"destination : trips;"'
                raise file.error(f"expected {wanted}, but found {quoted(entry.strip())}", entry.strip())
            pair = origin, file.node(words[0])
            if pair in trips:
                raise file.error(f"the trips from {pair[0]:.0f} to {pair[1]:.0f} are given twice", words[0])
            trips[pair] = file.amount(words[1], "a number of trips")
            if trips[pair] and pair[0] != pair[1] and (unknown := set(pair) - nodes):
                raise file.error(f"node {min(unknown):.0f} has trips, but no link in the network", words[0])
    travelling = [(*pair, amount) for pair, amount in trips.items() if amount and pair[0] != pair[1]]
    if not travelling:
        raise file.error("there are no trips between different nodes")
    file.check_total("TOTAL OD FLOW", sum(trips.values()), 1e-3)
    return np.array(travelling)
