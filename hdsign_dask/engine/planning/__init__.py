"""Choose routes, passes and block sizes that fit the budget, without reading."""
