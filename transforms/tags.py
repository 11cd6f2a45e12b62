"""The outputs of the steps that read. Savepoints depend on their names."""

CHUNKS, NOT_AUCTIONS = "chunks", "aside"
