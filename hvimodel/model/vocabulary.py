"""The functions and domains of the language, for use in Python."""

from math import inf

from hvimodel.expr import indexing, numpy_calls  # noqa: F401  (they register what they define)
from hvimodel.expr.atoms import (
    cvar,
    geo_mean,
    leximax,
    leximin,
    norm,
    quad_over_lin,
    sum_largest,
    sum_smallest,
    trace,
    tv,
)
from hvimodel.expr.comparisons import between
from hvimodel.expr.constants import (
    cols,
    eye,
    incidence,
    label,
    linspace,
    nearest_psd,
    number,
    ones,
    pivot,
    rand,
    randn,
    rows,
    sparse,
    unique,
    zeros,
)
from hvimodel.expr.elementwise import (
    abs,
    entr,
    exp,
    huber,
    inv_pos,
    kl_div,
    log,
    logistic,
    maximum,
    minimum,
    pos,
    rel_entr,
    sqrt,
    square,
)
from hvimodel.expr.expression import Expression
from hvimodel.expr.products import quad_form
from hvimodel.expr.reductions import cumsum, diff, log_sum_exp, max, mean, min, norm1, norm2, norm_inf, sum, sum_squares
from hvimodel.expr.shaping import concat, diag, hstack, kron, outer, reshape, vstack
from hvimodel.model.domains import ball, box, l1_ball, simplex

true, false = True, False

__all__ = [
    "Expression", "abs", "ball", "between", "box", "cols", "concat", "cumsum", "cvar", "diag", "diff", "entr", "exp",
    "eye", "false", "geo_mean", "hstack", "huber", "incidence", "inf", "inv_pos", "kl_div", "kron", "l1_ball", "label",
    "leximax", "leximin", "linspace", "log", "log_sum_exp", "logistic", "max", "maximum", "mean", "min", "minimum",
    "nearest_psd", "norm", "norm1", "norm2", "norm_inf", "number", "ones", "outer", "pivot", "pos", "quad_form",
    "quad_over_lin", "rand", "randn", "rel_entr", "reshape", "rows", "simplex", "sparse", "sqrt", "square", "sum",
    "sum_largest", "sum_smallest", "sum_squares", "trace", "true", "tv", "unique", "vstack", "zeros",
]  # fmt: skip
