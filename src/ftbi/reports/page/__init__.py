"""The HTML page: its data, and the one file that holds it with the scripts."""
