"""Each row's year, for the diagnostics that compare years. No price depends on it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkrate.errors import InputError
from sparkrate.portfolio.cohorts import years_of_rows
from sparkrate.portfolio.date_text import years_of
from sparkrate.portfolio.inputs import Inputs
from sparkrate.portfolio.policies import Year
from sparkrate.portfolio.rows import Rows
from sparkrate.sources.batch import Wanted
from sparkrate.sources.source import SourceColumn, wanted_of
from sparkrate.spec.premium import COHORT
from sparkrate.stats.block import Block, Floats, Integers

YEAR = "year of the row"  # among a block's values, where it has no COHORT
UNKNOWN = -1
_LAST_YEAR = 9999


@dataclass(frozen=True)
class YearColumn:
    """A column of years, or of the dates on which covers start."""

    column: SourceColumn
    is_start: bool

    @staticmethod
    def of(inputs: Inputs) -> YearColumn | None:
        """None where the data has no year, or where the premium goes by one, which serves."""
        spec, period = inputs.spec, inputs.spec.policies.row_period
        if spec.premium.year or spec.premium.cohort:
            return None
        # Only a score needs a scale's year, so a fit's source may lack it.
        named = spec.year_column if inputs.reader.scope.has(spec.year_column or "") else None
        try:
            year = Year.of(inputs.reader, spec.policies, named)
        except InputError:  # such as two columns named year, which the spec need not settle
            return None
        if year is None:
            return None
        if year.period is not None:
            return YearColumn(year.period.start, not (period and period.year))
        assert year.column is not None
        return YearColumn(year.column, is_start=False)

    @property
    def wanted(self) -> Wanted:
        return wanted_of(coded=[self.column])

    def years(self, rows: Rows) -> Integers:
        """A value that is no year is UNKNOWN, and is no reason to stop a fit."""
        values = rows.stored(self.column)
        if not self.is_start:
            return _whole(rows.parser.years(values).values)
        days = rows.parser.days(values).values
        first, last = np.fmin.reduce(days, initial=np.inf), np.fmax.reduce(days, initial=-np.inf)
        if not 0 <= last - first < len(days):
            return _whole(years_of(days))
        by_day = np.append(_whole(years_of(np.arange(first, last + 1))), UNKNOWN).astype(np.int16)
        return by_day.take(np.fmin(days - first, len(by_day) - 1).astype(np.intp))


def whole_years(block: Block, cohorts: Sequence[float | None] | None) -> Integers | None:
    """`cohorts` are the values of the factor COHORT, if there is one. None without any year."""
    if COHORT in block.codes:
        return _whole(years_of_rows(block, cohorts))
    return block.values.get(YEAR)


def _whole(years: Floats) -> Integers:
    return np.where((years >= 0) & (years < _LAST_YEAR + 1), years, UNKNOWN).astype(np.int16)
