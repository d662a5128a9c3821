"""The ways in which the monitored policies are split: by period, risk class and factor."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparkrate.errors import InputError
from sparkrate.monitoring.names import UNSEEN
from sparkrate.portfolio.encoder import MOST_LEVELS
from sparkrate.portfolio.levels import (
    MISSING,
    Factor,
    band_labels,
    bands_of,
    level_key,
    spell,
    tidy,
)
from sparkrate.portfolio.rows import Rows
from sparkrate.sources.source import SourceColumn
from sparkrate.stats.block import Floats, Integers
from sparkrate.tariff.coding import CodedRows

NUMERIC_BANDS = 10


class Levels(NamedTuple):
    """Some rows' levels, and into how many groups the policies of each level are dealt."""

    names: Sequence[str]
    codes: Integers
    groups: int


@dataclass(frozen=True)
class FactorSplit:
    """By a factor of the tariff. A numeric one goes by bands of about equal fitted exposure."""

    factor: Factor
    fitted: Sequence[float] | None  # the exposure of each of its codes

    @cached_property
    def _bands(self) -> tuple[list[str], Integers]:
        """The names, and the place among them of each of the factor's codes."""
        factor = self.factor
        if factor.values is None or not factor.cuts:
            return list(factor.levels), np.arange(len(factor))
        count = len(factor.cuts) + 1
        starts = np.arange(1, count)
        if count > NUMERIC_BANDS:
            below = np.cumsum(self.fitted[:count] if self.fitted else np.ones(count))
            shares = below[-1] * np.arange(1, NUMERIC_BANDS) / NUMERIC_BANDS
            starts = np.unique(np.minimum(np.searchsorted(below, shares) + 1, count - 1))
        names = band_labels([factor.cuts[start - 1] for start in starts])
        places = np.searchsorted(starts, np.arange(count), "right")
        if len(factor) > count:
            return [*names, MISSING], np.append(places, len(names))
        return names, places

    @cached_property
    def names(self) -> tuple[str, ...]:
        unseen = UNSEEN
        while unseen in self._bands[0]:
            unseen = f"({unseen})"
        return (*self._bands[0], unseen)

    def by_name(self, by_code: Sequence[float]) -> dict[str, float]:
        """Adds up a figure that is given for each of the factor's codes."""
        totals = np.bincount(self._bands[1], by_code, len(self.names))
        return dict(zip(self.names, totals.tolist(), strict=True))

    def levels(self, coded: CodedRows) -> Levels:
        name, count = self.factor.name, len(self.names)
        codes = coded.block.codes[name]
        if self.factor.values is not None:
            codes = self._bands[1].take(codes)
        if name in coded.unseen:
            codes = np.where(coded.unseen[name], count - 1, codes.astype(np.intp))
        # Fewer groups keep the sums small where there are thousands of levels.
        return Levels(self.names, codes, 256 if count <= 64 else 64 if count <= 1024 else 16)


@dataclass(frozen=True)
class ColumnSplit:
    """By a column that the tariff does not rate by, whose levels are found along the way."""

    column: SourceColumn
    groups: int
    missing: Sequence[str] = ()
    cuts: Sequence[float] | None = None
    members: Mapping[str, Sequence[str]] | None = None  # by the name of their group
    others: str | None = None  # the group of all other values

    def levels(self, rows: Rows) -> Levels:
        if self.cuts:
            return Levels(*bands_of(rows.numbers(self.column), self.cuts), self.groups)
        if (found := rows.parser.levels(rows.stored(self.column), MOST_LEVELS)) is None:
            raise InputError(
                f'Column "{self.column.name}" has more than {MOST_LEVELS:,} values, too many to '
                "monitor by. Give it bands, or group its values under policies.columns."
            )
        known: dict[str, int] = {}
        shown = (self._homes.get(level_key(text), self.others or tidy(text)) for text in found[0])
        table = np.array([known.setdefault(name, len(known)) for name in shown] or [0])
        return Levels(list(known), table.take(found[1]), self.groups)

    @cached_property
    def _homes(self) -> dict[str, str]:
        groups = {MISSING: self.missing, **(self.members or {})}
        return {level_key(text): name for name, own in groups.items() for text in own}


def levels_of_years(years: Floats, groups: int) -> Levels:
    is_known = np.abs(years) <= 10_000  # a later year is no year
    whole = np.floor(years[is_known]).astype(np.intp)
    first = int(whole.min(initial=10_000))
    is_found = np.bincount(whole - first) > 0
    names = [spell(first + int(later)) for later in np.flatnonzero(is_found)]
    codes = np.full(len(years), len(names))
    codes[is_known] = (np.cumsum(is_found) - 1).take(whole - first)
    return Levels([*names, MISSING], codes, groups)
