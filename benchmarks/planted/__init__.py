"""Seeded hierarchical models whose answers are known by construction. Run `python -m benchmarks.planted --help`."""

from benchmarks.planted.case import PlantedModel
from benchmarks.planted.catalogue import FAMILIES, generate

__all__ = ["FAMILIES", "PlantedModel", "generate"]
