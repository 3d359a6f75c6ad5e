"""The simplex method: the dual and the primal method on a dense tableau, for batches."""
