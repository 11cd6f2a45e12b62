"""Brokers, clusters and buckets: real ones on loopback, and mocks."""
