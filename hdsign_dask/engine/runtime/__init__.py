"""Build and run a Dask graph: threads, memory, progress and faults."""
