"""L-BFGS, for gradients with no bounds. It needs about the square root of a gradient method's steps."""

from collections import deque

import numpy as np

from hvimodel.arrays import Floats
from hvimodel.problem.linear import products, transposed_products
from hvimodel.solvers.first_order.hessian import SampledHessian
from hvimodel.solvers.first_order.metric import Metric
from hvimodel.solvers.first_order.structure import Structure
from hvimodel.solvers.first_order.system import Point, System
from hvimodel.solvers.first_order.work import NUMPY_STEP, ROUND_GAIN, Work

_FLAT_ENOUGH = 0.1  # of the first derivative along a line


class Lbfgs:
    """For a gradient without tapes. The line search is nearly exact, and reads no data; on a quadratic this is CG."""

    name = "l-bfgs"
    keeps_momentum = True
    needs_norms = False

    def __init__(self, system: System, structure: Structure, work: Work) -> None:
        self.system, self.structure, self.work = system, structure, work
        memory = int(np.clip(system.stored / (20 * system.size), 3, 100))
        self._pairs: deque[tuple[Floats, Floats, float]] = deque(maxlen=memory)
        self._linear: Floats
        self._read_length: float  # the gradient's squared length at the last `_read`

    def restart(self, at: Point, metric: Metric) -> None:
        self._at, self._steps = at, metric.steps
        self._hessian = SampledHessian.of(self.system, self.structure, metric, self.work)
        self._pairs.clear()
        self._read(at.z)

    def advance(self, effort: float) -> list[Point]:
        operator, work = self.system.operator, self.work
        z, gradient = self._at
        until, enough = work.effort + effort, ROUND_GAIN * (self._steps @ gradient**2)
        while True:
            direction = self._direction(gradient)
            linear, images = operator.linear @ direction, [products(term.maps, direction) for term in operator.terms]
            length = self._search(float(direction @ gradient), float(direction @ linear), images)
            z, self._linear = z + length * direction, self._linear + length * linear
            before, gradient = gradient, self._gradient()
            work.add(self.system.stored, 1, NUMPY_STEP)
            change = gradient - before
            if (curvature := length * float(direction @ change)) > 0:
                self._pairs.append((length * direction, change, curvature))
            else:
                self._pairs.clear()
            if work.left <= 0 or work.effort >= until or not self._steps @ gradient**2 > enough:
                break
        if self._steps @ gradient**2 < 1e-8 * self._read_length:  # the running sums have drifted by now
            self._read(z)
            gradient = self._gradient()
        self._at = Point(z, gradient)
        return [self._at]

    def _read(self, z: Floats) -> None:
        """The operator's linear part and its terms' inputs are running sums, which this reads afresh."""
        operator = self.system.operator
        self._linear = operator.offset + operator.linear @ z
        self._inputs = [term.inputs(z) for term in operator.terms]
        self._outputs = [term.outputs(inputs) for term, inputs in zip(operator.terms, self._inputs, strict=True)]
        self._read_length = float(self._steps @ self._at.value**2)
        self.work.add(self.system.stored / 2)

    def _gradient(self) -> Floats:
        terms = zip(self.system.operator.terms, self._outputs, strict=True)
        return sum((transposed_products(term.maps, outputs) for term, outputs in terms), self._linear.copy())

    def _inverse(self, gradient: Floats) -> Floats:
        found = self._steps * gradient
        if hessian := self._hessian:
            found[hessian.index] = hessian.root @ (gradient[hessian.index] @ hessian.root)
        return found

    def _direction(self, gradient: Floats) -> Floats:
        direction, shares = -gradient, []
        for moved, change, curvature in reversed(self._pairs):
            shares.append(moved @ direction / curvature)
            direction -= shares[-1] * change
        direction = self._inverse(direction)
        if self._pairs:
            _, change, curvature = self._pairs[-1]
            direction *= curvature / (change @ self._inverse(change))
        for moved, change, curvature in self._pairs:
            direction += (shares.pop() - change @ direction / curvature) * moved
        return direction

    def _search(self, slope: float, linear_curvature: float, images: list[Floats]) -> float:
        """Moves the inputs to the root of the derivative along the line, found by secants within a bracket."""
        operator = self.system.operator
        if not slope < 0:
            return 0.0
        terms = list(zip(operator.terms, self._inputs, self._outputs, images, strict=True))
        length, low, high, last = 1.0, 0.0, np.inf, (0.0, slope)
        if operator.is_affine:
            curvature = linear_curvature + sum(2 * float(image[0] ** 2 @ term.weight) for term, _, _, image in terms)
            length = min(-slope / curvature, 1e30) if curvature > 0 else 1e30
        for tries in range(60):
            length = length if tries < 59 else low
            self._inputs = [inputs + length * image for _, inputs, _, image in terms]
            self._outputs = [term.outputs(inputs) for term, inputs in zip(operator.terms, self._inputs, strict=True)]
            if operator.is_affine or tries == 59:
                break
            changes = (
                np.vdot(image, now - then) for (_, _, then, image), now in zip(terms, self._outputs, strict=True)
            )
            derivative = slope + length * linear_curvature + float(sum(changes))
            if abs(derivative) <= -_FLAT_ENOUGH * slope:
                break
            low, high = (length, high) if derivative < 0 else (low, length)
            root = length - derivative * (length - last[0]) / ((derivative - last[1]) or np.nan)
            last, is_slow = (length, derivative), tries % 4 == 3
            is_inside = low < root < min(high, 1e3 * max(low, 1.0)) and not is_slow
            length = root if is_inside else (low + high) / 2 if high < np.inf else 10 * max(low, 1.0)
        return length
