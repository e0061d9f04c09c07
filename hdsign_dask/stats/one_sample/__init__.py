"""The paper's test, in a form for each shape of data."""
