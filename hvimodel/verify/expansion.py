"""Values and derivatives of nodes at one point: the chain rule over finite differences of each function."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import prod

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp, rel_entr, softmax

from hvimodel.arrays import Floats, Ints, Mask, Sparse, is_matrix_free
from hvimodel.expr import nodes
from hvimodel.expr.functions import SMOOTH
from hvimodel.expr.nodes import Node, postorder
from hvimodel.verify.columns import TOLERANCE, ScaledPoint
from hvimodel.verify.differences import bend_error, differentiate, is_at_junction, is_square, parameters, slope_error
from hvimodel.verify.homogeneous import NORMS, RAYS
from hvimodel.verify.verdict import CannotCheck, check_size


@dataclass(frozen=True)
class Bend:
    """A node's second derivative: entry `entries[i]` gains `amount[i]` times the square of `rows[i]`."""

    rows: Sparse
    amount: Floats
    entries: Ints
    sense: Floats  # 1 where the function is strictly convex along the row, -1 concave, 0 straight or neither
    error: Floats | float = 0.0  # in `amount`, from finite differences


def diagonal(values: Floats) -> Sparse:
    count = len(values)
    return sp.csr_array((np.asarray(values, float), np.arange(count), np.arange(count + 1)), shape=(count, count))


def picker(index: Ints, width: int) -> Sparse:
    """The matrix that takes these entries of a vector."""
    return sp.csr_array((np.ones(index.size), index.ravel(), np.arange(index.size + 1)), shape=(index.size, width))


def is_linear(node: Node) -> bool:
    if isinstance(node, nodes.Reduce):
        return node.reduction == "sum"
    return not isinstance(node, nodes.Product | nodes.RelativeEntropy | nodes.Apply)


def is_kink(node: Node) -> bool:
    if isinstance(node, nodes.Reduce):
        return node.reduction in ("max", "min", "sum_largest", *NORMS)
    return isinstance(node, nodes.Apply) and node.function not in SMOOTH


class Expansion:
    """All arrays are flat. At a kink the derivative is one subgradient."""

    def __init__(self, roots: Iterable[Node], columns: ScaledPoint) -> None:
        self.columns = columns
        self.width = len(columns)
        self.value: dict[Node, Floats] = {}
        self.jacobian: dict[Node, Sparse] = {}
        self.links: dict[Node, list[Sparse]] = {}  # the derivative in each argument
        self.bend: dict[Node, Bend] = {}
        self.slope_error: dict[Node, Floats] = {}
        self.affine: dict[Node, bool] = {}
        self.has_apex = False  # of a function that is not lifted, so that one subgradient stands for all
        for node in postorder(roots):
            self._visit(node)

    def reach(self, node: Node) -> Floats:
        """How far each entry moves within the point's allowed error."""
        return TOLERANCE * np.sqrt(self.jacobian[node].power(2).sum(axis=1))

    def is_at_corner(self, node: Node) -> Mask:
        """Entries whose slope or second derivative may jump within the point's allowed error."""
        x, reach = self.value[node.args[0]], self.reach(node.args[0])
        if not isinstance(node, nodes.Reduce):
            return np.abs(x) <= reach if is_kink(node) else is_at_junction(node, x, reach)
        x, reach = x.reshape(node.size, -1), reach.reshape(node.size, -1)
        if node.reduction in ("max", "min"):
            return np.sum(np.abs(x - self.value[node][:, None]) <= reach + self.reach(node)[:, None], axis=1) > 1
        if node.reduction == "sum_largest":
            return np.any(np.diff(np.sort(x, axis=1), axis=1) <= 2 * reach.max(axis=1, keepdims=True), axis=1)
        return np.asarray((np.abs(x) <= reach).all(axis=1) & (node.reduction in RAYS))

    def is_singular(self, node: Node) -> Mask:
        """Entries of the argument so near a kink, a junction, an edge or a flat spot that no linearization holds."""
        x, near = self.value[node.args[0]], 100 * self.reach(node.args[0])
        if isinstance(node, nodes.RelativeEntropy):
            return x <= near
        if isinstance(node, nodes.Reduce) and node.reduction != "log_sum_exp":
            is_round = node.reduction in ("norm", "geo_mean")
            return np.repeat(self.is_at_corner(node), x.size // max(node.size, 1)) | (is_round & (np.abs(x) <= near))
        if not isinstance(node, nodes.Apply) or is_square(node) or node.function in ("exp", "logistic", "log"):
            return np.zeros(x.size, bool)
        return is_at_junction(node, x, near) if node.function == "huber" else np.abs(x) <= near

    def spread(self, roots: Iterable[Node], sizes: Floats) -> dict[Node, Floats]:
        """How far each entry moves when the columns move by `sizes`; zero only where it cannot depend on them."""
        moves: dict[Node, Floats] = {}
        for node in postorder(roots):
            if not node.args:
                moves[node] = abs(self.jacobian[node]) @ sizes[: self.width]
                continue
            moves[node] = np.zeros(node.size)
            for arg, link in zip(node.args, self.links[node], strict=True):
                moves[node] += abs(link) @ moves[arg]
                if not is_linear(node) and node.size:
                    widest = moves[arg].reshape(node.size, -1).max(axis=1, initial=0)
                    moves[node] = np.maximum(moves[node], widest * (1 if is_kink(node) else 1e-20))
        return moves

    def weights(self, seeds: dict[Node, Floats], absolute: bool = False) -> dict[Node, Floats]:
        """The derivative of the seeds' weighted sum in each node.

        With `absolute`, nothing cancels, and each slope counts as at least 1e12 times its own error.
        """
        weights = dict(seeds)
        for node in reversed(list(postorder(seeds))):
            for arg, link in zip(node.args, self.links[node], strict=True):
                share = weights[node] @ (abs(link) if absolute else link)
                if absolute and node in self.slope_error:
                    share = share + weights[node] * 1e12 * self.slope_error[node]
                weights[arg] = weights[arg] + share if arg in weights else share
        return weights

    def _visit(self, node: Node) -> None:
        links: list[Sparse] = []
        if isinstance(node, nodes.Constant):
            value, jacobian = np.ravel(node.value), sp.csr_array((node.size, self.width))
        elif isinstance(node, nodes.Variable | nodes.Dual):
            entries = self.columns.entries(node)
            value = self.columns.values[entries]
            jacobian = diagonal(self.columns.units[entries]) @ picker(entries, self.width)
        elif isinstance(node, nodes.Concat):
            links = _linear_links(node)
            value = np.concatenate([self.value[arg] for arg in node.args])
            jacobian = sp.vstack([self.jacobian[arg] for arg in node.args], format="csr")
        else:
            if is_linear(node):
                links = _linear_links(node)
                value = np.sum([link @ self.value[arg] for link, arg in zip(links, node.args, strict=True)], axis=0)
            else:
                value, links = self._nonlinear(node)
            check_size(sum(product_size(link, self.jacobian[arg]) for link, arg in zip(links, node.args, strict=True)))
            jacobian = total([link @ self.jacobian[arg] for link, arg in zip(links, node.args, strict=True)])
        self.value[node], self.jacobian[node], self.links[node] = value, jacobian, links
        self.affine[node] = is_linear(node) and all(self.affine[arg] for arg in node.args)

    def _nonlinear(self, node: Node) -> tuple[Floats, list[Sparse]]:
        arg = node.args[0]
        x, inner, each = self.value[arg], self.jacobian[arg], np.arange(node.size)
        if isinstance(node, nodes.Reduce):
            return self._reduction(node)
        if isinstance(node, nodes.Apply):
            if node.function not in SMOOTH:
                slope = np.sign(x) if node.function == "abs" else np.heaviside(x, 0.0)
                return slope * x, [diagonal(slope)]
            value, slope, amount = differentiate(node, x, self.reach(arg))
            function, p = SMOOTH[node.function], parameters(node)
            left, right = function.curvature(p)
            curved: Mask = np.abs(x) < function.straight_beyond(p) - self.reach(arg)
            sense = curved * np.where(x < -self.reach(arg), left, right)
            self.bend[node] = Bend(inner, amount, each, sense, bend_error(node, x, self.reach(arg), value))
            self.slope_error[node] = slope_error(node, x, self.reach(arg), value)
            return value, [diagonal(slope)]
        other = node.args[1]
        y = self.value[other]
        if isinstance(node, nodes.Product):
            return x * y, [diagonal(y), diagonal(x)]
        a, b = np.maximum(x, self.reach(arg) + 1e-100), np.maximum(y, self.reach(other) + 1e-100)
        self.bend[node] = Bend(inner - diagonal(a / b) @ self.jacobian[other], 1 / a, each, np.ones(node.size))
        denominator = np.where((y > 0) | (x > self.reach(arg)), y, b)  # near the origin, 0 / 0 is no pole
        return rel_entr(np.maximum(x, 0), denominator), [diagonal(np.log(a / b) + 1), diagonal(-a / b)]

    def _reduction(self, node: nodes.Reduce) -> tuple[Floats, list[Sparse]]:
        arg = node.args[0]
        length = arg.shape[-1]
        x, inner = self.value[arg].reshape(-1, length), self.jacobian[arg]
        group, ones = np.repeat(np.arange(node.size), length), np.ones(arg.size)
        if node.reduction in ("max", "min"):
            chosen = (np.argmax if node.reduction == "max" else np.argmin)(x, axis=1) + length * np.arange(node.size)
            return x.ravel()[chosen], [picker(chosen, arg.size)]
        if node.reduction == "sum_largest":
            ranks = np.argsort(np.argsort(-x, axis=1), axis=1)
            link = _along_last_axis(np.clip(node.parameter - ranks, 0, 1).ravel(), node.size)
            return link @ x.ravel(), [link]
        check_size(length * (_along_last_axis(ones, node.size) @ abs(inner)).nnz)  # each group's rows fill in
        if node.reduction in RAYS:
            ray = RAYS[node.reduction](x, self.reach(arg).reshape(x.shape), node.parameter)
            value, link = ray.value, _along_last_axis(ray.slope.ravel(), node.size)
            growth = _along_last_axis(ray.rate.ravel(), node.size) @ inner
            rows = inner - _along_last_axis(ray.x.ravel(), node.size).T @ growth
            sense = -ones if node.reduction == "geo_mean" else ones
            # A row that cancels, as the only one of a single entry does, must not be scaled up from its rounding.
            rows = diagonal(abs(rows).sum(axis=1) > 1e-14 * abs(inner).sum(axis=1)) @ rows
            self.bend[node] = Bend(sp.csr_array(rows), ray.amount.ravel(), group, sense)
            self.has_apex |= bool(ray.at_edge.any())
        else:
            value, shares = logsumexp(x, axis=1), softmax(x, axis=1).ravel()
            link = _along_last_axis(shares, node.size)
            self.bend[node] = Bend(inner - (link @ inner)[group], shares, group, ones)
        return value, [link]


def product_size(left: Sparse, right: Sparse) -> int:
    """An upper bound on the nonzeros of `left @ right`."""
    left = sp.csr_array(left)
    counts = np.diff(right.indptr)[left.indices]
    by_row = np.diff(np.append(0, np.cumsum(counts, dtype=np.int64))[left.indptr])
    return int(np.minimum(by_row, np.count_nonzero(np.bincount(right.indices))).sum())


def total(matrices: list[Sparse]) -> Sparse:
    """The sum, in pairs, so that many small terms do not each copy a large one."""
    while len(matrices) > 1:
        matrices = [a + b for a, b in zip(matrices[::2], matrices[1::2], strict=False)] + matrices[
            len(matrices) // 2 * 2 :
        ]
    return sp.csr_array(matrices[0])


def _along_last_axis(weights: Floats, groups: int) -> Sparse:
    starts = np.arange(groups + 1) * (weights.size // max(groups, 1))
    return sp.csr_array((weights, np.arange(weights.size), starts), shape=(groups, weights.size))


def _linear_links(node: Node) -> list[Sparse]:
    first = node.args[0]
    if isinstance(node, nodes.Add):
        return [diagonal(np.ones(node.size))] * len(node.args)
    if isinstance(node, nodes.Scale):
        link = diagonal(np.broadcast_to(node.factor, node.shape).flatten())
        link.eliminate_zeros()  # a zero weight silences a pole
        return [link]
    if isinstance(node, nodes.Take):
        return [picker(np.asarray(node.index), first.size)]
    if isinstance(node, nodes.MatMul):
        if is_matrix_free(node.matrix):
            raise CannotCheck("it has a matrix that can only be applied, and CVXPY needs the entries")
        count = prod(first.shape[1:])
        check_size(node.matrix.size * count)
        matrix = sp.csr_array(node.matrix, dtype=float)
        return [matrix if count == 1 else sp.kron(matrix, diagonal(np.ones(count)), format="csr")]
    if isinstance(node, nodes.Concat):
        ends = np.cumsum([arg.size for arg in node.args])
        return [picker(np.arange(end - arg.size, end), node.size).T for arg, end in zip(node.args, ends, strict=True)]
    return [_along_last_axis(np.ones(first.size), node.size)]
