"""The output folder, local or in a bucket: its layout, its writers and its readers."""
