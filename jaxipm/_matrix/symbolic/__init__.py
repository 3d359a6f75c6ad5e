"""Work on a sparsity pattern alone, on the host: from positions to the index tables of a factor."""
