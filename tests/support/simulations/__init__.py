"""Simulated tests with known answers."""
