"""What the package promises as a whole: its names, its layers and a light start."""

import subprocess
import sys

import pytest

import hvimodel as hvi

NAMES = """
    Model load from_cvxpy Expression Result Ranges Sweep Progress HviError ModelError DataError OptionError
    simplex box ball l1_ball between inf load_array read_table read_libsvm unique pivot incidence
    zeros ones eye kron linspace rand randn rows cols sparse sum mean cumsum diff diag outer concat hstack vstack
    reshape square sum_squares quad_form sqrt exp log logistic log_sum_exp entr rel_entr huber
    abs pos maximum minimum max min norm1 norm2 norm_inf label number
    true false leximin leximax nearest_psd norm sum_largest sum_smallest cvar tv kl_div quad_over_lin geo_mean
    inv_pos trace
"""


def python(code, root):
    return subprocess.run([sys.executable, "-c", code], cwd=root, capture_output=True, text=True, timeout=120)


def test_the_public_names_are_pinned():
    assert sorted(hvi.__all__) == sorted(NAMES.split())
    assert [name for name in hvi.__all__ if not hasattr(hvi, name)] == []


def test_python_has_every_function_of_the_builder():
    from hvimodel.model import vocabulary

    assert set(vocabulary.__all__) <= set(hvi.__all__)


def test_imports_point_one_way(root):
    done = python("from importlinter.cli import lint_imports_command; lint_imports_command(['--no-cache'])", root)
    assert done.returncode == 0 and "0 broken" in done.stdout, done.stdout + done.stderr


@pytest.mark.parametrize(("command", "also"), [("check", {"numba"}), ("solve", set())])
def test_a_command_imports_no_heavy_package_that_it_does_not_need(root, command, also):
    run = f"main([{command!r}, 'examples/cleanest_market.hvi'])"
    done = python(f"import sys; from hvimodel.cli import main; assert {run} == 0; print(*sys.modules)", root)
    assert done.returncode == 0, done.stderr
    assert not set(done.stdout.split()) & ({"cvxpy", "pandas", "matplotlib", "distributed", "loky"} | also)


def test_version(run_hvi):
    assert run_hvi("--version").out == f"hvimodel {hvi.__version__}\n"
