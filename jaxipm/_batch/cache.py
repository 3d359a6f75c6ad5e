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

# The programs that are kept. Those that hold a function of the user's are seldom needed again.
MOST_PROGRAMS, MOST_WITH_FUNCTIONS = 100, 20

_plain: collections.OrderedDict = collections.OrderedDict()
_with_functions: collections.OrderedDict = collections.OrderedDict()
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
            cache = _plain if key in _plain or not holds_functions(args) else _with_functions
            if key not in cache:
                # JAX keeps a program for as long as its function lives, so each gets its own.
                own = functools.wraps(function)(lambda *args: function(*args))
                cache[key] = jax.jit(own, static_argnums=range(static), **options)
            cache.move_to_end(key)
            program = cache[key]
            if len(cache) > (MOST_PROGRAMS if cache is _plain else MOST_WITH_FUNCTIONS):
                cache.popitem(last=False)[1].clear_cache()
        with jax.disable_jit(False):
            return program(*args)

    return call


def kept(make: Callable[[], T], *key: Any) -> T:
    """The same object for the same `key`, for as long as JAX would keep a program for that key.

    So it is made anew under other settings, and after `jax.clear_caches`.
    """
    return _boxed(make, key).value


@jax.tree_util.register_static
class _Box:
    def __init__(self, value: Any) -> None:
        self.value = value


_boxed = bounded_jit(lambda make, key: _Box(make()), static=2)


def holds_functions(args: tuple) -> bool:
    """Whether some node of these pytrees says that it holds a function of the user's."""

    def says_so(node: Any) -> bool:
        return getattr(node, "_holds_functions", False)

    return any(map(says_so, jax.tree.leaves(args, is_leaf=says_so)))
