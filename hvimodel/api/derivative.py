"""Moves a model's parameter for `sensitivity`, and leaves the model as it was."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from hvimodel import limits
from hvimodel.arrays import Floats, is_matrix_free
from hvimodel.errors import OptionError
from hvimodel.expr.arithmetic import is_text
from hvimodel.expr.expression import Expression, dense, is_mask
from hvimodel.expr.labels import as_axis
from hvimodel.model.as_solved import Fingerprint
from hvimodel.model.builder import ModelBuilder
from hvimodel.model.declaration import Declaration, Parameter
from hvimodel.options import nearest
from hvimodel.result.assemble import claimed, declared_labels
from hvimodel.result.ranges import named_nodes
from hvimodel.result.record import has_point, resolve
from hvimodel.result.result import Result
from hvimodel.selection.hierarchy import Climb, answer_at, wanted_multipliers
from hvimodel.sensitivity.derivatives import Derivatives, Heading, Side, differentiate
from hvimodel.sensitivity.study import Study, Variant
from hvimodel.sensitivity.uniqueness import left_open
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.settings import Settings

_SAME_POINT = 1e-5  # of the largest entry or 1


def derivatives(model: ModelBuilder, of: Sequence[Any], wrt: Any, at: Result | None, side: Side) -> Derivatives:
    if side not in (None, "left", "right"):
        raise OptionError(f'side must be "left", "right" or None, not {side!r}')
    name = _parameter_name(model, wrt)
    with _restored(model), np.errstate(all="ignore"):
        if at is not None:
            _take_parameters(model, at._solved_with())
        given, base = model[name], _variant(model, of)
        limits.check_array((sum(node.size for node in base.nodes), *given.shape), "this derivative")

        def vary(values: Floats) -> Variant:
            ModelBuilder.update(model, **{name: Expression(values.reshape(given.shape), given.axes)})
            return _variant(model, of)

        study = _study(base, np.array(dense(given), dtype=float).ravel(), vary, at)
        headings = [_heading(model, base.declaration, each) for each in of]
        return differentiate(study, headings, Heading(name, given.shape, given.axes), side)


def _study(base: Variant, parameter: Floats, vary: Any, at: Result | None) -> Study:
    """A result keeps no factorization, so its levels are solved again from its point."""
    declaration = base.declaration
    start = claimed(declaration, at)[0] if at is not None and has_point(at.status) else None
    traces = at._traces_for(declaration) if at is not None else ()
    climb = Climb(
        declaration, len(declaration.levels), Monitor(Settings()), start, wanted_multipliers(declaration), traces
    )
    answer = answer_at(declaration, climb.stages, climb.stages[-1].unknowns, climb.ruling(), climb.best)
    if start is not None and at is not None and at.status == answer.status == "optimal":
        has_moved = np.abs(answer.point - start) > _SAME_POINT * np.abs(start).max(initial=1.0)
        variables = Variant(declaration, [unknown.node for unknown in declaration.unknowns])
        if has_moved.any() and np.any(has_moved & ~left_open(Study(variables, parameter, vary, climb.stages, answer))):
            raise OptionError("this result is not the model's solution", hint="give the parameters it was solved with")
    return Study(base, parameter, vary, climb.stages, answer)


def _parameter_name(model: ModelBuilder, wrt: Any) -> str:
    name = wrt.name if isinstance(wrt, Expression) else wrt
    if not isinstance(name, str):
        raise OptionError("wrt must be a whole parameter, or its name", hint="for one entry, index the derivative")
    if name not in model.parameters:
        hint = nearest(name, dict.fromkeys(model.parameters), "parameters")
        raise OptionError(f"the model has no parameter {name}", hint=hint)
    model._own(wrt if isinstance(wrt, Expression) else 0.0)
    value = model[name]
    if not isinstance(value, Expression) or is_text(value) or is_mask(value) or is_matrix_free(value.data):
        hint = "for a table's column, declare a param that holds it"
        raise OptionError(f"{name} is not an array of numbers, so nothing has a derivative in it", hint=hint)
    return name


def _variant(model: ModelBuilder, of: Sequence[Any]) -> Variant:
    declaration = model.declaration()
    known = named_nodes(declaration)
    return Variant(declaration, [known[resolve(q, known)] if isinstance(q, str) else model.node_of(q) for q in of])


def _heading(model: ModelBuilder, declaration: Declaration, quantity: Any) -> Heading:
    if not isinstance(quantity, str):
        expression = model._own(quantity)
        return Heading(expression.name or "the expression", expression.shape, expression.axes)
    known = named_nodes(declaration)
    shape = known[key := resolve(quantity, known)].shape
    return Heading(key, shape, declared_labels(declaration).get(key, (None,) * len(shape)))


def _take_parameters(model: ModelBuilder, solved_with: dict[str, Parameter]) -> None:
    """In the order of their declaration, so that one that is worked out from another goes on following it."""
    for name, (value, labels) in solved_with.items():
        now = model[name] if name in model.parameters else None
        if not isinstance(now, Expression) or now.data is value:
            continue
        if isinstance(value, np.ndarray):
            is_same = isinstance(now.data, np.ndarray) and np.array_equal(now.data, value)
        else:
            is_same = (value if isinstance(value, Fingerprint) else Fingerprint.of(value)).fits(now.data)
        if not is_same and isinstance(value, Fingerprint):
            raise OptionError(
                f"{name} has changed since this result was solved, and was too large to be pickled with it"
            )
        if not is_same:
            ModelBuilder.update(model, **{name: Expression(value, tuple(map(as_axis, labels)))})


@contextmanager
def _restored(model: ModelBuilder) -> Iterator[None]:
    before = model._updates
    try:
        yield
    finally:
        changed = [name for name, value in model._updates.items() if value is not before.get(name)]
        model._updates = before
        if changed:
            model._revise(changed)
