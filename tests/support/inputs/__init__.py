"""Builders and readers of input formats."""
