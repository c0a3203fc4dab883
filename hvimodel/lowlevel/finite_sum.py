"""An operator given as a sum of users' functions and matrices."""

from collections.abc import Callable, Iterable
from copy import copy
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hvimodel.arrays import Floats, Ints
from hvimodel.errors import ModelError
from hvimodel.lowlevel.checks import require_call, value_of, vector


class FiniteSum:
    """F(z) = offset + the sum of the components at z. See `batched` for many that one function evaluates together.

    Parameters
    ----------
    components : iterable
        Functions of a vector, square matrices (dense or sparse) or SciPy `LinearOperator`s.
    offset : vector, optional
        A constant term.
    total : function, matrix or LinearOperator, optional
        A quicker way to the components' sum.
    lipschitz : float or vector, optional
        A constant for each component, or one for all.
    """

    def __init__(
        self,
        components: Iterable[Any],
        *,
        offset: ArrayLike | None = None,
        total: Any = None,
        lipschitz: ArrayLike | None = None,
    ) -> None:
        is_single = _is_matrix(components) or not isinstance(components, Iterable)
        given = [components] if is_single else list(components)
        if not given:
            raise ModelError("a finite sum needs at least one component")
        self._components = [_function(part, f"component {k}") for k, part in enumerate(given)]
        self._batch: Callable[[Floats, Ints, Floats], Any] | None = None
        self._describe(len(given), offset, total, lipschitz)

    @classmethod
    def batched(
        cls,
        function: Callable[[Floats, Ints, Floats], ArrayLike],
        count: int,
        *,
        offset: ArrayLike | None = None,
        total: Any = None,
        lipschitz: ArrayLike | None = None,
    ) -> "FiniteSum":
        """A sum whose components are evaluated many at a time.

        Parameters
        ----------
        function : callable
            `function(z, index, weights)` is the sum of `weights[k]` times component `index[k]` at z.
        count : int
            How many components there are.
        offset, total, lipschitz
            As for the class.

        Examples
        --------
        >>> A = np.array([[1.0, 0.0], [1.0, 2.0]])
        >>> FiniteSum.batched(lambda z, i, weights: (weights * (A[i] @ z)) @ A[i], 2)([1, 1])
        array([4., 6.])
        """
        require_call(function, "the batch function", 3, "a function of a point, indices and weights")
        if not isinstance(count, Integral) or isinstance(count, bool) or count < 1:
            raise ModelError(f"the count of components must be a positive whole number, not {count!r}")
        terms = cls.__new__(cls)
        terms._components, terms._batch = [], function
        terms._describe(int(count), offset, total, lipschitz)
        return terms

    def _describe(self, count: int, offset: ArrayLike | None, total: Any, lipschitz: ArrayLike | None) -> None:
        self._count, self._owner = count, ""
        self._total = None if total is None else _function(total, "total")
        self._offset = None if offset is None else vector(offset, "offset")
        self.lipschitz: Floats | None = None
        if lipschitz is not None:
            self.lipschitz = vector(
                [lipschitz] * len(self) if np.isscalar(lipschitz) else lipschitz, "lipschitz", len(self)
            )
            if self.lipschitz.min() < 0:
                raise ModelError(f"a Lipschitz constant cannot be negative, and one is {self.lipschitz.min():g}")

    def __len__(self) -> int:
        return self._count

    @property
    def is_batched(self) -> bool:
        """Whether it was made by `batched`."""
        return self._batch is not None

    def __call__(self, z: ArrayLike) -> Floats:
        point = vector(z, "the point")
        if self._offset is not None and len(self._offset) != len(point):
            raise ModelError(f"the offset has {len(self._offset)} entries, but the point has {len(point)}")
        if self._total is None:
            value = self.weighted(point, np.arange(len(self)), np.ones(len(self)))
        else:
            value = value_of(self._total, f"{self._owner}total", point)
        return value if self._offset is None else value + self._offset

    def component(self, k: int, z: ArrayLike) -> Floats:
        """Component `k` at `z`, without the offset.

        Parameters
        ----------
        k : int
            Counted from 0.
        z : array
            A point.
        """
        return self.weighted(vector(z, "the point"), np.array([range(len(self))[k]]), np.ones(1))

    def weighted(self, z: Floats, index: Ints, weights: Floats) -> Floats:
        """The sum of `weights[k]` times component `index[k]` at `z`, without the offset.

        Parameters
        ----------
        z : array
            A point.
        index : vector of int
            The components, counted from 0.
        weights : vector
            One for each of those.
        """
        if self._batch is not None:
            return value_of(self._batch, f"{self._owner}batch function", z, index.copy(), weights.copy())
        parts = (value_of(self._components[k], f"{self._owner}component {k}", z) for k in index)
        return sum(map(np.multiply, weights, parts), np.zeros(len(z)))


def as_sum(operator: Any, name: str) -> FiniteSum:
    """`name` tells the levels apart in messages."""
    terms = copy(operator) if isinstance(operator, FiniteSum) else FiniteSum(operator)
    terms._owner = f"{name}'s "
    return terms


def _is_matrix(given: Any) -> bool:
    return len(getattr(given, "shape", ())) == 2 and hasattr(given, "__matmul__")


def _function(given: Any, title: str) -> Callable[[Floats], Any]:
    if not _is_matrix(given):
        require_call(given, title, 1, "a function of one vector, a square array or a LinearOperator")
        return given
    matrix = np.asarray(given) if isinstance(given, np.matrix) else given

    def times(z: Floats) -> Any:
        if matrix.shape != (len(z), len(z)):
            raise ModelError(f"{title} has shape {matrix.shape}, but the point has {len(z)} entries")
        return matrix @ z

    return times
