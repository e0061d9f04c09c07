"""Pipelines: their YAML, clusters, checkpoints, run folders and reports."""
