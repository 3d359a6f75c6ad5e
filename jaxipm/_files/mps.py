"""Check an MPS file, and rewrite it as plain free-format MPS.

highspy skips unknown rows, reads a bad number as zero, and trips over comments and odd names.
So each record is checked here and gets a generated name. What the records mean is left to highspy.
"""

import re
import warnings
from collections.abc import Callable
from typing import NamedTuple

_SECTIONS = {
    "NAME",
    "OBJSENSE",
    "OBJSENCE",
    "OBJNAME",
    "ROWS",
    "COLUMNS",
    "RHS",
    "RANGES",
    "BOUNDS",
    "ENDATA",
}
_REFUSED = {
    **dict.fromkeys(("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX"), "quadratic terms"),
    **dict.fromkeys(("SOS", "SETS"), "SOS constraints"),
    "CSECTION": "cone constraints",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "a piecewise-linear objective",
}
_VALUED_BOUNDS, _BARE_BOUNDS = {"UP", "LO", "FX", "LI", "UI"}, {"FR", "MI", "PL", "BV"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|[+-]?inf(inity)?", re.I | re.A)
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))


class Rewritten(NamedTuple):
    """The new text, with the file's own names in the order that highspy will list them."""

    text: str
    row_names: list[str]
    column_names: list[str]


class _BadRecord(ValueError):
    """A record that may yet make sense in the other of the two layouts."""

    line = 0


def rewrite(lines: list[str]) -> Rewritten:
    """Read the records as free format, or else by fixed columns, where names may hold spaces."""
    failures = []
    for split in (str.split, _fixed_fields):
        try:
            return _Records(lines, split).rewritten()
        except _BadRecord as failure:
            failures.append(failure)
    furthest = max(failures, key=lambda failure: failure.line)
    raise ValueError(f"line {furthest.line}: {furthest}")


def _fixed_fields(line: str) -> list[str]:
    edges = [0, *(edge for field in _FIXED_FIELDS for edge in field)]
    if (
        any(line[a:b].strip() for a, b in zip(edges[::2], edges[1::2], strict=False))
        or line[61:62].strip()
    ):
        return line.split()  # This record does not keep to the columns.
    return [field for a, b in _FIXED_FIELDS if (field := line[a:b].strip())]


def _number(token: str) -> str:
    if not _NUMBER.fullmatch(token):
        raise _BadRecord(f"{token!r} is not a number")
    return repr(max(-1e300, min(1e300, float(token.lower().replace("d", "e")))))


class _Records:
    """The checked content of one file."""

    def __init__(self, lines: list[str], split: Callable[[str], list[str]]) -> None:
        self.sense, self.objective, self.in_integers = "MIN", "", False
        self.rows: dict[str, tuple[int, str]] = {}  # name -> (number, type)
        self.columns: dict[str, tuple[int, bool, dict[str, str]]] = {}  # number, integer, entries
        self.vectors: dict[str, dict[str, str]] = {"RHS": {}, "RANGES": {}}
        self.bounds: list[str] = []
        self.notes: list[str] = []
        sections = self._sections(lines)
        for section, number, line in sections:
            try:
                self._add(section, line.split() if section.startswith("OBJ") else split(line))
            except _BadRecord as failure:
                failure.line = number
                raise

    def _sections(self, lines: list[str]) -> list[tuple[str, int, str]]:
        """Each record with its section and line number."""
        records, section = [], ""
        for number, line in enumerate(lines, 1):
            words = line.split(maxsplit=2)
            if not words or line[0] in "*$" or words[0] in ("*", "$"):
                if line.upper().startswith("*SENSE:MAX"):
                    self.notes.append(
                        "a comment says to maximise, but only OBJSENSE sets the sense"
                    )
                continue
            word, flush = words[0].upper(), not line[0].isspace()
            alone = len(words) == 1 or (flush and words[1][0] in "*$")
            if word in _REFUSED and (alone or (flush and len(words) == 2)):
                raise ValueError(
                    f"line {number}: {word} holds {_REFUSED[word]}, so this is not an LP"
                )
            in_head = section in ("", "NAME", "OBJSENSE", "OBJSENCE", "OBJNAME")
            if section == "ENDATA":
                continue
            if word in _SECTIONS and (
                len(words) == 1 or in_head or (flush and (alone or len(words) == 2))
            ):
                section = word
                if word.startswith("OBJ") and not alone:
                    records.append((section, number, line.split(maxsplit=1)[1]))
            else:
                records.append((section, number, line))
        if not section:
            raise ValueError("there is no ROWS section, so this is not an MPS file")
        if section != "ENDATA":
            raise ValueError(f"the file is cut off: it ends in {section}, with no ENDATA")
        return records

    def _add(self, section: str, fields: list[str]) -> None:
        for index, field in enumerate(fields):
            if field[0] in "*$" and self._opens_comment(section, index, fields):
                fields = fields[:index]
                break
        if not fields:
            return
        if section == "COLUMNS":
            self._add_column(fields)
        elif section in self.vectors:
            self._add_entries(self.vectors[section], fields[len(fields) % 2 :], section)
            if len(fields) == 1 and fields[0] in self.rows:
                raise _BadRecord(f"row {fields[0]!r} has no value")
        elif section == "BOUNDS":
            self._add_bound(fields[0].upper(), fields[1:])
        elif section == "ROWS":
            self._add_row(fields)
        elif section == "OBJNAME":
            self.objective = " ".join(fields)
        elif section.startswith("OBJSEN") and fields[0].upper()[:3] in ("MIN", "MAX"):
            self.sense = fields[0].upper()[:3]
        else:
            raise _BadRecord(f"{' '.join(fields)[:40]!r} is neither a section nor a record of one")

    def _opens_comment(self, section: str, index: int, fields: list[str]) -> bool:
        """Whether a field that begins with * or $ opens a comment. A name may begin so too."""
        field, following = fields[index], "".join(fields[index + 1 : index + 2])
        if (section, index) == ("ROWS", 1):
            return False
        # The name of a column or of a vector is known by the name after it.
        if (section, index) in (("COLUMNS", 0), ("RHS", 0), ("RANGES", 0)):
            return field not in self.rows and following not in self.rows
        if section == "BOUNDS":
            return field not in self.columns and (index > 1 or following not in self.columns)
        return field not in self.rows and not (section == "OBJNAME" and index == 0)

    def _add_row(self, fields: list[str]) -> None:
        if len(fields) != 2 or fields[0].upper() not in ("N", "E", "L", "G"):
            raise _BadRecord("a row needs a type (N, E, L or G) and a name")
        if fields[1] in self.rows:
            raise _BadRecord(f"row {fields[1]!r} is declared twice")
        self.rows[fields[1]] = len(self.rows), fields[0].upper()

    def _add_column(self, fields: list[str]) -> None:
        if (
            len(fields) >= 2
            and fields[-2].strip("'\"").upper() == "MARKER"
            and fields[-2] not in self.rows
        ):
            marker = fields[-1].strip("'\"").upper()
            if marker not in ("INTORG", "INTEND"):
                raise ValueError(f"the marker {marker} opens SOS constraints, so this is not an LP")
            self.in_integers = marker == "INTORG"
            return
        column = self.columns.setdefault(fields[0], (len(self.columns), self.in_integers, {}))
        self._add_entries(column[2], fields[1:], f"column {fields[0]!r}")

    def _add_entries(self, entries: dict[str, str], fields: list[str], owner: str) -> None:
        if len(fields) % 2:
            raise _BadRecord(f"{owner} needs pairs of a row and a value")
        for row, value in zip(fields[::2], fields[1::2], strict=True):
            if row not in self.rows:
                raise _BadRecord(f"{owner} names the row {row!r}, which is not in ROWS")
            if row in entries:
                self.notes.append(f"{owner} has two values for row {row!r}, and the first is used")
            entries.setdefault(row, _number(value))

    def _add_bound(self, kind: str, fields: list[str]) -> None:
        if kind in ("SC", "SI"):
            raise ValueError(
                f"the bound {kind} makes a semi-continuous variable, so this is not an LP"
            )
        if kind not in _VALUED_BOUNDS | _BARE_BOUNDS:
            raise _BadRecord(f"{kind!r} is not a type of bound")
        value = ""
        if fields and (
            kind in _VALUED_BOUNDS or len(fields) == 3 or fields[-1] not in self.columns
        ):
            value = (
                _number(fields[-1])
                if kind in _VALUED_BOUNDS or _NUMBER.fullmatch(fields[-1])
                else ""
            )
            fields = fields[:-1] if value else fields
        if len(fields) not in (1, 2):
            raise _BadRecord(
                f"the bound {kind} needs a column" + " and a value" * (kind in _VALUED_BOUNDS)
            )
        if fields[-1] not in self.columns:
            raise _BadRecord(f"a bound names the column {fields[-1]!r}, which is not in COLUMNS")
        self.bounds.append(
            f" {kind} b c{self.columns[fields[-1]][0]} {value * (kind in _VALUED_BOUNDS)}"
        )

    def rewritten(self) -> Rewritten:
        """Free-format text, in which the objective is the only free row."""
        free = [name for name, (_, kind) in self.rows.items() if kind == "N"]
        if self.objective and self.objective not in free:
            raise ValueError(f"OBJNAME names {self.objective!r}, which is not a row of type N")
        objective = self.objective or next(iter(free), None)
        kept = {name: f"r{number}" for name, (number, kind) in self.rows.items() if kind != "N"}
        labels = kept | ({objective: "cost"} if objective is not None else {})
        out = ["NAME", "OBJSENSE", f" {self.sense}", "ROWS", " N cost"]
        out += [f" {self.rows[name][1]} {label}" for name, label in kept.items()]
        out.append("COLUMNS")
        for number, integer, entries in self.columns.values():
            records = [
                f" c{number} {labels[row]} {v}" for row, v in entries.items() if row in labels
            ]
            records = records or [f" c{number} cost 0"]
            out += (
                [" m 'MARKER' 'INTORG'", *records, " m 'MARKER' 'INTEND'"] if integer else records
            )
        for section, known in (("RHS", labels), ("RANGES", kept)):
            out += [
                section,
                *(
                    f" v {known[row]} {v}"
                    for row, v in self.vectors[section].items()
                    if row in known
                ),
            ]
        for note in self.notes[:3]:
            warnings.warn(f"In the MPS file, {note}.", stacklevel=5)
        return Rewritten(
            "\n".join([*out, "BOUNDS", *self.bounds, "ENDATA", ""]), list(kept), list(self.columns)
        )
