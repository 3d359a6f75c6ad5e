"""Keeping compiled programs from one run of the command line to the next."""

import contextlib
import warnings

import jax
import platformdirs

MOST_BYTES = 256 << 20


def use_program_cache() -> None:
    """Use the user's cache folder. If it cannot be used, the programs are simply compiled."""
    folder = platformdirs.user_cache_path("jaxipm", appauthor=False)
    # A fault in the cache only costs time, so the user is not told of it.
    warnings.filterwarnings("ignore", ".*compilation cache")
    with contextlib.suppress(OSError):
        # A compiled program is code, so nobody else may put one there.
        folder.mkdir(0o700, parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(folder / "programs"))
        jax.config.update("jax_compilation_cache_max_size", MOST_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
        # On a GPU, XLA would also keep its own cache there, and crash if it could not write.
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
