"""Where bytes live: folders, buckets and Kafka; feeds, sinks and the output folder."""
