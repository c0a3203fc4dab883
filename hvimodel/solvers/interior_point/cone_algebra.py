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


def positive_part(z: Floats, product: float) -> Floats:
    """The x with `x - s == z` and `x * s == product`."""
    larger = (np.abs(z) + np.sqrt(z * z + 4 * product)) / 2
    return np.where(z > 0, larger, product / larger)


def conic_part(cones: Cones, z: Floats, product: float) -> Floats:
    """The same in each cone, by its two eigenvalues."""
    head, tail = z[cones.heads], cones.tail_norms(z)
    larger, smaller = positive_part(head + tail, product), positive_part(head - tail, product)
    x = z * ((larger - smaller) / np.where(tail > 0, 2 * tail, 1.0))[cones.cone_of]
    x[cones.heads] = (larger + smaller) / 2
    return x


def jordan_quotient(cones: Cones, u: Floats, v: Floats, x: Floats) -> Floats:
    """The product of u and v, divided by x."""
    each = cones.cone_of
    product = u[cones.heads][each] * v + v[cones.heads][each] * u
    product[cones.heads] = cones.sums(u * v)
    head = cones.sums(mirrored(cones, x) * product) / determinants(cones, x)
    quotient = (product - head[each] * x) / x[cones.heads][each]
    quotient[cones.heads] = head
    return quotient


class NesterovTodd:
    """The symmetric W with `W @ x == inverse(W) @ s == middle`, for interior points x and s.

    Near a rim, x and s are within rounding of it long before their directions have settled. `middle` stays well inside,
    so it is what a method keeps, and W is applied by its eigenvalues, which cancels nothing.
    """

    def __init__(self, cones: Cones, x: Floats, s: Floats, last: "NesterovTodd | None" = None) -> None:
        """With `last`, x and s are in its scaled coordinates."""
        self._cones, each = cones, cones.cone_of
        x_size, s_size = np.sqrt(determinants(cones, x)), np.sqrt(determinants(cones, s))
        spread = np.sqrt(2 + 2 * cones.sums(x * s) / (x_size * s_size))
        if last:
            x, s = last.times(1 / last.values, x), last.times(last.values, s)
            x_size, s_size = x_size / last.values[2], s_size * last.values[2]
        tail = (s / s_size[each] - x / x_size[each]) * cones.is_tail
        length = cones.tail_norms(tail)
        self._radial = tail / np.where(length > 0, length, 1.0)[each]
        stretch = length / spread + np.hypot(1.0, length / spread)
        # For the eigenvectors (1, radial) and (1, -radial), and for all that are at right angles to both.
        self.values: Floats = np.sqrt(s_size / x_size) * np.array([stretch, 1 / stretch, np.ones(len(cones))])
        (first, _, _), (_, second, across) = self._split(s), self._split(x)
        across = self._split(across)[2]  # or the rounding in x's long component would pass for its short one
        self.middle = self._joined(first / self.values[0], second * self.values[1], across * self.values[2][each])

    def times(self, values: Floats, v: Floats) -> Floats:
        """By the matrix with W's eigenvectors and these eigenvalues."""
        first, second, across = self._split(v)
        return self._joined(values[0] * first, values[1] * second, values[2][self._cones.cone_of] * across)

    def axes(self) -> tuple[Floats, Floats]:
        """The first two eigenvectors, each of length sqrt(2)."""
        heads = 1.0 * ~self._cones.is_tail
        return heads + self._radial, heads - self._radial

    def _split(self, v: Floats) -> tuple[Floats, Floats, Floats]:
        cones = self._cones
        head, along = v[cones.heads], cones.sums(self._radial * v)
        across = v - along[cones.cone_of] * self._radial
        across[cones.heads] = 0.0
        return (head + along) / 2, (head - along) / 2, across

    def _joined(self, first: Floats, second: Floats, across: Floats) -> Floats:
        v = across + (first - second)[self._cones.cone_of] * self._radial
        v[self._cones.heads] = first + second
        return v
