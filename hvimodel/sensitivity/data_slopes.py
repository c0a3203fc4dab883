"""How a model's numbers move with a parameter. Parameters are folded into them, so this takes central differences."""

from collections.abc import Callable

import numpy as np

from hvimodel.arrays import Floats, Ints
from hvimodel.errors import HviError
from hvimodel.sensitivity.study import Study, Variant
from hvimodel.tolerances import EPSILON, NOISE_MARGIN

STEP = 1e-5  # of an entry's size or 1; near the cube root of rounding, as suits a central difference
_STRAIGHT = 1e-4  # the two sides of a smooth function agree to this share


def data_slopes(study: Study, entries: Ints, read: Callable[[Variant], Floats], is_grouped: bool) -> Floats | None:
    """The Jacobian of `read` in these entries. A column is NaN if it has a kink, or changes the model's form.

    Loads, costs and limits mostly reach one number each. Then two differences in all the entries at once show the whole
    Jacobian, as their ratio names the entry. With `is_grouped` only that is tried, and None says that it did not fit.
    """
    base, steps = read(study.base), STEP * study.scales[entries]

    def difference(weights: Floats) -> Floats:
        change = np.bincount(entries, weights * steps, len(study.parameter))
        try:
            up, down = read(study.moved(change)) - base, base - read(study.moved(-change))
        except HviError:
            return np.full(len(base), np.nan)
        rounding = NOISE_MARGIN * EPSILON * np.abs(base) + 1e-3 * _STRAIGHT * np.abs(up).max()
        return np.where(np.abs(up - down) <= _STRAIGHT * np.abs(up) + rounding, (up + down) / 2, np.nan)

    count = len(entries)
    if not is_grouped:
        return np.column_stack([difference(1.0 * (np.arange(count) == k)) for k in range(count)]) / steps
    draws = np.random.default_rng(0)
    order = draws.permutation(count)
    codes = 1 + (np.argsort(order) + draws.uniform(-0.3, 0.3, count)) / count  # uneven, so that no mean is a code
    plain = difference(np.ones(count))
    if not np.isfinite(plain).all():
        return None
    coded = difference(codes)
    places = np.nan_to_num(np.rint((coded / plain - 1) * count), posinf=0.0, neginf=0.0)
    owners = order[np.clip(places, 0, count - 1).astype(np.int64)]
    rounding = NOISE_MARGIN * EPSILON * np.abs(base)
    if not np.all(np.abs(coded - plain * codes[owners]) <= 1e-6 * np.abs(plain) + rounding):
        return None
    slopes = np.zeros((len(base), count))
    slopes[np.arange(len(base)), owners] = plain / steps[owners]
    return slopes
