"""From a file's bytes to its lines, however it was compressed and encoded."""

import bz2
import codecs
import gzip
import re
import unicodedata
import warnings
import zlib
from pathlib import Path

_UNPACKERS = {b"\x1f\x8b": gzip.decompress, b"BZh": bz2.decompress}
# UTF-32 first, since its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What editors leave behind: hard spaces, a typographic minus, stray marks and DOS's end of file.
_PLAIN = {0xA0: " ", 0x202F: " ", 0x2212: "-", 0xFEFF: None, 0x200B: None, 0x1A: None}


def read_lines(path: Path) -> list[str]:
    """The lines of the file. Raises `ValueError` with the cause if it holds no text."""
    data = path.read_bytes()
    for magic, unpack in _UNPACKERS.items():
        if data.startswith(magic):
            try:
                data = unpack(data)
            except (EOFError, OSError, ValueError, zlib.error) as error:
                raise ValueError(f"the compressed data are cut off or damaged ({error})") from None
    # An accented name has two spellings, which must not become two variables.
    text = unicodedata.normalize("NFC", _decode(data)).translate(_PLAIN)
    if "\0" in text.rstrip("\0"):
        raise ValueError("this is binary data, not text. Only gzip and bzip2 are unpacked")
    if not text.strip("\0 \t\r\n"):
        raise ValueError("the file is empty")
    return re.split(r"\r\n|\r|\n", text.rstrip("\0"))


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:4].count(0) == 2:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise ValueError(f"the {encoding} text is cut off or damaged") from None
    # Only names and comments can differ between code pages, so a guess is enough.
    warnings.warn("The file is not UTF-8. Its names are read as Windows-1252.", stacklevel=5)
    try:
        return data.decode("cp1252")
    except UnicodeDecodeError:
        return data.decode("latin-1")
