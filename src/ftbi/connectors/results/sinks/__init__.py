"""A stream's output folder, on a disk or in a bucket: writing, repairing and backing it up."""
