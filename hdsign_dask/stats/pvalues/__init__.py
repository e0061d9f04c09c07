"""What chance would give: the resamplers, and the methods by which they reach a p-value."""
