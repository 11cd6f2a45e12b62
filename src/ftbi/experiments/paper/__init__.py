"""Reproduces the experiments of arXiv 1802.05315 with this package's learners: `ftbi paper`."""

from .run import reproduce

__all__ = ["reproduce"]
