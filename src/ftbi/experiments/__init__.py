"""Simulated auctions and the paper's experiments. Nothing here imports Beam."""

from .auctions import simulate_publisher

__all__ = ["simulate_publisher"]
