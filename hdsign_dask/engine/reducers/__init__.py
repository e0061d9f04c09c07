"""What is added up over the blocks. Each reducer is written once, and serves every model."""
