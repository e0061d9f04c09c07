"""What each kind of test computes on a block, how it finishes, and its memory."""
