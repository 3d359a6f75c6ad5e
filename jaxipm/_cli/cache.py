"""Keeping compiled programs from one run of the command line to the next."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import jax


@contextlib.contextmanager
def program_cache(wanted: bool) -> Iterator[None]:
    """Use the user's cache folder. If it cannot be used, the programs are simply compiled."""
    folder = _folder() if wanted else None
    if folder is None:
        yield
        return
    settings: dict = {}
    if not jax.config.values["jax_compilation_cache_dir"]:
        settings = {
            "jax_compilation_cache_dir": str(folder / "compiled"),
            "jax_persistent_cache_min_compile_time_secs": 0.0,
        }
    before = {name: jax.config.values[name] for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def _folder() -> Path | None:
    try:
        usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA")}
        root = os.environ.get("XDG_CACHE_HOME") or usual.get(sys.platform) or "~/.cache"
        folder = Path(root).expanduser() / "jaxipm"
        # A compiled program is code, so nobody else may put one there.
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder
