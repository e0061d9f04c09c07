"""From a pair matrix to its p-value, and adjustments for many tests."""
