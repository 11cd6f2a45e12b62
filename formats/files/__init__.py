"""File formats, a module for each, and what the readers of text share."""
