"""Reads CVXPY problems. CVXPY is imported only once it is called for, and solves nothing."""

from hvimodel.bridge.problems import from_cvxpy

__all__ = ["from_cvxpy"]
