"""PTransforms and DoFns."""

from .select_algorithm import SelectAlgorithm

__all__ = ["SelectAlgorithm"]
