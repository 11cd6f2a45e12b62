"""JSON: files in any framing, and the line parser that Kafka messages also use."""
