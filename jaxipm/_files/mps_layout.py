"""Where the sections of an MPS file begin, and how its lines split into fields."""

import itertools
import re
from typing import NamedTuple

from jaxipm._files.content import is_number, not_an_lp

_HEAD = ("", "NAME", "OBJSENSE", "OBJSENCE", "OBJNAME")
_BODY = ("ROWS", "LAZYCONS", "USERCUTS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA")
_REFUSED = {
    **dict.fromkeys(("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX"), "quadratic terms"),
    **dict.fromkeys(("SOS", "SETS"), "SOS constraints"),
    "CSECTION": "cone constraints",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "a piecewise-linear objective",
}
KEYWORDS = frozenset([*_HEAD[1:], *_BODY, *_REFUSED])
_TYPES = ("N", "E", "L", "G", "FR", "MI", "PL", "BV")  # of the records that need no number
_INITIALS = "".join({word[0] for word in KEYWORDS})
# The lines that may be a header or a comment. Looking at the others one by one would be slow.
_SPECIAL = re.compile(
    rf"\n(?:[*$]|[ \t]*+(?:[*$]|(?=[{_INITIALS}])(?:{'|'.join(KEYWORDS)}))(?!\S))", re.I
)
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))


class Section(NamedTuple):
    """A section's records, with comment lines made empty."""

    name: str
    first_line: int
    lines: list[str]


def sections(text: str) -> tuple[list[Section], list[tuple[int, str]]]:
    """The sections before ENDATA, and the comments with their lines."""
    text, lines = "\n" + text, text.split("\n")
    starts, comments, index, seen = [("", 0)], [], 0, 0
    for found in _SPECIAL.finditer(text):
        index, seen = index + text.count("\n", seen, found.start()), found.start()
        line, section = lines[index], starts[-1][0]
        words = line.split(maxsplit=2)
        if words[0][0] in "*$":
            comments.append((index + 1, line))
            lines[index] = ""
            continue
        word, flush = words[0].upper(), not line[0].isspace()
        alone = len(words) == 1 or (flush and words[1][0] in "*$")
        is_header = alone or (flush and len(words) == 2)
        if word in _REFUSED and is_header:
            raise not_an_lp(index + 1, _REFUSED[word])
        if word not in _REFUSED and (is_header or section in _HEAD):
            lines[index] = line.split(maxsplit=1)[1] if word.startswith("OBJ") and not alone else ""
            starts.append((word, index))
            if word == "ENDATA":
                _require_nothing_after(lines, index + 1)
                break
    if len(starts) == 1:
        raise ValueError("there is no ROWS section, so this is not an MPS file")
    if starts[-1][0] != "ENDATA":
        raise ValueError(
            f"the file is cut off: it ends at line {len(lines)} in {starts[-1][0]}, with no ENDATA"
        )
    spans = itertools.pairwise(starts)
    return [Section(name, a + 1, lines[a:b]) for (name, a), (_, b) in spans], comments


def _require_nothing_after(lines: list[str], first: int) -> None:
    """Refuse a section or a record after ENDATA. COIN-OR puts quadratic terms there.

    A record ends in a number or begins with a short type, such as FR. Any other text is a remark.
    """
    doubtful = []
    for number, line in enumerate(lines[first:], first + 1):
        words = line.upper().split()
        if not words or words[0][0] in "*$" or words[0] == "ENDATA":
            continue
        if words[0] in _REFUSED:
            raise not_an_lp(number, _REFUSED[words[0]])
        is_record = len(words) in range(2, 6) and (is_number(words[-1]) or words[0] in _TYPES)
        if is_record or (words[0] in KEYWORDS and len(words) <= 2):
            doubtful.append(number)
    if doubtful:
        raise ValueError(
            f"line {doubtful[0]} comes after ENDATA, but could be part of the problem. Move it "
            "above ENDATA, or delete it"
        )


def fixed_fields(line: str) -> list[str]:
    """The fields of a record by their columns, in which a name may hold spaces."""
    edges = [0, *(edge for field in _FIXED_FIELDS for edge in field)]
    gaps = [line[a:b] for a, b in zip(edges[::2], edges[1::2], strict=False)]
    if "".join([*gaps, line[61:62]]).strip():
        return line.split()  # This record does not keep to the columns.
    return [field for a, b in _FIXED_FIELDS if (field := line[a:b].strip())]


def has_blank_name(line: str) -> bool:
    """Whether a record leaves its first name out, to continue the one above."""
    return line[: _FIXED_FIELDS[1][1]].isspace()
