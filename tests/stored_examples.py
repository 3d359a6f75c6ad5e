"""Small problems, results and programs, as users store them.

To add a release's examples, run this from the repository with that release first on the path. Use
the oldest JAX that it runs on, whose files the later ones read.

    python -c "import sys; sys.path.insert(0, RELEASE); import jaxipm; sys.path.pop(0);
               from tests.stored_examples import write; write(NAME)"
"""

import lzma
import pickle
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import jaxipm
from jaxipm import LP

FOLDER = Path(__file__).parent / "data" / "stored"
A, B, C = np.array([[1.0, 0, 2, 0], [0, 3, 0, 0]]), np.array([2.0, 6]), np.array([3.0, 1, 4, 1])


def scaled(v, matrix):
    return matrix @ v


def scaled_back(v, matrix):
    return v @ matrix


def unchanged(v):
    return v


def stack(lps):
    if hasattr(jaxipm, "stack"):
        return jaxipm.stack(lps)
    return jax.tree.map(lambda *v: jnp.stack(v), *lps)


def problems():
    """Every kind of matrix. The first five are `A x = B` with the costs `C`."""
    stores = {
        "dense": np.asarray,
        "scipy": scipy.sparse.csc_array,
        "bcoo": lambda A: BCOO.fromdense(A, nse=5),
        "batched bcoo": lambda A: BCOO.fromdense(A, n_batch=1),
        "bcsr": BCSR.fromdense,
    }
    found = {name: LP.standard(store(A), B, C) for name, store in stores.items()}
    other = LP.standard(scipy.sparse.csc_array(A[::-1]), B[::-1], C)
    return found | {
        "general": LP(C, A, None, B, -1, 5, offset=7, maximize=True),
        "stacked": stack([found["scipy"], other]),
        "paired": jaxipm.models.l1_svm(A, [1, -1]),
        "sparse paired": jaxipm.models.l1_svm(scipy.sparse.csr_array(A), [1, -1]),
    }


def matrix_free():
    return jaxipm.MatrixFree(scaled, scaled_back, A.shape, (jnp.asarray(A),))


def exported_problems():
    found = problems() | {"matrix-free": LP.standard(matrix_free(), B, C)}
    return {name: lp for name, lp in found.items() if name != "stacked"}


def others():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "example.lp"
        path.write_text("Minimize\n x + y\nSubject To\n need: x + 2 y >= 2\nEnd")
        file = jaxipm.read(path)
    return {
        "file": file,
        "matrix-free": matrix_free(),
        "status": jaxipm.Status.INFEASIBLE,
        "options": [
            *(jaxipm.Cholesky(), jaxipm.Sketched("srht", 9), jaxipm.PlainCG(1e-3)),
            *(jaxipm.PredictorCorrector(), jaxipm.LongStep(sigma=0.3)),
        ],
    }


def quadratic_problems():
    Q = np.diag(C) + 0.25
    stores = {"dense": np.asarray, "sparse": scipy.sparse.csr_array}
    return {name: jaxipm.QP(store(Q), C, store(A), B, B, 0) for name, store in stores.items()}


def write(release):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)  # This keeps file paths out.
    lps, root = problems(), bytes(Path(jaxipm.__file__).parent.parent)
    # The first two releases could pickle a matrix-free LP only if its functions did nothing. That
    # pickle holds a jaxpr, which only the same version of JAX is sure to read. The jaxpr names
    # its source file, whose folder is blanked out.
    identity = LP.standard(jaxipm.MatrixFree(unchanged, unchanged, (2, 2)), B, B)
    stored = others() | {
        "problems": lps,
        "identity": {jax.__version__: pickle.dumps(identity, 4).replace(root, b"." * len(root))},
        "leaves": {name: jax.device_get(jax.tree.leaves(lp)) for name, lp in lps.items()},
        "linprog": jaxipm.linprog(C, A_eq=A, b_eq=B, history=True, max_steps=20),
        "state": jaxipm.PredictorCorrector().init(lps["dense"]),
        "cg": jaxipm.cg(np.diag(B), B),
    }
    if hasattr(jaxipm, "QP"):
        vertex = jaxipm.solve(lps["dense"], method=jaxipm.Simplex())
        stored["quadratic"], stored["vertex"] = quadratic_problems(), vertex
        stored["ranges"] = jaxipm.ranging(lps["dense"], vertex)
    (FOLDER / f"{release}.pickle").write_bytes(pickle.dumps(stored, protocol=4))
    if hasattr(jaxipm, "SparseCholesky"):  # The first release could not serialize an export.

        def program(lps):
            products = {name: lp.A @ lp.c for name, lp in lps.items()}
            return jaxipm.solve(lps["scipy"], linear_solver=jaxipm.SparseCholesky()), products, lps

        exported = jax.export.export(jax.jit(program))(exported_problems())
        (FOLDER / f"{release}.export.xz").write_bytes(lzma.compress(exported.serialize()))
