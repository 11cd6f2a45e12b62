"""The outputs of the steps that read. Their names are a part of the graph that savepoints know."""

CHUNKS, NOT_AUCTIONS = "chunks", "aside"
