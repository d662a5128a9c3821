"""Factors and their levels: which values are one level, and what it is called."""

from __future__ import annotations

import re
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise
from typing import Any
from unicodedata import normalize

import numpy as np

from sparkrate.sources.arrays import BLANKS
from sparkrate.stats.block import Floats, Integers, code_type

MISSING = "(missing)"
BLANK_RUN = f"[{BLANKS}]+"
WHOLE_NUMBER = r"^(-?[0-9]+)\.0+$"
NUMBER = r"^-?[0-9]+(\.[0-9]+)?$"
# As R writes 100000. A code such as 1E5 or 12e34 has another form.
R_NUMBER = r"-?[1-9](?:\.[0-9]*[1-9])?e[+-][0-9]{2}"


@dataclass(frozen=True)
class Factor:
    """A rating factor as the portfolio has it. A level's code is its place in `levels`."""

    name: str
    column: str
    levels: tuple[str, ...]
    base: int
    cuts: tuple[float, ...] | None = None
    members: dict[str, int] | None = None  # the code of each value that was put in a group
    # A numeric factor is rated by its exact value. Its levels only serve tables: each is one
    # value or, where there are many, a band. This is their mean value.
    values: tuple[float | None, ...] | None = None
    span: tuple[float, float] | None = None
    log: bool = False
    splines: int = 0
    ordered: bool = False  # a model takes its levels in their order, as it would bands
    others: int | None = None  # the code that rates a value which the fit did not see, if one does
    # The spec's factor, if a search has made this one beside it, such as for an interaction.
    made_of: str | None = None

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def code_of_unseen(self) -> int:
        """The level as which a value is rated that the fit did not see, if it is rated at all."""
        return self.base if self.others is None else self.others


def tidy(text: str) -> str:
    """A value as its level is shown: spacing evened out, 1.0 as 1, and 1e+05 as 100000."""
    return written_out(evened(text))


def evened(text: str) -> str:
    text = re.sub(BLANK_RUN, " ", normalize("NFC", text)).strip(" ")
    return re.sub(WHOLE_NUMBER, r"\1", text) or MISSING


def written_out(text: str) -> str:
    """A number that R wrote with an exponent, in full. Any other text as it is."""
    return format(Decimal(text), "f") if "e" in text and re.fullmatch(R_NUMBER, text) else text


def level_key(text: str) -> str:
    """Equal for values that differ only in case or spacing."""
    return tidy(text).lower()


def with_decimal_point(text: str) -> str:
    return re.sub(r"^(-?[0-9]+),([0-9]+(?:e[+-][0-9]{2})?)$", r"\1.\2", text.strip(BLANKS))


def spell(value: Any) -> str:
    """A typed value as text."""
    if value is None or value != value:
        return MISSING
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float | np.floating):
        return np.format_float_positional(value or 0.0, trim="-")  # and never -0
    if isinstance(value, Decimal):
        return format(value.normalize(), "f")
    return str(value)


def band_labels(cuts: Sequence[float]) -> list[str]:
    edges = [spell(float(cut)) for cut in cuts]
    inner = [f"[{low}, {high})" for low, high in pairwise(edges)]
    return [f"< {edges[0]}", *inner, f">= {edges[-1]}"]


def bands_of(numbers: Floats, cuts: Sequence[float]) -> tuple[list[str], Integers]:
    """The labels, and each number's place among them."""
    labels = band_labels(cuts)
    band = np.zeros(len(numbers), code_type(len(labels) + 1))
    for cut in cuts:
        band += numbers >= cut
    if (missing := np.isnan(numbers)).any():
        band[missing] = len(labels)
        labels.append(MISSING)
    return labels, band


def band_of(value: float, cuts: Sequence[float]) -> str:
    return band_labels(cuts)[bisect_right(cuts, value)]


def in_natural_order(levels: Sequence[str], cuts: Sequence[float] | None) -> list[str]:
    """Bands and numbers by size, "zone 2" before "zone 10", and the missing level last."""
    if cuts is not None:
        return [label for label in (*band_labels(cuts), MISSING) if label in levels]

    def rank(level: str) -> tuple[Any, ...]:
        if re.match(NUMBER, level):
            return 0, float(level), level
        parts = re.split(r"([0-9]{1,18})", level.lower())
        return 1 + (level == MISSING), [int(p) if i % 2 else p for i, p in enumerate(parts)], level

    return sorted(levels, key=rank)
