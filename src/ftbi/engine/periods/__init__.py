"""Totals as rounds: which rows stand for each period, and which algorithms were running."""
