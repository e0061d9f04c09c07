"""Lay a plan into a graph, as sweeps over its blocks."""
