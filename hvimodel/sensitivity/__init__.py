"""Derivatives of the selected solution in a parameter."""
