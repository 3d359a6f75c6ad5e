"""The quadratic terms of an objective in LP format, such as `[ 2 x ^ 2 - x * y ] / 2`."""

import math
import re

from jaxipm._files.content import Content, LineError
from jaxipm._files.lp_tokens import NUMBER, Token

# A name may hold pairs of brackets. Where operators are set off by spaces, it may hold signs too.
_PAIRS = r"\([^\s()]{0,255}+\)|\[[^\s\]]{0,255}+\]"
_NAMES = rf"(?![\d.])(?:{_PAIRS}|[^\s+\-<>=:*^\[\]])++", rf"(?:{_PAIRS}|[^\s*^\]])++"
_TERMS = [
    re.compile(
        rf"(?P<signs>[\s+-]*+)(?:(?P<number>{NUMBER}){after_number})?+(?P<first>{name})\s*+"
        rf"(?:\^\s*+2(?:\.0*+)?+(?![\w.])|\*\s*+(?P<second>{name}))"
    )
    for name, after_number in zip(_NAMES, (r"\s*+\*?+\s*+", r"\s++"), strict=True)
]
_CLOSE = re.compile(r"\s*+\](?P<halved>\s*+/\s*+2(?:\.0*+)?+(?![\w.]))?+(?!\s*+/)")
_SPACE = re.compile(r"\s*+")


def read_brackets(text: str, opening: Token, sign: float, spaced: bool, content: Content) -> int:
    """Add the terms after the `opening` bracket, times `sign`, and return where they end."""
    held, columns, position = content.quadratic, content.columns, opening.start + 1

    def error(cause: str) -> LineError:
        place = _SPACE.match(text, position).end()  # type: ignore[union-attr]
        return LineError(opening.line + text.count("\n", opening.start, place), cause)

    count = len(held.values)
    while term := _TERMS[spaced].match(text, position):
        if len(held.values) > count and not term["signs"].strip():
            break
        value = (-1) ** term["signs"].count("-") * sign * float(term["number"] or 1)
        if math.isinf(value):
            raise error(f"the coefficient of {term['first']!r} is infinite")
        first = columns.setdefault(term["first"], len(columns))
        held.add(first, columns.setdefault(term["second"] or term["first"], len(columns)), value)
        content.require_room(0)
        position = term.end()
    if not (closing := _CLOSE.match(text, position)):
        raise error("expected a quadratic term such as + 3 x ^ 2 or - x * y, or else ] / 2")
    if not closing["halved"]:
        raise error(
            "quadratic terms must end in ] / 2, or solvers disagree on them by a factor of 2. If "
            "they are meant as written, double their coefficients and add / 2"
        )
    return closing.end()
