"""The command line, and the replay and stream graphs."""
