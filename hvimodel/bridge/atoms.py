"""The table of CVXPY's atoms, by the exact name of their class: a subclass may mean something else, as log1p does.

A rule gets the atom and its translated operands. Its result may lack axes of length 1, or still need broadcasting.
Whatever CVXPY itself writes in other atoms (tv, bmat, diff, cvar, einsum, harmonic_mean ...) needs no entry.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from hvimodel.bridge import affine, curved, quadratic
from hvimodel.errors import ModelError
from hvimodel.expr.expression import Expression, lift
from hvimodel.expr.reductions import across
from hvimodel.model import vocabulary as hvi

Rule: TypeAlias = Callable[..., Expression]


def _plain(function: Rule) -> Rule:
    return lambda atom, *operands: function(*operands)


def _reduction(function: Rule, *attributes: str) -> Rule:
    def rule(atom: Any, x: Expression) -> Expression:
        x, axis = affine.along(atom, x)
        return function(x, *(getattr(atom, name) for name in attributes), axis=axis)

    return rule


def _by_name(rules: dict[str, Rule]) -> dict[str, Rule]:
    return {name: rule for names, rule in rules.items() for name in names.split()}


AFFINE = _by_name(
    {
        "AddExpression": lambda atom, *terms: across("sum", terms),
        "NegExpression": _plain(operator.neg),
        "multiply": _plain(operator.mul),
        "DivExpression": _plain(operator.truediv),
        "MulExpression": affine.matmul,
        "Sum": _reduction(hvi.sum),
        "cumsum": affine.cumsum,
        "Trace trace": affine.trace,
        "kron": _plain(hvi.kron),
        "conv convolve": affine.convolve,
        "index special_index": affine.index,
        "reshape": affine.reshape,
        "transpose": affine.transpose,
        "Promote": _plain(hvi.reshape),
        "Hstack": lambda atom, *parts: hvi.concat(parts, axis=int(atom.ndim > 1)),
        "Vstack": _plain(hvi.vstack),
        "Concatenate": affine.concatenate,
        "diag_vec": affine.diagonal_matrix,
        "diag_mat": affine.diagonal,
        "upper_tri": affine.upper_triangle,
        "imag": lambda *_: lift(0.0),
        "broadcast_to real conj nonneg_wrap nonpos_wrap": _plain(lift),
        "psd_wrap nsd_wrap symmetric_wrap hermitian_wrap skew_symmetric_wrap": _plain(lift),
    }
)

CURVED = _by_name(
    {
        "abs": _plain(hvi.abs),
        "exp": _plain(hvi.exp),
        "log": _plain(hvi.log),
        "log1p": curved.log1p,
        "logistic": _plain(hvi.logistic),
        "entr": _plain(hvi.entr),
        "rel_entr": _plain(hvi.rel_entr),
        "kl_div": _plain(hvi.kl_div),
        "xexp": curved.xexp,
        "Power PowerApprox power": curved.power,
        "HuberAtom huber": curved.huber,
        "HuberPerspectiveAtom": curved.huber_perspective,
        "maximum": curved.maximum,
        "minimum": _plain(hvi.minimum),
        "max": _reduction(hvi.max),
        "min": _reduction(hvi.min),
        "cummax": curved.cummax,
        "sum_largest": _reduction(hvi.sum_largest, "k"),
        "dotsort": curved.dotsort,
        "log_sum_exp": _reduction(hvi.log_sum_exp),
        "norm1": _reduction(hvi.norm1),
        "norm_inf": _reduction(hvi.norm_inf),
        "Pnorm PnormApprox": curved.pnorm,
        "GeoMean GeoMeanApprox geo_mean": curved.geo_mean,
        "quad_over_lin": curved.quad_over_lin,
        "QuadForm": quadratic.quad_form,
        "MatrixFrac": quadratic.matrix_frac,
    }
)

# The attribute in which an atom keeps a last operand that is not among its `args`.
FURTHER_OPERAND = {"Power": "p", "PowerApprox": "p", "power": "p"} | dict.fromkeys(
    ("HuberAtom", "huber", "HuberPerspectiveAtom"), "M"
)

# These broadcast by themselves, so a scalar operand need not be spread first, and a sparse one stays sparse.
BROADCASTING = frozenset(
    ("AddExpression", "multiply", "DivExpression", "maximum", "minimum", "rel_entr", "kl_div", "HuberPerspectiveAtom")
)

# In a level, these are the least value of a formula over a new variable, which the rule gets in place of the atom.
MINIMIZED: dict[str, Rule] = {"HuberPerspectiveAtom": curved.huber_by_parts}

_SEMIDEFINITE = "it needs semidefinite programming"
_REFUSED = {
    "sigma_max": ("sigma_max, the spectral norm,", "cp.norm of a matrix means this; cp.norm(X, 'fro') is read"),
    "normNuc": ("normNuc, the nuclear norm,", _SEMIDEFINITE),
    "lambda_max": ("lambda_max (or lambda_min)", _SEMIDEFINITE),
    "lambda_sum_largest": ("lambda_sum_largest (or lambda_sum_smallest)", _SEMIDEFINITE),
    "PSD": ("PSD, a semidefinite constraint,", "only linear, smooth and second-order cone constraints are solved"),
    "FiniteSet": ("FiniteSet, an integer constraint,", "every level must be convex"),
    "Prod": ("prod", "to maximize a product of positive terms, write geo_mean or a sum of logs"),
    "PerspectiveAtom": ("perspective", "quad_over_lin and rel_entr are the perspectives of the square and of -log"),
    "PartialProblem": ("partial_optimize", "write its objective and constraints into the outer problem"),
    "SuppFuncAtom": ("suppfunc", "a largest value over a set can be written as a saddle level"),
    "indicator": ("indicator", "write its constraints among the problem's"),
} | {
    name: (name, _SEMIDEFINITE)
    for name in ("log_det", "tr_inv", "von_neumann_entr", "quantum_rel_entr", "OpRelEntrConeQuad", "SvecPSD")
}


def refusal(kind: str) -> ModelError:
    title, hint = _REFUSED.get(kind, (kind, None))
    return ModelError(f"CVXPY's {title} has no counterpart here", hint=hint)
