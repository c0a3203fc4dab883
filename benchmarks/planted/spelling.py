"""Other ways to write the same model. All but `littered` keep its answer exactly, in the data as stored."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from hvimodel.arrays import Floats, Ints, Mask

# Each change, and how often a model gets it unless told.
CHANGES = {
    "shifted": 0.35,  # some variables have their origin up to 1e7 units away
    "rescaled": 0.3,  # each variable, constraint and objective has a unit of its own
    "permuted": 0.3,
    "repeated": 0.2,  # constraints and bounds are stated twice
    "restated": 0.25,  # sets are written another way
    "dusty": 0.2,  # zeros that cannot matter are 1e-40 to 1e-16
    "littered": 0.06,  # so are any others, which may break ties: the model is then not well posed
}


@dataclass
class DomainPlan:
    """Bounds on `u`, and perhaps a simplex or ball."""

    lower: Floats
    upper: Floats
    kind: str = ""
    size: float = 0.0
    center: Floats | float = 0.0
    needs_bounds: bool = False  # the model is convex only within them, so they must stay attributes


@dataclass(frozen=True)
class Coordinates:
    """Entries `parts[name]` of `unit * (u + origin)` make up each variable."""

    parts: dict[str, Ints]
    unit: Floats
    origin: Floats

    def variables(self, u: Floats) -> dict[str, Floats]:
        return {name: (self.unit * (u + self.origin))[part] for name, part in self.parts.items()}

    def plain(self, variables: dict[str, Floats]) -> Floats:
        u = np.zeros(len(self.unit))
        for name, part in self.parts.items():
            u[part] = np.ravel(variables[name])
        return u / self.unit - self.origin


class Spelling:
    """It has its own random numbers, so that a seed gives the same problem however it is spelled."""

    def __init__(self, rng: np.random.Generator, changes: Collection[str] | None) -> None:
        drawn = [name for name, share in CHANGES.items() if rng.random() < share]
        self.rng, self.changes = rng, frozenset(drawn if changes is None else changes)

    def does(self, change: str, share: float = 1.0) -> bool:
        return change in self.changes and self.rng.random() < share

    def factor(self) -> float:
        return 10.0 ** int(self.rng.integers(-6, 7)) if self.does("rescaled", 0.6) else 1.0

    def constraint(self, left: str, relation: str, right: str, rescale: bool = True) -> list[str]:
        forms = [(left, relation, right)]
        if self.does("restated", 0.6):
            excess = f"{right} - ({left})" if relation == ">=" else f"{left} - ({right})"
            if relation == "==":
                forms = [(left, "<=", right), (left, ">=", right)]
            else:
                forms = [(f"max({excess})" if self.rng.random() < 0.5 else excess, "<=", "0")]
        if self.does("repeated", 0.6):
            forms.append((left, relation, right))
        return [f"subject to {self._scaled(*form) if rescale else ' '.join(form)}" for form in forms]

    def dust(self, values: Floats, harmless: Mask | bool) -> Floats:
        if not self.changes & {"dusty", "littered"} or not values.ndim:
            return values
        chosen = (values == 0) & (harmless | self.does("littered")) & (self.rng.random(values.shape) < 0.7)
        largest = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(axis=-1, keepdims=True)
        specks = self.rng.choice([-1, 1], values.shape) * 10 ** self.rng.uniform(-40, -16, values.shape)
        return np.where(chosen, specks * np.where(largest > 0, np.minimum(largest, 1), 1), values)

    def coordinates(self, domain: DomainPlan, unit: float) -> Coordinates:
        """Each variable is judged against its own size, so a far or large one gets a plain neighbour."""
        rng, n = self.rng, len(domain.lower)
        order = rng.permutation(n) if self.does("permuted") else np.arange(n)
        count = min(n, int(rng.integers(1, 4))) if self.changes & {"shifted", "rescaled"} else 1
        pieces = np.array_split(order, count)
        units, origin = np.full(n, unit), np.zeros(n)
        far = rng.integers(count)
        for k, piece in enumerate(pieces):
            if self.does("rescaled", 0.7):
                units[piece] = 2.0 ** int(rng.integers(-20, 21))
            if self.does("shifted", 1.0 if k == far else 0.3):
                distance = 10 ** rng.choice([rng.uniform(0, 7), 7]) * rng.uniform(-1, 1, len(piece))
                origin[piece] = np.round(distance, int(rng.integers(2)))
        for fallback in (np.round(origin), 0.0):
            exact = [_adds_exactly(origin, values) for values in (domain.lower, domain.upper, domain.center)]
            origin = np.where(np.all(exact, axis=0), origin, fallback)
        names = ["x"] if count == 1 and not self.does("permuted") else [f"x{k}" for k in range(count)]
        return Coordinates(dict(zip(names, pieces, strict=True)), units, origin)

    def declare(self, domain: DomainPlan, at: Coordinates) -> tuple[list[str], list[str]]:
        """The lines that declare `x`, and the constraints on `u` that say the rest of its domain."""
        lines, constraints = [], []
        as_rows = not domain.needs_bounds and self.does("restated", 0.6)
        movable = domain.kind == "ball" or not at.origin.any()
        as_attribute = domain.kind and len(at.parts) == 1 and movable and not self.does("restated")
        bounds = {">=": domain.lower, "<=": domain.upper}
        for name, part in at.parts.items():
            attributes = [
                f"{relation} {at.variables(bound)[name].tolist()}"
                for relation, bound in bounds.items()
                if not as_rows and np.isfinite(bound[part]).any()
                if not (as_attribute and domain.kind == "simplex" and not bound.any())
            ]
            if as_attribute:
                center = f", {at.variables(np.asarray(domain.center))[name].tolist()}" * (domain.kind == "ball")
                attributes.append(f"in {domain.kind}({float(at.unit[0] * domain.size)!r}{center})")
            lines.append(f"var {name}[{len(part)}] {', '.join(attributes)}".rstrip())
        if "x" not in at.parts:
            places = np.argsort(np.concatenate(list(at.parts.values())))
            lines.append(f"let x = concat({', '.join(at.parts)})[{places.tolist()}]")
        for relation, bound in bounds.items():
            if (finite := np.flatnonzero(np.isfinite(bound))).size and (as_rows or self.does("repeated", 0.5)):
                constraints += self.constraint(f"u[{finite.tolist()}]", relation, str(bound[finite].tolist()))
        if domain.kind and (not as_attribute or self.does("repeated", 0.5)):
            constraints += self.constraint(*self._set(domain))
        return lines, constraints

    def _set(self, domain: DomainPlan) -> tuple[str, str, str]:
        if domain.kind != "ball":
            return (
                ("sum(u)", "==", repr(domain.size))
                if domain.kind == "simplex"
                else ("norm1(u)", "<=", repr(domain.size))
            )
        gap = f"u - {np.asarray(domain.center).tolist()}"
        if self.rng.random() < 0.5 and (domain.size * 2**20).is_integer():  # its square is exact
            return f"sum_squares({gap})", "<=", repr(domain.size**2)
        return f"norm2({gap})", "<=", repr(domain.size)

    def _scaled(self, left: str, relation: str, right: str) -> str:
        if (factor := self.factor()) == 1:
            return f"{left} {relation} {right}"
        if self.rng.random() < 0.5:
            return f"{factor:.0e} * ({left} - ({right})) {relation} 0"
        factor = 2.0 ** round(np.log2(factor))  # it multiplies the right side without rounding
        return f"{factor!r} * ({left}) {relation} {factor!r} * ({right})"


def _adds_exactly(origin: Floats, values: Floats | float) -> Mask:
    values = np.nan_to_num(values, posinf=0, neginf=0)
    total = origin + values
    return (total - origin == values) & (total - values == origin)
