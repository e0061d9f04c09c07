"""Files in and out: cohort stores, tables, set files and results."""
