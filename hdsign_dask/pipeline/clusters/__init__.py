"""Start or join the workers of a run."""
