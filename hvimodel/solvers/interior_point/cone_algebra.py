"""What Newton's method needs to know about second-order cones. Vectors are packed as `Cones` packs them."""

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.problem.cones import Cones


def mirrored(cones: Cones, x: Floats) -> Floats:
    return np.where(cones.is_tail, -x, x)


def determinants(cones: Cones, x: Floats) -> Floats:
    head, tail = x[cones.heads], cones.tail_norms(x)
    return (head - tail) * (head + tail)


def longest_step(cones: Cones, x: Floats, direction: Floats) -> float:
    """How far an interior point may move before it leaves a cone."""
    a, b, c = determinants(cones, direction), cones.sums(x * mirrored(cones, direction)), determinants(cones, x)
    rate = (np.sqrt(np.maximum(b * b - a * c, 0.0)) - b) / c
    return float(1 / max(rate.max(initial=0.0), 1e-300))


class NesterovTodd:
    """The symmetric W with `W @ x == inverse(W) @ s`, for interior points x and s."""

    def __init__(self, cones: Cones, x: Floats, s: Floats) -> None:
        self._cones, each = cones, cones.cone_of
        x_size, s_size = np.sqrt(determinants(cones, x)), np.sqrt(determinants(cones, s))
        x_unit, s_unit = x / x_size[each], s / s_size[each]
        self.axis = (s_unit + mirrored(cones, x_unit)) / np.sqrt(2 + 2 * cones.sums(x_unit * s_unit))[each]
        self.weight = s_size / x_size  # W @ W is weight * (2 * outer(axis, axis) - the mirror)
        self._middle = self.times(x)

    def times(self, v: Floats) -> Floats:
        cones, axis = self._cones, self.axis
        along = cones.sums(axis * v)
        result = v + axis * ((v[cones.heads] + along) / (1 + axis[cones.heads]))[cones.cone_of]
        result[cones.heads] = along
        return result * np.sqrt(self.weight)[cones.cone_of]

    def second_order(self, dx: Floats, ds: Floats) -> Floats:
        """Mehrotra's correction to the change of s."""
        cones, each, middle = self._cones, self._cones.cone_of, self._middle
        u, v = self.times(dx), mirrored(cones, self.times(mirrored(cones, ds))) / self.weight[each]
        product = u[cones.heads][each] * v + v[cones.heads][each] * u
        product[cones.heads] = cones.sums(u * v)
        head = cones.sums(mirrored(cones, middle) * product) / determinants(cones, middle)
        quotient = (product - head[each] * middle) / middle[cones.heads][each]
        quotient[cones.heads] = head
        return self.times(quotient)
