"""The keys that say where the data is, how to read it and what to reject."""

from __future__ import annotations

from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    model_validator,
)

from sparkrate.spec.section import Names, Section, short_for


class Location(Section):
    path: str | None = None
    table: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._one_of("path", "table")
        return self


class Input(Section):
    """Where a table is, and how to read its text. What is left out is detected."""

    source: Annotated[Location | None, short_for("path")] = None
    format: Literal["csv", "parquet", "delta"] | None = None
    delimiter: str | None = Field(None, min_length=1, max_length=1)
    encoding: Literal["utf-8", "utf-16", "windows-1252"] | None = None
    multiline: bool | None = None
    decimal: Literal[".", ","] | None = None
    dates: Literal["day_first", "month_first"] | None = None
    missing: Names = []


class Period(Section):
    start: str
    end: str


class Exposure(Section):
    column: str | None = None
    start: str | None = None
    end: str | None = None
    end_included: bool = True
    days_per_year: float = Field(365.25, ge=360, le=366)

    @model_validator(mode="after")
    def _check(self) -> Self:
        dates = [self.start, self.end]
        if any(dates) if self.column else not all(dates):
            raise ValueError("give a column, or both dates as in {start: Begin, end: End}.")
        return self


class Policies(Input):
    id: Names = []
    exposure: Annotated[Exposure | None, short_for("column")] = None
    period: Period | None = None
    claim_count: str | None = None
    claim_amount: str | None = None

    @property
    def cover(self) -> Period | None:
        """The dates that decide which row a claim belongs to."""
        if self.period is None and self.exposure and self.exposure.start and self.exposure.end:
            return Period(start=self.exposure.start, end=self.exposure.end)
        return self.period


class Claims(Input):
    policy: Names = []
    amount: str | None = None
    date: str | None = None
    type: str | None = None


class Rejects(Section):
    max_share: float = Field(0.05, ge=0, le=1)
    nil_claims: Literal["keep", "reject"] = "keep"
    negative_claims: Literal["keep", "reject"] = "keep"
