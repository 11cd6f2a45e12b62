"""Tables whose own log says which of their files, and which rows, are current."""
