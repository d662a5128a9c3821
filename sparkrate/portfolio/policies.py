"""The policy rows: their identifiers and exposure, as fitting and scoring both read them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from sparkrate.portfolio.opening import open_source
from sparkrate.portfolio.parsing import Parser
from sparkrate.portfolio.source import SourceColumn
from sparkrate.spec.sources import Policies

if TYPE_CHECKING:
    from pyspark.sql import Column

# In years. A longer one ends on a date such as 9999-12-31, which only says that it is open.
LONGEST_PERIOD = 50


class PolicyRows:
    def __init__(self, options: Policies, given: Any = None) -> None:
        self.options = options
        self.source = open_source(options, "policies", given)
        self.parser = Parser(self.source, options, "policies")

    def id_columns(self) -> list[SourceColumn]:
        return [self.source.column(name, "policies.id") for name in self.options.id]

    def exposure_names(self) -> list[str]:
        exposure = self.options.exposure
        names = [exposure.column, exposure.start, exposure.end] if exposure else []
        return [name for name in names if name is not None]

    def exposure(self) -> Column:
        """In years."""
        from pyspark.sql import functions as F

        options = self.options.exposure
        if options is None:
            return F.lit(1.0)
        columns = [self.source.column(name, "policies.exposure") for name in self.exposure_names()]
        if options.column is not None:
            return self.parser.number(columns[0])
        start, end = map(self.parser.date, columns)
        years = (F.datediff(end, start) + int(options.end_included)) / options.days_per_year
        return F.when(years <= LONGEST_PERIOD, years)
