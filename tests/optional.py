"""Packages that some tests need, and that a machine may lack."""

import importlib

PACKAGES = "cvxpy", "highspy", "pymetis", "swiglpk", "tqdm"


class Missing:
    """Stands in for such a package. Its first use fails, and `conftest` then skips the test."""

    def __init__(self, name):
        self.__name__ = name

    def __getattr__(self, attribute):
        # pytest looks for its own attributes on every object in a module.
        if attribute.startswith(("_", "pytest")):
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self.__name__), attribute)


def optional(name):
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        return Missing(name)
