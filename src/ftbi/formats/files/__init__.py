"""A module or package for each file format, and the code that they share."""
