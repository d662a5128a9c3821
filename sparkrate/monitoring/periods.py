"""Each monitored row's year, by the same rules as in a fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparkrate.monitoring.expected import Pieces
from sparkrate.portfolio.checks import CheckedRows
from sparkrate.portfolio.cohorts import by_accident_year
from sparkrate.portfolio.inputs import Inputs
from sparkrate.portfolio.policies import LONGEST_PERIOD, Year
from sparkrate.portfolio.rows import Rows
from sparkrate.sources.arrays import Flags
from sparkrate.sources.batch import Wanted
from sparkrate.spec.premium import COHORT
from sparkrate.stats.block import Block, Floats, number_key

_ROW, _YEAR = "row", number_key(COHORT)


@dataclass(frozen=True)
class Years:
    """Where the rows have their years, if they have any."""

    year: Year | None
    by_accident: bool

    @staticmethod
    def of(inputs: Inputs, column: str | None) -> Years:
        """`column` is the one that the spec names as the year."""
        cohort = inputs.spec.premium.cohort
        year = Year.of(inputs.reader, inputs.spec.policies, None if cohort else column)
        return Years(None if year is None or year.only_sorts else year, cohort == "accident")

    @property
    def wanted(self) -> Wanted:
        return self.year.wanted if self.year else Wanted(())

    def are_missing(self, rows: Rows) -> Flags:
        assert self.year is not None
        if self.by_accident and self.year.period is not None:
            start, end = self.year.period.days(rows)
            return ~(end - start <= LONGEST_PERIOD * 366)
        return ~np.isfinite(self.year.numbers(rows))

    def pieces(self, checked: CheckedRows, values: dict[str, Floats]) -> tuple[Block, Pieces]:
        """The used rows with their claims and these `values`, each within one year."""
        rows = checked.rows
        if not (self.by_accident and self.year and self.year.period):
            block = checked.block(
                {}, values | ({_YEAR: self.year.numbers(rows)} if self.year else {})
            )
            return block, Pieces(checked.used, block.values["exposure"], block.values.get(_YEAR))
        start, end = self.year.period.days(rows)
        block = by_accident_year(
            checked.block({_ROW: np.arange(len(rows))}, values | {"start": start, "end": end})
        )
        return block, Pieces(block.codes[_ROW], block.values["exposure"], block.values[_YEAR])
