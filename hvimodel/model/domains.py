"""The sets that a variable may be declared in, and how a variable's attributes become an `Unknown`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hvimodel.arrays import Floats, Shape
from hvimodel.errors import ModelError, Position
from hvimodel.expr.arithmetic import varies
from hvimodel.expr.expression import Expression, lift, numbers
from hvimodel.expr.labels import Axes, broadcast, describe_shape
from hvimodel.expr.nodes import Add, Apply, Constant, Node, Reduce, Variable
from hvimodel.model.declaration import Constraint, LastAxisSet, Unknown


@dataclass(frozen=True, eq=False)
class Domain:
    kind: str
    arguments: tuple[Expression, ...]


def simplex(total: Any = 1.0) -> Domain:
    """Nonnegative entries that add up to `total` along the last axis.

    Parameters
    ----------
    total : float or array, optional
        A constant, or one for each distribution.
    """
    return Domain("simplex", (lift(total),))


def box(lo: Any, hi: Any) -> Domain:
    """Entries between `lo` and `hi`.

    Parameters
    ----------
    lo, hi : float or array
        Constants, infinite where there is no bound.
    """
    return Domain("box", (lift(lo), lift(hi)))


def ball(radius: Any, center: Any = None) -> Domain:
    """Within a Euclidean distance of `center` (or of zero) along the last axis.

    Parameters
    ----------
    radius : float or array
        A constant, or one for each ball.
    center : array, optional
        A constant.
    """
    return Domain("ball", (lift(radius),) if center is None else (lift(radius), lift(center)))


def l1_ball(radius: Any) -> Domain:
    """Absolute values that add up to at most `radius` along the last axis.

    Parameters
    ----------
    radius : float or array
        A constant, or one for each ball.
    """
    return Domain("l1_ball", (lift(radius),))


DOMAINS = {domain.__name__: domain for domain in (simplex, box, ball, l1_ball)}

# What a set's total or radius limits: a convex function of the entries, along the last axis.
MEASURES: dict[str, Callable[[Node], Node]] = {
    "simplex": lambda x: Reduce(x.shape[:-1], (x,), "sum"),
    "ball": lambda x: Reduce(x.shape[:-1], (x,), "norm2"),
    "l1_ball": lambda x: Reduce(x.shape[:-1], (Apply(x.shape, (x,), "abs"),), "sum"),
}


def as_constraint(variable: Variable, domain: LastAxisSet) -> Constraint:
    """The definition of a variable's set, without its bounds."""
    shape = variable.shape
    entries = variable if domain.center is None else Add(shape, (variable, Constant(shape, (), -domain.center)))
    measure = MEASURES[domain.kind](entries)
    size = Constant(measure.shape, (), -np.reshape(domain.size, measure.shape))
    return Constraint(
        Add(size.shape, (measure, size)), domain.kind == "simplex", f"the {domain.kind} of {variable.name}"
    )


def as_domains(given: Any) -> list[Domain]:
    listed = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    domains = [item() if item is simplex else item for item in listed]
    if not all(isinstance(item, Domain) for item in domains):
        raise ModelError("this is not a domain", hint="the domains are simplex, box(lo, hi), ball(r) and l1_ball(r)")
    return domains


def make_unknown(
    node: Variable, axes: Axes, domains: Sequence[Domain], start: Expression | None, where: Position | None
) -> Unknown:
    shape = node.shape
    lower, upper, sets = np.full(shape, -np.inf), np.full(shape, np.inf), []

    def fitted(value: Expression, what: str, ndim: int = len(shape)) -> Floats:
        return _fitted(value, f"the {what} of {node.name}", shape[:ndim], axes[:ndim])

    for domain in domains:
        if domain.kind == "box":
            np.maximum(lower, fitted(domain.arguments[0], "lower bound"), out=lower)
            np.minimum(upper, fitted(domain.arguments[1], "upper bound"), out=upper)
            continue
        what = "total" if domain.kind == "simplex" else "radius"
        size = fitted(domain.arguments[0], what, max(len(shape) - 1, 0))
        center = fitted(domain.arguments[1], "center") if len(domain.arguments) > 1 else None
        if (size < 0).any():
            raise ModelError(f"the {what} of {node.name} cannot be negative, and it is {size.min():g}")
        if what == "radius" and np.isinf(size).all():
            continue
        if np.isinf(size).any() or (center is not None and np.isinf(center).any()):
            raise ModelError(f"the {domain.kind} of {node.name} must be finite")
        if domain.kind == "simplex":
            if not shape:
                raise ModelError(
                    f"{node.name} is a scalar, and a simplex needs an axis", hint=f"declare {node.name}[n]"
                )
            np.maximum(lower, 0.0, out=lower)
        if shape:
            sets.append(LastAxisSet(domain.kind, size.copy(), None if center is None else center.copy()))
        else:
            middle = 0.0 if center is None else center
            np.maximum(lower, middle - size, out=lower)
            np.minimum(upper, middle + size, out=upper)
    if (lower == np.inf).any() or (upper == -np.inf).any():
        raise ModelError(
            f"no number lies within the bounds of {node.name}", hint="write >= -inf or <= inf for no bound"
        )
    first = None if start is None else fitted(start, "start").copy()
    if first is not None and np.isinf(first).any():
        raise ModelError(f"the start of {node.name} must be finite")
    return Unknown(node, axes, lower, upper, tuple(sets), first, where)


def _fitted(value: Expression, what: str, shape: Shape, axes: Axes) -> Floats:
    value = lift(value)
    if varies(value):
        raise ModelError(f"{what} must be a constant, but it depends on a variable", hint="write it after `subject to`")
    given = value.data.shape
    if len(given) > len(shape) or any(m not in (1, n) for m, n in zip(given[::-1], shape[::-1], strict=False)):
        hint = "write v[:, None] for one value per row" if given == shape[:1] else None
        hint = "take the column's entries with b[:, 0]" if given == (*shape, 1) else hint
        raise ModelError(f"{what} is {describe_shape(given)}, which does not fit {describe_shape(shape)}", hint=hint)
    broadcast(shape, axes, given, value.axes)
    if np.isnan(values := numbers(value)).any():
        raise ModelError(f"{what} is NaN (not a number)", hint="write inf where there is no bound")
    return np.broadcast_to(values, shape)
