"""One wide LP over several processes, each of which loads only its own columns.

Run it once per process: python distributed.py COORDINATOR_HOST:PORT PROCESSES RANK
"""

import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxipm

ROWS, COLUMNS = 20, 6000


def load_columns(first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """A[:, first:stop] and c[first:stop]. Put your own reader here."""
    data = np.stack([np.random.default_rng(j).normal(size=ROWS + 1) for j in range(first, stop)], 1)
    return data[:-1], np.abs(data[-1]) + 0.1


def right_side() -> np.ndarray:
    """b, which every process holds whole."""
    return np.linspace(-1, 1, ROWS)


def main(coordinator: str, processes: int, rank: int) -> None:
    """Join the other processes, and solve."""
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        coordinator,
        processes,
        rank,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator,
    )
    mesh = jax.make_mesh((jax.device_count(),), ("columns",))

    def shared(local: np.ndarray, *spec: str | None) -> jax.Array:
        return jax.make_array_from_process_local_data(
            NamedSharding(mesh, PartitionSpec(*spec)), local
        )

    A, c = load_columns(rank * COLUMNS // processes, (rank + 1) * COLUMNS // processes)
    lp = jaxipm.LP.standard(shared(A, None, "columns"), shared(right_side()), shared(c, "columns"))
    solution = jaxipm.solve(lp, key=jax.random.key(0), linear_solver=jaxipm.Sketched())
    print(f"status {solution.status}, objective {solution.objective}")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
