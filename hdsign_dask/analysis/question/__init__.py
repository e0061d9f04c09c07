"""What a call asks of a cohort, checked against it: labels, groups, design and weights."""
