"""Lift tables, intervals, the page and exports. Nothing here imports Beam or is public."""
