"""Lay a plan into a Dask graph, as the sweeps that its reducers ask for."""
