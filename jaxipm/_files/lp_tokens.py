"""From the text of an LP-format file to its tokens.

People write `x+2y<=3`, while some programs write names such as `a-b` or `k==1` and put spaces
around every operator. So there are two ways to cut a line: `TIGHT` and `SPACED`.
"""

import re
from typing import NamedTuple

_NUMBER = r"(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?"
_RELATION = r"<=|>=|=<|=>|==|[<>=]"
# Inside brackets anything goes. An arrow belongs to a name if it has no space around it.
_PIECE = r"(?:\([^\s()]{0,255}\)|\[[^\s\]]{0,255}\]|<?->(?=[^\s=])|[^\s+\-<>=:*^\[])"
_LABEL = r"^\s*+(?P<label>\S+):(?!\S)"

TIGHT = re.compile(
    rf"{_LABEL}|(?P<comment>;.*)|(?P<arrow>->)|(?P<sign>[+-])|(?P<relation>{_RELATION})"
    rf"|(?P<number>{_NUMBER})|(?P<colon>:)|(?P<name>(?![\[\]]){_PIECE}+)|(?P<other>\S)"
)
SPACED = re.compile(
    rf"{_LABEL}|(?P<arrow>->(?!\S))|(?P<sign>[+-])|(?P<relation>(?:{_RELATION})(?!\S))"
    rf"|(?P<number>{_NUMBER}(?!\S))|(?P<colon>:(?!\S))|(?P<other>[\[\]*^])|(?P<name>\S+)"
)
_COMMENT = re.compile(r"\\.*|(?<!\S)/\*(?s:.*?)(?:\*/|\Z)")


class Token(NamedTuple):
    """`kind` is the name of a group in the patterns, or "end" after the last token."""

    kind: str
    text: str
    line: int
    opens_line: bool
    indented: bool


def comments(text: str) -> list[tuple[int, str]]:
    """Each comment with its line."""
    found, line, seen = [], 1, 0
    for comment in _COMMENT.finditer(text):
        line, seen = line + text.count("\n", seen, comment.start()), comment.start()
        found.append((line, comment[0]))
    return found


def tokens(text: str, pattern: re.Pattern) -> list[Token]:
    """All tokens, with a name and its colon joined into a label, and then some of kind "end"."""
    found: list[Token] = []
    lines = _COMMENT.sub(lambda comment: " " + "\n" * comment[0].count("\n"), text).split("\n")
    for number, line in enumerate(lines, 1):
        opens, indented = True, line[:1].isspace()
        for match in pattern.finditer(line):
            kind = str(match.lastgroup)
            if kind == "colon" and not opens and found[-1].kind in ("name", "number"):
                found[-1] = found[-1]._replace(kind="label")
            elif kind != "comment":
                found.append(Token(kind, match[kind], number, opens, indented))
            opens = False
    return found + [Token("end", "the end of the file", len(lines), True, False)] * 5
