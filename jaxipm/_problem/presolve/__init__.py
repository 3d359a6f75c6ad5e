"""On the host: from a large sparse LP to a smaller one, and from its answer back."""
