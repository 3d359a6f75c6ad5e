"""Checks on an LP-format file that highspy does not make, or makes without naming the cause."""

import re

_REFUSED = {
    r"(?<![\w\]])\[.*?(\^|\*)": "quadratic terms",
    r"^\s*sos[12]?\s*$|\bs[12]\s*::": "SOS constraints",
    r"->": "indicator constraints",
}


def is_lp_format(lines: list[str]) -> bool:
    """Whether the text begins as an LP-format file does, and not as an MPS file."""
    first = next((line.strip() for line in lines if line.strip()), "")
    return bool(re.match(r"\\|/\*|(min|max)(imi[sz]e|imum)?\b", first, re.I))


def check(lines: list[str]) -> str:
    """The text, if it is a whole linear program. Raises `ValueError` with the cause otherwise."""
    text = "\n".join(lines) + "\n"
    content = re.sub(r"\\.*|(?s:/\*.*?\*/)", lambda comment: "\n" * comment[0].count("\n"), text)
    for pattern, what in _REFUSED.items():
        if found := re.search(pattern, content, re.I | re.M):
            line = content.count("\n", 0, found.end()) + 1
            raise ValueError(f"line {line} holds {what}, so this is not an LP")
    if not re.search(r"(^|\s)end(\s|$)", content, re.I):
        raise ValueError("the file is cut off, or is not in CPLEX's LP format: it has no End")
    return text
