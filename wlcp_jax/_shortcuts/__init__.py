"""Fast methods that only propose an answer."""
