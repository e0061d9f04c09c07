"""Dask graphs on unlabelled arrays. `run.lay_out` is the way in; docs/architecture.md is the map."""
