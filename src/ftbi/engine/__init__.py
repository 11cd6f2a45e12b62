"""The A/B test as a pure function: rows and state in, records and state out."""
