"""Cells, however they are written: times, money and names."""
