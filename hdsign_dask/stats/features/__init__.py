"""What needs each feature once the samples have their weights.

That is the leading features, and the alternatives ``sparse`` and ``directional``.
"""
