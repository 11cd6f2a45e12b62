"""Users' files and messages, as checked columns. Nothing here imports Beam or is public."""
