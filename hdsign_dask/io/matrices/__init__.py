"""A reader for each file format that can hold the matrix."""
