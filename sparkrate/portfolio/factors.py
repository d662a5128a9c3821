"""Settles each factor's levels, their order and its base, from the census."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from unicodedata import normalize

import numpy as np

from sparkrate.errors import InputError, listed, suggest
from sparkrate.portfolio.census import Tally
from sparkrate.portfolio.levels import (
    MISSING,
    NUMBER,
    Factor,
    band_of,
    in_natural_order,
    level_key,
    tidy,
)
from sparkrate.stats.block import Floats


@dataclass(frozen=True)
class Levels:
    labels: tuple[str, ...]
    codes: dict[str, int]  # for each spelling in the input
    merged: list[list[str]]  # spellings that differ in case, and became one level

    @staticmethod
    def of(tally: Tally, missing: Collection[str], cuts: Sequence[float] | None = None) -> Levels:
        """A level is shown in its commonest spelling."""
        missing = {tidy(text) for text in missing}
        rows = tally.rows()
        shown = {value: MISSING if tidy(value) in missing else tidy(value) for value in rows}
        by_key: dict[str, Counter[str]] = defaultdict(Counter)
        for value, text in shown.items():
            by_key[text.lower()][text] += int(rows[value])
        label = {key: max(sorted(counts), key=counts.__getitem__) for key, counts in by_key.items()}
        labels = tuple(in_natural_order(list(label.values()), cuts))
        code = {text.lower(): position for position, text in enumerate(labels)}
        merged = [sorted(counts) for counts in by_key.values() if len(counts) > 1]
        return Levels(labels, {value: code[text.lower()] for value, text in shown.items()}, merged)

    def remarks(self, factor: str) -> Iterator[str]:
        if self.merged:
            example = listed(min(self.merged))
            yield f"{factor}: values that differ only in case are one level, such as {example}."
        by_look = defaultdict(list)
        for label in self.labels:
            by_look[normalize("NFKC", label).lower().rstrip(".,;")].append(label)
        if alike := [labels for labels in by_look.values() if len(labels) > 1]:
            yield (
                f"{factor}: some levels look alike but are typed differently, such as "
                f"{listed(alike[0])}. They are rated apart; if they are one, correct the data."
            )


def settle_factor(
    name: str,
    column: str,
    cuts: Sequence[float] | None,
    base: str | None,
    levels: Levels,
    exposure: Floats,
) -> Factor:
    if base is None:
        code = largest(exposure)
    else:
        is_number = re.match(NUMBER, base.strip())
        wanted = band_of(float(base), cuts) if cuts and is_number else base
        keys = [label.lower() for label in levels.labels]
        if level_key(wanted) not in keys:
            raise InputError(
                f'factors.{name}.base: column "{column}" has no level "{wanted}". '
                + suggest(wanted, levels.labels)
            )
        code = keys.index(level_key(wanted))
    return Factor(name, column, levels.labels, code, tuple(cuts) if cuts else None)


def largest(exposure: Floats) -> int:
    """The first among equals, so that the order of summing cannot decide."""
    return int(np.argmax(exposure >= exposure.max() * (1 - 1e-9)))
