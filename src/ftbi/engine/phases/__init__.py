"""A split whose algorithms change: its running sets and phases. See docs/changes.md."""
