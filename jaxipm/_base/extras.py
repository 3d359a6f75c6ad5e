"""Optional dependencies."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def require_extra(extra: str) -> Iterator[None]:
    """Turn a failed import into an error that says what to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        package = (error.name or extra).partition(".")[0]
        raise ModuleNotFoundError(
            f"This needs {package}, from jaxipm's extra '{extra}'. Run: pip install {package} "
            f'(or, in a clone of jaxipm: pip install ".[{extra}]")',
            name=error.name,
        ) from None
