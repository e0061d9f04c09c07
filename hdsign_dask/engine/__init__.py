"""Dask graphs on unlabelled arrays. docs/architecture.md is the map."""
