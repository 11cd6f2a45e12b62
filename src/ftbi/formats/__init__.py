"""Parses users' files and messages into validated columns. Internal, and free of Beam."""
