"""From a file's matrix and its sample sheet to a cohort store."""
