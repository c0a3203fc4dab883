"""Factorizations that follow a linear map's structure."""
