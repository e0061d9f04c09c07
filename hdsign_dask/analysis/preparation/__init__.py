"""From the cohort as it was stored to the one that is tested."""
