"""How each database writes text, names and numbers, so that users' text stays text."""

from __future__ import annotations

import re
from itertools import groupby
from math import isfinite
from typing import Any, Literal, get_args

Dialect = Literal["duckdb", "postgres", "spark"]
DIALECTS: tuple[Dialect, ...] = get_args(Dialect)
TITLES = {"duckdb": "DuckDB", "postgres": "PostgreSQL", "spark": "Spark SQL"}
# Templates write TEXT and DOUBLE.
TYPE_NAMES = {
    "duckdb": {},
    "postgres": {" AS DOUBLE)": " AS DOUBLE PRECISION)"},
    "spark": {" AS TEXT)": " AS STRING)"},
}


def constant(value: Any, dialect: Dialect) -> str:
    """A float is one in the database too. A number that is not finite is null."""
    if isinstance(value, str):
        return _text(value, dialect)
    if isinstance(value, bool):
        return str(value).upper()
    if value is None or not isfinite(value):
        return "NULL"
    if isinstance(value, int):
        return str(value)
    digits = repr(float(value))
    # Without an exponent, DuckDB and Spark would work in decimals.
    return digits if dialect == "postgres" or "e" in digits else f"{digits.removesuffix('.0')}e0"


def identifier(name: str, dialect: Dialect) -> str:
    if dialect != "spark":
        return '"' + name.replace('"', '""') + '"'
    quoted = "`" + name.replace("`", "``") + "`"
    return f"IDENTIFIER({_text(quoted, dialect)})" if "${" in name else quoted


def comment(text: str) -> str:
    """One line. Spark would fill in ${...}, and go on to the next line after a backslash."""
    shown = " ".join("".join(x if x.isprintable() else " " for x in text).split())
    return f"-- {shown.replace('${', '$ {')}".rstrip("\\ ")


def _text(text: str, dialect: Dialect) -> str:
    """Always on one line, with escapes for what cannot be seen."""
    if dialect == "duckdb":
        pieces = [
            "'" + "".join(run).replace("'", "''") + "'"
            if is_seen
            else " || ".join(f"chr({ord(character)})" for character in run)
            for is_seen, run in groupby(text, str.isprintable)
        ]
        return f"({' || '.join(pieces)})" if not text.isprintable() else "".join(pieces) or "''"
    if dialect == "postgres":
        text = text.replace("\0", "\ufffd")  # which its text cannot hold
    escaped = "".join(map(_escaped, text))
    if dialect == "spark":
        return "'" + re.sub(r"\$(?=\{)", r"\\u0024", escaped.replace("'", "\\'")) + "'"
    return ("'" if escaped == text else "E'") + escaped.replace("'", "''") + "'"


def _escaped(character: str) -> str:
    if character.isprintable():
        return "\\\\" if character == "\\" else character
    code = ord(character)
    return f"\\u{code:04x}" if code < 0x10000 else f"\\U{code:08x}"
