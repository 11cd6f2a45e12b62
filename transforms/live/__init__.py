"""A stream's sources and sinks."""
