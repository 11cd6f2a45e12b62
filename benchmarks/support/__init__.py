"""What the benchmarks share, and the rivals that they run."""
