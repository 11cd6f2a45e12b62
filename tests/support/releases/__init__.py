"""Scripts that write the samples in tests/stored."""
