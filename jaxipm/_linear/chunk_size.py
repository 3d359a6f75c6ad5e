"""How many members of a batch a CPU should work on at once."""

from jaxipm._linear.factor import SMALL_SIZE
import os

def chunk_size(shape: tuple[int, int]) -> int:
    """Enough to spread XLA's cost per operation, and few enough to stay in cache."""
    m, n = shape
    if "CH" in os.environ: return int(os.environ["CH"])
    if min(m, n) > SMALL_SIZE:
        return 1
    return max(1, min(128, 32768 // max(m * n + 16 * (m + n), 1)))
