"""What a tape's steps read: how their arguments depend on the unknowns, and which sit on a domain's edge."""

from dataclasses import replace

import numpy as np

from hvimodel.arrays import Floats, Ints, Mask
from hvimodel.expr.functions import CODES, EDGE, FUNCTIONS
from hvimodel.problem.linear import LinearMap
from hvimodel.problem.tape import Op, Tape


def degrees(tape: Tape) -> tuple[Ints, Ints]:
    """Of each step and of each argument, as a polynomial in the unknowns; 3 stands for anything beyond quadratic."""
    of_steps, of_arguments = (
        np.zeros(len(tape.ops), dtype=np.int64),
        (abs(tape.inputs).sum(axis=1) > 0).astype(np.int64),
    )
    is_square = (tape.functions == CODES["square"]) | ((tape.functions == CODES["power"]) & (tape.parameters == 2))
    for i, j in zip(tape.runs[:-1], tape.runs[1:], strict=True):
        links, both = abs(tape.links[2 * i : 2 * j]), of_arguments[2 * i : 2 * j]
        for degree in (1, 2, 3):
            both[links @ (1.0 * (of_steps >= degree)) > 0] = degree
        total = both[::2] + both[1::2]
        if tape.ops[i] not in (Op.COPY, Op.PRODUCT):
            total *= np.where(is_square[i:j] & (tape.ops[i] == Op.VALUE), 2, 3)
        of_steps[i:j] = np.minimum(total, 3)
    return of_steps, of_arguments


def argument_slopes(tape: Tape, point: Floats, index: Ints) -> LinearMap:
    """The Jacobian of these arguments."""
    return LinearMap(tape.inputs[index]) + replace(tape, outputs=tape.links[index]).jacobian(point)


def row_widths(jacobian: LinearMap) -> Floats:
    """At most how many entries each row of a tape's Jacobian has, once its shared totals are written out."""
    widths = np.diff(jacobian.sparse.indptr).astype(float)
    for block in jacobian.blocks:
        widths += (block.left != 0) @ np.asarray((block.core != 0).sum(axis=1), dtype=float)
    return widths


def clamped(tape: Tape, arguments: Floats) -> Mask:
    """The arguments at which a derivative is infinite, and that the tape therefore treats as `EDGE`."""
    is_limited = np.repeat(tape.ops == Op.REL_ENTR, 2)
    for i, j in zip(tape.runs[:-1], tape.runs[1:], strict=True):
        if tape.ops[i] in (Op.VALUE, Op.DERIVATIVE):
            function, p = FUNCTIONS[tape.functions[i]], tape.parameters[i:j]
            is_limited[2 * i : 2 * j : 2] = function.needs_nonnegative(p) | function.has_pole(p)
    return is_limited & (np.abs(arguments) <= EDGE)
