"""What needs each feature once the samples have their weights: leaders, and other alternatives."""
