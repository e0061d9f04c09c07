"""The test of a design with groups, a trend or covariates, in a form for each shape of data."""
