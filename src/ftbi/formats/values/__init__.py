"""Parsers for the values in a column: timestamps, money, ids and names."""
