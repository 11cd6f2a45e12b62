"""Log files as a source: finding them, reading them, and tailing those that grow."""
