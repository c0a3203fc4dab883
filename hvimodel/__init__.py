"""A modeling language for hierarchical variational inequalities.

Build a `Model`, or `load` one from a file, and `solve` it. The names are imported on first use, so that the command
line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

# fmt: off
__all__ = [
    "Model", "load", "from_cvxpy", "Expression", "Result", "Ranges", "Sweep", "Progress",
    "HviError", "ModelError", "DataError", "OptionError",
    "simplex", "box", "ball", "l1_ball", "between", "inf", "true", "false", "leximin", "leximax",
    "load_array", "read_table", "read_libsvm", "unique", "pivot", "incidence",
    "zeros", "ones", "eye", "kron", "linspace", "rand", "randn", "rows", "cols", "sparse", "label", "number",
    "sum", "mean", "cumsum", "diff", "diag", "outer", "concat", "hstack", "vstack", "reshape",
    "square", "sum_squares", "quad_form", "sqrt", "exp", "log", "logistic", "log_sum_exp", "entr", "rel_entr", "huber",
    "abs", "pos", "maximum", "minimum", "max", "min", "norm1", "norm2", "norm_inf",
    "norm", "sum_largest", "sum_smallest", "cvar", "tv", "kl_div", "quad_over_lin", "geo_mean", "inv_pos", "trace",
    "nearest_psd",
]
# fmt: on

if TYPE_CHECKING:
    from hvimodel.api import *  # noqa: F403
    from hvimodel.bridge import from_cvxpy
else:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'hvimodel' has no attribute {name!r}")
        home = import_module("hvimodel.bridge" if name == "from_cvxpy" else "hvimodel.api")
        return globals().setdefault(name, getattr(home, name))

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
