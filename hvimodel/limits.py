"""How large a model may be. Each limit is checked before the time or memory is spent."""

from collections.abc import Iterable
from math import prod

from hvimodel.errors import ModelError

MODEL_FILE_BYTES = 64 * 2**20
NESTING = 100  # brackets, operators, calls and blocks inside one another
IMPORT_DEPTH = 20
IMPORTED_FILES = 200
LOOP_STEPS = 10_000_000  # of all the loops and comprehensions of a model together
ARRAY_ENTRIES = 500_000_000  # of a computed constant; for a sparse one, its stored entries
EXPRESSION_ENTRIES = 50_000_000  # of a variable, or an expression that depends on one
CUMSUM_LENGTH = 10_000  # of an axis of unknowns in a level, since its matrix is a full triangle
CUMSUM_TERMS = 100_000_000  # that all the totals of one such cumsum add up
FUNCTION_DEPTH = 500  # smooth functions and products inside one another, through any number of lets
FACTORED_ROWS = 4_000  # of a matrix whose eigenvalues are worked out while a model is built
SET_LABELS = 10_000_000  # also of the numbers that are turned into labels at once
TEXT_CHARACTERS = 200_000_000  # of an array of text, in which every entry takes the room of the longest
NAME_LENGTH = 1_000
AXES = 16


def check_array(shape: Iterable[int], what: str = "this array", limit: int = ARRAY_ENTRIES) -> None:
    lengths = tuple(map(int, shape))
    if len(lengths) <= AXES and 0 < prod(lengths) <= limit:
        return
    if len(lengths) > AXES:
        raise ModelError(f"{what} would have {len(lengths)} axes; the limit is {AXES}")
    if prod(max(n, 1) for n in lengths) > limit:
        size = " x ".join(f"{n:,}" if n < 10**15 else f"{n:.3g}" for n in lengths)
        raise ModelError(
            f"{what} is too large: {size} entries, and the limit is {limit:,}",
            hint="check the sizes; a matrix that is mostly zeros can be kept sparse (eye, diag, kron, sparse, .npz)",
        )


def check_text(count: int, longest: int) -> None:
    if count * longest > TEXT_CHARACTERS:
        raise ModelError(
            f"this array of text is too large: {count:,} entries of up to {longest:,} characters, "
            f"and the limit is {TEXT_CHARACTERS:,} in all",
            hint="every entry takes the room of the longest; is a closing quote missing?" if longest > 1000 else None,
        )


def check_name(name: str) -> None:
    if len(name) > NAME_LENGTH:
        raise ModelError(f"this name is too long: {len(name):,} characters, and the limit is {NAME_LENGTH:,}")
