"""The public names. A change to `public_names.txt` may need an upgrade step in the changelog."""

import dataclasses
import importlib
import inspect
from pathlib import Path

import jaxipm
from tests.optional import optional

EXPORTS = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jaxipm, jaxipm.models, jaxipm.losses, optional("jaxipm.cvxpy"))
    for name in getattr(module, "__all__", ())
    if not inspect.ismodule(getattr(module, name))
} | {
    f"jaxipm.{method.__qualname__}": method
    for method in (jaxipm.LP.standard, jaxipm.LP.replace, jaxipm.QP.replace)
}


def signature(function):
    whole = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in whole.parameters.values()]
    return str(whole.replace(parameters=bare, return_annotation=whole.empty))


def fields(name, record):
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if dataclasses.is_dataclass(value):
            yield from fields(f"{name}.{field.name}", value)
        else:
            yield f"{name}.{field.name}"


def describe():
    importlib.import_module("jaxipm.cvxpy")  # Without it, some names would be missing.
    for name, export in EXPORTS.items():
        if export is jaxipm.Status:
            yield from (f"{name}.{status.name} = {status.value}" for status in export)
        else:
            yield name + ("" if name.endswith("JAXIPM") else signature(export))
    for name in ("init", "step", "condition"):
        yield f"method.{name}{signature(getattr(jaxipm.LongStep(), name))}"
    yield from fields("result", jaxipm.linprog([1], [[1]], [1], history=True))
    for owner in (jaxipm.LinprogResult, jaxipm.Solution, jaxipm.LP, jaxipm.QP):
        yield from (
            f"{owner.__name__}.{name}" for name, v in vars(owner).items() if isinstance(v, property)
        )


def test_signatures_are_pinned():
    assert list(describe()) == (Path(__file__).parent / "public_names.txt").read_text().splitlines()


def test_the_package_is_marked_as_typed():
    assert (Path(jaxipm.__file__).parent / "py.typed").exists()
