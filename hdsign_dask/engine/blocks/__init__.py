"""Read boxes of the matrix, and turn them into checked float64."""
