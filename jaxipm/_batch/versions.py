"""Everything that differs between the JAX versions that jaxipm supports."""

import re
from collections.abc import Iterator
from typing import Any

import jax
import jaxlib

_JAXLIB = tuple(map(int, re.findall(r"\d+", jaxlib.__version__)[:3]))
TESTED_WITH_MARKS = ((0, 12, 2),)
# Where XLA still has its older emitters, they compile a small program three times as fast.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if _JAXLIB < (0, 11) else {}


def open_jaxpr(program: Any) -> tuple[Any, list]:
    """The equations and the constants of a traced function. Newer versions keep them together."""
    return getattr(program, "jaxpr", program), list(getattr(program, "consts", ()))


def with_equations(program: Any, equations: list) -> Any:
    """A traced function with other equations."""
    jaxpr = open_jaxpr(program)[0]
    new = jaxpr.replace(eqns=equations)
    return new if program is jaxpr else program.replace(jaxpr=new)


def fuses_loops() -> bool:
    """Whether XLA makes one CPU kernel of a whole loop, if it calls no library.

    A trip then costs nothing, and short vectors are best. This only tunes sizes.
    """
    return _JAXLIB >= (0, 12)


def needs_cpu_rewrites() -> bool:
    """Whether XLA fuses a long loop only if it is marked, and is slow at the precision HIGHEST."""
    return _JAXLIB >= (0, 12, 2)


def may_mark_loops() -> bool:
    """Whether the mark for one kernel was tested on this version. A wrong one can crash XLA."""
    return _JAXLIB in TESTED_WITH_MARKS


# For a program that runs for a millisecond, optimising it takes far longer than it saves.
# Each value that XLA moves out of a loop would be one more kernel to compile.
QUICK_COMPILE = {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
    **_OLDER_EMITTERS,
}


def parts_of(program: Any) -> Iterator[Any]:
    """A traced function, and all those that its operations hold."""
    yield program
    for part in jax.tree.leaves([equation.params for equation in program.eqns]):
        if hasattr(part, "eqns"):
            yield from parts_of(part)
