"""Walks a CVXPY expression without recursion. With constants for its leaves, translating it is evaluating it."""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np

from hvimodel.arrays import Shape
from hvimodel.bridge.affine import aligned, fitted
from hvimodel.bridge.atoms import AFFINE, BROADCASTING, CURVED, FURTHER_OPERAND, MINIMIZED, refusal
from hvimodel.expr.expression import Expression, lift, numbers


class Translation:
    """What several expressions share is translated once.

    `leaf` gives what stands for a variable or a parameter. `auxiliary` makes a variable, where a level will set it.
    """

    def __init__(
        self, leaf: Callable[[Any], Expression], auxiliary: Callable[[str, Shape], Expression] | None = None
    ) -> None:
        import cvxpy

        self._cvxpy = cvxpy
        self._leaf = leaf
        self._auxiliary = auxiliary
        self._done: dict[int, tuple[Any, Expression]] = {}  # holds each key's object, so that no id is used again

    def __call__(self, root: Any) -> Expression:
        done = self._done
        stack: list[tuple[Any, list[Any] | None]] = [(root, None)]
        while stack:
            item, operands = stack.pop()
            if operands is not None:
                done[id(item)] = item, self._atom(item, [done[id(operand)][1] for operand in operands])
            elif id(item) in done:
                continue
            elif isinstance(item, self._cvxpy.Constant):
                done[id(item)] = item, fitted(lift(item.value), item.shape)
            elif isinstance(item, self._cvxpy.Variable | self._cvxpy.Parameter):
                done[id(item)] = item, self._leaf(item)
            elif isinstance(item, self._cvxpy.atoms.atom.Atom):
                stack.append((item, operands := _operands(item)))
                stack += [(operand, None) for operand in reversed(operands)]
            else:
                raise refusal(type(item).__name__)
        return done[id(root)][1]

    def _atom(self, atom: Any, operands: list[Expression]) -> Expression:
        kind = type(atom).__name__
        if not atom.size:
            return lift(np.zeros(atom.shape))
        if kind not in AFFINE and kind != "QuadForm" and all(operand.graph is None for operand in operands):
            return fitted(self._computed(atom, operands), atom.shape)
        if (rule := AFFINE.get(kind) or CURVED.get(kind)) is None:
            raise refusal(kind)
        operands = aligned(operands) if kind in BROADCASTING else operands
        if kind in MINIMIZED and self._auxiliary and not all(operand.is_constant for operand in operands):
            return MINIMIZED[kind](self._auxiliary("part", atom.shape), *operands)
        return fitted(rule(atom, *operands), atom.shape)

    def _computed(self, atom: Any, operands: list[Expression]) -> Expression:
        """CVXPY knows the value of any atom at fixed numbers, also of those that we could not optimize.

        It needs them dense, so the atoms that may hold a large sparse matrix go by our own rules.
        """
        values = [numbers(operand) for operand in operands]
        if attribute := FURTHER_OPERAND.get(type(atom).__name__):
            atom = copy(atom)
            setattr(atom, attribute, self._cvxpy.Constant(values.pop()))
        return lift(atom.numeric(values))


def _operands(atom: Any) -> list[Any]:
    kind = type(atom).__name__
    args = [*atom.args, getattr(atom, FURTHER_OPERAND[kind])] if kind in FURTHER_OPERAND else atom.args
    if kind in BROADCASTING:
        return [arg.args[0] if type(arg).__name__ == "Promote" and not arg.args[0].shape else arg for arg in args]
    return args
