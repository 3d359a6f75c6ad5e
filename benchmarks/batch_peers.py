"""Other solvers on a batch of standard-form LPs. Each returns the (count, n) solutions, timed."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

from benchmarks.harness import Timing, compiled_time, median_time
from tests.highs import Model

TOL = 1e-8


def qpax_one(A: Any, b: Any, c: Any) -> Any:
    """One LP by qpax."""
    import qpax

    n = c.shape[0]
    return qpax.solve_qp(jnp.zeros((n, n)), c, A, b, -jnp.eye(n), jnp.zeros(n), solver_tol=TOL)[0]


def mpax_one(A: Any, b: Any, c: Any) -> Any:
    """One LP by MPAX."""
    import mpax

    n = c.shape[0]
    lp = mpax.create_lp(
        c, A, b, jnp.zeros((0, n)), jnp.zeros(0), jnp.zeros(n), jnp.full(n, jnp.inf), False
    )
    return (
        mpax.r2HPDHG(eps_abs=TOL, eps_rel=TOL, iteration_limit=100_000).optimize(lp).primal_solution
    )


def linrax_one(A: Any, b: Any, c: Any) -> Any:
    """One LP by linrax."""
    import linrax

    return linrax.linprog(c, A_eq=A, b_eq=b, primal_tol=TOL, dual_tol=TOL)[0].x


def vmapped(one: Callable) -> Callable[..., Timing]:
    """A JAX peer, used as its users would."""
    return lambda *data: compiled_time(jax.vmap(one), *data, repeats=3, budget=2)


def conic_structure(m: int, n: int) -> dict[str, Any]:
    """Moreau's description of [A; -I] x + s = [b; 0]."""
    import moreau

    pattern = scipy.sparse.csr_array(np.vstack([np.ones((m, n)), np.eye(n)]))
    return {
        "n": n,
        "m": m + n,
        "P_row_offsets": np.zeros(n + 1, int),
        "P_col_indices": np.zeros(0, int),
        "A_row_offsets": pattern.indptr,
        "A_col_indices": pattern.indices,
        "cones": moreau.Cones(num_zero_cones=m, num_nonneg_cones=n),
    }


def conic_data(A: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, ...]:
    """The values of P, those of [A; -I], and [b; 0]."""
    count, _, n = A.shape
    return (
        np.zeros((count, 0)),
        np.hstack([A.reshape(count, -1), -np.ones((count, n))]),
        np.hstack([b, np.zeros((count, n))]),
    )


def moreau_batch(method: str) -> Callable[..., Timing]:
    """Moreau's batched solver. Building its structure is not timed."""

    def solve_all(A: np.ndarray, b: np.ndarray, c: np.ndarray) -> Timing:
        import moreau

        settings = moreau.Settings(solver=method, device="cpu", batch_size=len(A))
        solver = moreau.CompiledSolver(**conic_structure(*A.shape[1:]), settings=settings)
        P_values, A_values, rhs = conic_data(A, b)

        def run() -> np.ndarray:
            solver.setup(P_values, A_values)
            return np.array(solver.solve(c, rhs).x)

        return median_time(run, repeats=3, budget=2)

    return solve_all


def piqp_loop(A: np.ndarray, b: np.ndarray, c: np.ndarray) -> Timing:
    """PIQP's dense solver in a loop."""
    import piqp

    n = c.shape[1]
    P, lower, matrices = (
        np.zeros((n, n), order="F"),
        np.zeros(n),
        [np.asfortranarray(each) for each in A],
    )

    def one(A: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
        solver = piqp.DenseSolver()
        solver.settings.eps_abs = solver.settings.eps_rel = TOL
        solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = TOL
        solver.setup(P, c, A, b, x_l=lower)
        solver.solve()
        return np.array(solver.result.x)

    return median_time(lambda: np.array(list(map(one, matrices, b, c))), repeats=3, budget=2)


# Each with the number of LPs that it gets at the three sizes. The slow ones get fewer.
PEERS: dict[str, tuple[Callable[..., Timing], tuple[int, int, int]]] = {
    "qpax": (vmapped(qpax_one), (1024, 1024, 64)),
    "MPAX": (vmapped(mpax_one), (1024, 64, 16)),
    "linrax": (vmapped(linrax_one), (1024, 1024, 64)),
    "Moreau, IPM": (moreau_batch("ipm"), (1024, 1024, 256)),
    "Moreau, active set": (moreau_batch("active_set"), (1024, 1024, 256)),
    "PIQP, dense": (piqp_loop, (1024, 1024, 1024)),
}


def by_peer(name: str, *data: np.ndarray) -> Timing:
    """Run one of `PEERS`."""
    return PEERS[name][0](*data)


def conic_form(models: list[Model]) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
    """For equality rows that members share: Moreau's structure, its values, and the right sides."""
    import moreau

    first, identity = models[0], scipy.sparse.eye_array(models[0].c.size, format="csr")
    below, above = np.isfinite(first.lower), np.isfinite(first.upper)
    A = scipy.sparse.vstack([first.A, -identity[below], identity[above]], "csr")
    bounds = np.append(-first.lower[below], first.upper[above])
    structure = {
        "n": A.shape[1],
        "m": A.shape[0],
        "P_row_offsets": np.zeros(A.shape[1] + 1, int),
        "P_col_indices": np.zeros(0, int),
        "A_row_offsets": A.indptr,
        "A_col_indices": A.indices,
        "cones": moreau.Cones(num_zero_cones=first.A.shape[0], num_nonneg_cones=bounds.size),
    }
    return structure, A.data, np.array([np.append(model.row_lower, bounds) for model in models])


def moreau_on_models(models: list[Model]) -> Timing:
    """The objectives, by Moreau's own choice of method. Its set-up is not timed."""
    import moreau

    (structure, values, rhs), c = conic_form(models), np.array([model.c for model in models])
    settings = moreau.Settings(device="cpu", batch_size=len(models))
    solver = moreau.CompiledSolver(**structure, settings=settings)
    solver.setup(np.zeros((len(c), 0)), np.tile(values, (len(c), 1)))
    return median_time(lambda: (np.array(solver.solve(c, rhs).x) * c).sum(axis=1), 3, 1)


def mpax_on_models(models: list[Model]) -> Timing:
    """The objectives, by MPAX on the sparse matrix."""
    import mpax

    first, solver = models[0], mpax.r2HPDHG(eps_abs=TOL, eps_rel=TOL, iteration_limit=100_000)
    A, none = (BCOO.from_scipy_sparse(scipy.sparse.csr_array(v)) for v in (first.A, first.A[:0]))

    def one(c: Any, b: Any) -> Any:
        lp = mpax.create_lp(c, A, b, none, jnp.zeros(0), first.lower, first.upper, True)
        return c @ solver.optimize(lp).primal_solution

    return vmapped(one)(
        *(np.array([getattr(v, name) for v in models]) for name in ("c", "row_lower"))
    )
