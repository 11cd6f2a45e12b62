"""Lake table formats, whose metadata says which files and rows are current."""
