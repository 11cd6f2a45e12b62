"""PTransforms: read, order and select, sum up, write."""

from .select_algorithm import SelectAlgorithm

__all__ = ["SelectAlgorithm"]
