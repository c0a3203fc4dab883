"""The tests of a linear map, which the compiler shares."""

from hvimodel.linalg.spectrum import ROUNDING, inspect, is_symmetric

__all__ = ["ROUNDING", "inspect", "is_symmetric"]
