"""Power, sample size and the paper's simulation."""
