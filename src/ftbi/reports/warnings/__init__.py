"""Reasons to distrust the numbers of any kind of log."""
