"""How computations are put to XLA: batches, loops, reductions, and what differs by version."""
