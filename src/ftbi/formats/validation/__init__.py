"""Turns a block's raw columns into valid auctions and rejected rows."""
