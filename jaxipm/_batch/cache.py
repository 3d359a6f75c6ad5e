"""`jit` with a bound on the programs that stay in memory.

A compiled solve holds some 300 memory maps, and Linux allows a process 65,530. `jax.jit` keeps
thousands of programs, so a long-lived process that meets ever new shapes would run out.
"""

import collections
import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

MOST_PROGRAMS = 150

_programs: collections.OrderedDict = collections.OrderedDict()
_lock = threading.Lock()


def bounded_jit(function: Callable[..., T], static: int = 0, **options: Any) -> Callable[..., T]:
    """`jax.jit(function, **options)`, whose first `static` arguments are static.

    All such functions share one cache, which drops the program that was used least recently. They
    stay compiled under `disable_jit`, since `debug_nans` must not see the NaNs of masked entries.
    """

    @functools.wraps(function)
    def call(*args: Any) -> T:
        leaves, tree = jax.tree.flatten(args[static:])
        types = tuple((np.shape(v), getattr(v, "dtype", type(v))) for v in leaves)
        key = call, args[:static], tree, types
        with _lock:
            if key not in _programs:
                # JAX keeps a program for as long as its function lives, so each gets its own.
                own = functools.wraps(function)(lambda *args: function(*args))
                _programs[key] = jax.jit(own, static_argnums=range(static), **options)
            _programs.move_to_end(key)
            program = _programs[key]
            if len(_programs) > MOST_PROGRAMS:
                _programs.popitem(last=False)[1].clear_cache()
        with jax.disable_jit(False):
            return program(*args)

    return call


def cached(make: Callable[[], T], *key: Any) -> T:
    """`make()`, once for each `key` and for as long as JAX would keep a program for that key.

    So it is made anew under other settings, and after `jax.clear_caches`.
    """
    made = _boxed(key).made
    if not made:
        made.append(make())
    return made[0]


@jax.tree_util.register_static
class _Box:
    def __init__(self) -> None:
        self.made: list = []


_boxed = bounded_jit(lambda key: _Box(), static=1)
