"""Fast methods that only propose an answer. Each has the signature `base.Propose`."""
