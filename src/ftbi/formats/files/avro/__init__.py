"""Avro: container files, and a columnar decoder that Kafka messages also use."""
