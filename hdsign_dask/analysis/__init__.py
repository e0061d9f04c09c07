"""Labels in, labelled results out."""
