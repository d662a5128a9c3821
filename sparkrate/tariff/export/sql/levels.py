"""Finds each row's level in SQL. `LevelIndex` says which level each spelling is."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any
from unicodedata import normalize

from sparkrate.portfolio.levels import BLANK_RUN, MISSING, NUMBER, Factor, tidy
from sparkrate.sql.expressions import call, case, is_in, is_there, sql
from sparkrate.sql.look_ups import looked_up
from sparkrate.sql.statement import plain_name
from sparkrate.sql.translation import as_text, matches, replaced
from sparkrate.tariff.coding import LevelIndex
from sparkrate.tariff.export.sql.reading import Column

LEVELS = "levels"


def band_of(index: LevelIndex, number: Any) -> Any:
    """The band's label, or null for one that the fit did not see."""
    factor = index.factor
    *labels, missing = (_label(factor, code) for code in index.band_codes)
    below = [(number < cut, label) for cut, label in zip(factor.cuts or (), labels, strict=False)]
    return as_text(case(*below, (is_there(number), labels[-1]), otherwise=missing))


def level_of(index: LevelIndex, column: Column) -> Any:
    """The level's label, or null for an unseen one."""
    factor, stem = index.factor, plain_name(index.factor.name)
    spellings = index.spellings()
    text = call("COALESCE", replaced(column.spelled, BLANK_RUN, " "), MISSING)
    entries = {_folded(key): factor.levels[code] for key, code in spellings.items()}
    # Spark cannot compose accents, so the decomposed spellings are listed too.
    entries |= {normalize("NFD", key): level for key, level in entries.items()}
    key = _folding(text, spellings).named(f"{stem}_spelling", LEVELS)
    level = looked_up(key, entries, f"{stem}_spellings", ("spelling", "level_name"))

    numbers = index.by_number
    if any(re.match(NUMBER, own) and not re.fullmatch("0|-?[1-9][0-9]*", own) for own in spellings):
        is_number = matches(text, NUMBER) & (matches(text, r"\.") | ~sql("{0}", column.is_text))
        number = column.as_number(case((is_number, text)))
        by_number = {value: factor.levels[code] for value, code in numbers.items()}
        found = looked_up(number, by_number, f"{stem}_numbers", ("level_number", "level_name"))
        level = call("COALESCE", level, found)
    # A marker is missing as it is written, even where a level differs from it only in case.
    markers = [tidy(own) for own in index.missing]
    markers = [own for own in markers if index.code_of(own) != index.code_of(own.lower())]
    if markers:
        label = _label(factor, index.code_of(markers[0]))
        level = case((is_in(text, markers), label), otherwise=level)
    return level


def _label(factor: Factor, code: int) -> str | None:
    return factor.levels[code] if code < len(factor) else None


def _folded(key: str) -> str:
    """Databases differ on a Greek word's last sigma, and on the dot of a Turkish capital I."""
    return key.replace("\u03c2", "\u03c3").replace("i\u0307", "i")


def _folding(text: Any, spellings: Iterable[str]) -> Any:
    """In lower case. PostgreSQL's `lower` may know only ASCII, so other letters are listed."""
    letters = sorted({letter for key in spellings for letter in key if not letter.isascii()})
    if not letters:
        return call("lower", text)
    pairs = {own.upper(): _folded(own) for own in letters if own.upper().lower() == _folded(own)}
    pairs |= {"\u03c2": "\u03c3"} if {"\u03c2", "\u03c3"} & set(letters) else {}
    pairs |= {"\u0130": "i"} if "\u0307" in letters else {}
    pairs = {upper: lower for upper, lower in pairs.items() if upper != lower and len(upper) == 1}
    text = sql("nfc_normalize({0})", text, postgres="normalize({0}, NFC)", spark="{0}")
    text = call("translate", text, "".join(pairs), "".join(pairs.values())) if pairs else text
    text = call("lower", text)
    return call("replace", text, "i\u0307", "i") if "\u0307" in letters else text
