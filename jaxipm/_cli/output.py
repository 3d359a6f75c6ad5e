"""The file that `--output` names."""

import errno
import os
import shutil
from pathlib import Path


def require_writable(output: Path, source: Path) -> None:
    """Fail before the solve, not after it."""
    if output.exists() and output.samefile(source):
        raise ValueError(f"--output would overwrite the input, {source}. Choose another name.")
    if output.is_dir() or not output.parent.is_dir():
        code = errno.EISDIR if output.is_dir() else errno.ENOENT
        raise OSError(code, os.strerror(code), str(output))


def write_whole(output: Path, text: str) -> None:
    """Write `text`, or else leave an older file as it is and raise an error that names it."""
    try:
        if output.exists() and not output.is_file():  # A pipe or a device cannot be replaced.
            output.write_text(text, encoding="utf-8")
        else:
            _replace(output.resolve(), text)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(output)) from None


def _replace(file: Path, text: str) -> None:
    draft = file.with_name(f".jaxipm-{os.getpid()}.tmp")
    try:
        draft.write_text(text, encoding="utf-8")
        if file.exists():
            shutil.copymode(file, draft)
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)
