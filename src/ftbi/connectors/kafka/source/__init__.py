"""A topic of auctions as a source: decoding its messages, and estimating its watermark."""
