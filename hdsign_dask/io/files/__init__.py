"""Where a file is, what format it has, and how it is written safely."""
