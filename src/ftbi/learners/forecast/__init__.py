"""The `forecast` policy. See docs/forecast.md."""

from .policy import POLICY

__all__ = ["POLICY"]
