"""A level's operator near the point: its value, its Jacobian, and which of its terms are monotone by themselves."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, field, replace
from hashlib import sha256
from typing import Any

import numpy as np
import scipy.sparse as sp

from hvimodel.arrays import Floats, Ints, Mask, Sparse
from hvimodel.expr import nodes
from hvimodel.expr.functions import SMOOTH
from hvimodel.expr.nodes import Node, postorder
from hvimodel.model.declaration import OperatorBlock
from hvimodel.verify.differences import is_square, parameters
from hvimodel.verify.expansion import Expansion, diagonal, is_kink, is_linear, picker, product_size, total
from hvimodel.verify.homogeneous import NORMS
from hvimodel.verify.lifting import Cost
from hvimodel.verify.region import row_lengths
from hvimodel.verify.verdict import check_size


@dataclass
class LocalOperator:
    """The Jacobian is the sum of `convex`, `mixed` and `rivals`."""

    at: Expansion
    value: Floats
    gross: Floats  # the size of the terms that were summed into each entry of `value`
    convex: list[Sparse] = field(default_factory=list)  # from convex functions of one owner's affine arguments
    mixed: list[Sparse] = field(default_factory=list)  # from other terms of costs, in their owners' columns
    rivals: list[Sparse] = field(default_factory=list)  # the rest
    pinned: list[Sparse] = field(default_factory=list)  # rows on which all solutions agree, thanks to `convex`
    limits: list[tuple[Sparse, Floats]] = field(default_factory=list)  # rows and slacks that end straight pieces
    unruled: list[tuple[Node, Mask]] = field(default_factory=list)  # entries that make the other terms not affine
    opposed: bool = False  # some term bends the wrong way, and may cancel a convex one away from the point
    rounding: Floats | float = 0.0  # for each column, the curvature that errors in the terms could feign
    is_local: bool = False  # solutions may go on past a limit
    entries: int = 0  # held in the Jacobian's terms

    def copy(self) -> "LocalOperator":
        lists: dict[str, Any] = {name: list(part) for name, part in vars(self).items() if isinstance(part, list)}
        return replace(self, **lists)

    def weighted(self, weights: Floats) -> "LocalOperator":
        """With each entry multiplied by its weight."""
        convex, mixed, rivals = ([diagonal(weights) @ self.sum_of(p)] for p in (self.convex, self.mixed, self.rivals))
        value, gross, rounding = (weights * vector for vector in (self.value, self.gross, self.rounding))
        return replace(self, value=value, gross=gross, rounding=rounding, convex=convex, mixed=mixed, rivals=rivals)

    def sum_of(self, *parts: list[Sparse]) -> Sparse:
        return total([sp.csr_array((self.at.width, self.at.width)), *(term for part in parts for term in part)])

    def jacobian(self) -> Sparse:
        return self.sum_of(self.convex, self.mixed, self.rivals)

    def add_costs(self, costs: list[Cost]) -> None:
        """Owners who pay the same term count as its one owner, as they would in a potential game."""
        at = self.at
        teams: dict[Hashable, tuple[Node, Floats, list[Ints]]] = {}
        for cost in costs:
            seeds, own = {cost.node: np.ones(1)}, cost.mask(at.width)
            self.value += own * (np.ones(1) @ at.jacobian[cost.node])
            for node, weight in at.weights(seeds, absolute=True).items():
                if isinstance(node, nodes.Variable | nodes.Dual):
                    self.gross += own * (weight @ at.jacobian[node])
            for node, weight in self._add_all_but_ridges(seeds, own):
                key = node if cost.own is None else _likeness(node, weight, at)
                teams.setdefault(key, (node, weight, []))[2].append(np.flatnonzero(own))
        for node, weight, members in teams.values():
            self._add_ridge(node, weight, np.bincount(np.concatenate(members), minlength=at.width).astype(float))

    def add_curvature(self, seeds: dict[Node, Floats]) -> None:
        """Add the second derivative of priced constraints."""
        everything = np.ones(self.at.width)
        for node, weight in self._add_all_but_ridges(seeds, everything):
            self._add_ridge(node, weight, everything)

    def _add_all_but_ridges(self, seeds: dict[Node, Floats], own: Floats) -> list[tuple[Node, Floats]]:
        """Add second derivatives in the owner's rows. Returns the curved functions of affine arguments instead."""
        at, ridges = self.at, []
        weights = at.weights(seeds)
        terms, nested = _outer_terms(seeds, at.spread(seeds, own))
        for node in dict.fromkeys([*terms, *nested]):
            if node not in nested and node in at.bend and all(at.affine[arg] for arg in node.args):
                ridges.append((node, weights[node]))
                continue
            self._add_rounding(node, weights[node], own)
            self._add_second_derivative(node, weights[node], own)
            if node in nested or not (isinstance(node, nodes.Product) or is_square(node)):
                self.unruled.append((node, np.ones(node.size, bool)))
        return ridges

    def _add_ridge(self, node: Node, weight: Floats, own: Floats) -> None:
        weight = weight * _touches(node, own, self.at)
        if not is_square(node):
            bend = self.at.bend[node]
            self.opposed |= bool(np.any(weight[bend.entries] * np.where(bend.sense == 0, 1, bend.sense) < 0))
        self._add_rounding(node, weight, own)
        weight = self._take_convex(node, weight, own)
        self._add_second_derivative(node, weight, own)
        if not is_square(node):
            self.unruled.append((node, weight != 0))

    def _add_rounding(self, node: Node, weight: Floats, own: Floats) -> None:
        if node in self.at.bend and not is_square(node):
            bend = self.at.bend[node]
            rows, error = abs(bend.rows), np.abs(weight[bend.entries]) * (bend.error + 1e-11 * np.abs(bend.amount))
            self.rounding = self.rounding + own * ((error * rows.sum(axis=1)) @ rows)

    def add_block(self, block: OperatorBlock) -> None:
        at = self.at
        place = diagonal(at.columns.units[: at.width]) @ picker(block.entries, at.width).T
        jacobian, value = at.jacobian[block.expr], at.value[block.expr]
        self.value += place @ value
        self.gross += place @ (np.abs(value) + abs(jacobian).sum(axis=1))
        self.rivals.append(place @ jacobian)
        if at.affine[block.expr]:
            return
        effects = at.weights({block.expr: place})
        terms, nested = _outer_terms([block.expr], at.spread([block.expr], np.ones(at.width)))
        for node in dict.fromkeys([*terms, *nested]):
            ruled = np.zeros(node.size, bool)
            if node not in nested and isinstance(node, nodes.Apply) and node in at.bend and at.affine[node.args[0]]:
                ruled = self._take_gradient(node, sp.csr_array(effects[node].T))
            elif is_kink(node) and node not in at.bend:
                ruled = self._take_pieces(node, None if node in nested else sp.csr_array(effects[node].T))
            self.unruled.append((node, ~ruled))

    def _take_convex(self, node: Node, weight: Floats, own: Floats) -> Floats:
        """Account for the entries that are convex in the owner's columns alone, and return the others' weights."""
        at, bend = self.at, self.at.bend[node]
        alone = ~_touches(node, 1 - own, at)
        ruled = (alone * weight)[bend.entries] * bend.sense > 0
        self.pinned.append(bend.rows[ruled])
        taken = np.bincount(bend.entries[ruled], minlength=node.size) > 0
        if isinstance(node, nodes.Reduce) and node.reduction in NORMS:  # a ray, not a line
            self.limits.append((-at.jacobian[node][taken], at.value[node][taken]))
        elif isinstance(node, nodes.Apply):
            x, junction = at.value[node.args[0]], SMOOTH[node.function].straight_beyond(parameters(node))
            straight = alone & (weight != 0) & (bend.sense == 0) & np.isfinite(junction)
            self.limits.append(((diagonal(-np.sign(x)) @ bend.rows)[straight], (np.abs(x) - junction)[straight]))
            taken |= straight
        rows = bend.rows[taken[bend.entries]]
        self.convex.append(self._product(rows, (weight[bend.entries] * bend.amount)[taken[bend.entries]], rows))
        return weight * ~taken

    def _take_gradient(self, node: nodes.Apply, effects: Sparse) -> Mask:
        """Account for an operator's entries of the form `a * f(a @ z)` with f rising, which are gradients."""
        at, arg = self.at, node.args[0]
        rows, slope = at.jacobian[arg], at.links[node][0].diagonal()
        factor, parallel = _multiples(effects, rows)
        # Where the slope vanishes, as on a road with no flow, only the function's shape tells that it rises.
        rising = np.where(np.abs(at.value[arg]) <= at.reach(arg), factor * at.bend[node].sense, factor * slope) > 0
        ruled = parallel & (rising | (factor * slope > 0)) & (at.bend[node].sense != 0)
        part = self._product(rows[ruled], (factor * slope)[ruled], rows[ruled])
        self.convex.append(part)
        self.rivals.append(-part)
        self.pinned.append(rows[ruled])
        return ruled | (row_lengths(effects) == 0)

    def _take_pieces(self, node: Node, effects: Sparse | None) -> Mask:
        """Account for an operator's kinks: off a corner they are affine, and `a * pos(a @ z)` is a gradient."""
        at, arg = self.at, node.args[0]
        rows, x, ruled = at.jacobian[arg], at.value[arg], ~at.is_at_corner(node)
        self.is_local = True
        if isinstance(node, nodes.Reduce):
            if node.reduction == "sum_largest":
                return np.zeros(node.size, bool)
            group, sign = np.repeat(np.arange(node.size), arg.shape[-1]), 1 if node.reduction == "max" else -1
            rises, gaps = sign * (rows - at.jacobian[node][group]), sign * (at.value[node][group] - x)
            self.limits.append((rises[ruled[group]], gaps[ruled[group]]))
            return ruled
        self.limits.append(((diagonal(-np.sign(x)) @ rows)[ruled], np.abs(x)[ruled]))
        if effects is None or not at.affine[arg] or getattr(node, "function", "") != "pos":
            return ruled
        factor, parallel = _multiples(effects, rows)
        corner = ~ruled & parallel & (factor > 0)
        part = self._product(rows[corner], (factor * (x > 0))[corner], rows[corner])
        self.convex.append(part)
        self.rivals.append(-part)
        self.limits.append((rows[corner], -x[corner]))
        return ruled | corner | (row_lengths(effects) == 0)

    def _product(self, left: Sparse, middle: Floats, right: Sparse) -> Sparse:
        self.entries += product_size(left.T, right)
        check_size(self.entries)
        return sp.csr_array(left.T @ (diagonal(middle) @ right))

    def _add_second_derivative(self, node: Node, weight: Floats, own: Floats) -> None:
        if not weight.any():
            return
        if isinstance(node, nodes.Product):
            first, second = (self.at.jacobian[arg] for arg in node.args)
            pairs = [(first, weight, second), (second, weight, first)]
        elif node in self.at.bend:
            bend = self.at.bend[node]
            pairs = [(bend.rows, weight[bend.entries] * bend.amount, bend.rows)]
        else:
            return
        for left, middle, right in pairs:
            rows = sp.coo_array(self._product(left @ diagonal(own), middle, right))
            for part, chosen in ((self.mixed, own[rows.col] > 0), (self.rivals, own[rows.col] == 0)):
                part.append(sp.csr_array((rows.data[chosen], (rows.row[chosen], rows.col[chosen])), shape=rows.shape))


def _outer_terms(roots: Collection[Node], mine: dict[Node, Floats]) -> tuple[list[Node], dict[Node, None]]:
    """The owner's nonlinear nodes that the roots depend on linearly, and the nonlinear nodes inside those."""
    reached, terms = set(roots), []
    for node in reversed(list(postorder(roots))):
        if node in reached and mine[node].any():
            if is_linear(node):
                reached.update(node.args)
            else:
                terms.append(node)
    inner = postorder(arg for term in terms for arg in term.args)
    return terms, dict.fromkeys(node for node in inner if not is_linear(node))


def _multiples(effects: Sparse, rows: Sparse) -> tuple[Floats, Mask]:
    """The multiple of each row that is nearest to its effect, and whether it is that effect."""
    factor = effects.multiply(rows).sum(axis=1) / np.maximum(row_lengths(rows) ** 2, 1e-300)
    return factor, row_lengths(effects - diagonal(factor) @ rows) <= 1e-12 * row_lengths(effects)


def _touches(node: Node, columns: Floats, at: Expansion) -> Mask:
    """Which entries of a function of affine arguments depend on the marked columns."""
    return np.reshape(sum(abs(at.jacobian[arg]) @ columns for arg in node.args), (node.size, -1)).sum(axis=1) > 0


def _likeness(node: Node, weight: Floats, at: Expansion) -> Hashable:
    """Equal for equal terms, even if each owner wrote its own copy."""
    arrays = [weight, at.value[node], at.bend[node].amount]
    for arg in node.args:
        jacobian = at.jacobian[arg].sorted_indices()
        arrays += [at.value[arg], jacobian.data, jacobian.indices, jacobian.indptr]
    kind = type(node).__name__, getattr(node, "function", ""), getattr(node, "reduction", "")
    return kind, sha256(b"".join(array.tobytes() for array in arrays)).digest()
