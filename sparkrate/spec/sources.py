"""The keys that say where the data is, how to read it and what to reject."""

from __future__ import annotations

from typing import Annotated, Literal, Self
from zoneinfo import available_timezones

from pydantic import (
    Field,
    field_validator,
    model_validator,
)

from sparkrate.errors import suggest
from sparkrate.spec.section import Names, OrPercent, Section, Share, short_for
from sparkrate.spec.sql import Sql

Reading = Literal["text", "number", "date", "year"]

MOST_DERIVED_COLUMNS = 200


class Location(Section):
    """Where a table is: at a path, or under a name in a catalog."""

    path: str | None = None
    """A file, a folder, a glob or a URI."""
    table: str | None = None
    """A table in Spark's catalog, such as `pricing.motor.policies`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._one_of("path", "table")
        return self


class Input(Section):
    """Where a table is, and how to read its text. What is left out is detected."""

    source: Annotated[Location | None, short_for("path")] = None
    """Where the rows are. Give a path, as in `source: policies.csv`, or `{table: a.b.c}`. It may be
    left out if a DataFrame or a path is given in Python."""
    format: Literal["csv", "parquet", "delta", "xlsx", "jsonl"] | None = None
    """The format of the files, if their names and first bytes do not show it."""
    sheet: str | None = None
    """The sheet of a workbook. It is needed only if several visible sheets have a column that the
    spec names."""
    delimiter: str | None = Field(None, min_length=1, max_length=1)
    """The character between the fields of a CSV file. A comma, semicolon, tab or pipe is
    detected."""
    encoding: Literal["utf-8", "utf-16", "windows-1252"] | None = None
    """The encoding of a text file, if its first 16 MB do not show it. Text that is not Unicode is
    taken for Windows-1252."""
    multiline: bool | None = None
    """Set it to `true` if quoted text holds what looks like whole rows, or if a large file that
    only Spark can reach has its first quoted line break far from the start. One task then reads the
    whole file."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. It is needed only if no value in the first 2,000 rows settles what a number
    such as `1,234` means."""
    dates: Literal["day_first", "month_first", "excel", "excel_1904"] | None = None
    """How to read dates that the data does not settle. `day_first` and `month_first` are for dates
    such as 03/04/2024. `excel` is for Excel's day numbers before 1982, and `excel_1904` for those
    counted from 1904."""
    missing: Names = []
    """Further values that mean a missing value, in any column, such as `n/a`."""
    percent: Names = []
    """The columns in which 40 stands for 40%. A value that is written as `40%` needs no key."""
    derived: dict[str, Sql] = Field({}, alias="columns", max_length=MOST_DERIVED_COLUMNS)
    """Further columns, each worked out from the row in SQL, as in `{district: "left(postcode,
    2)"}`."""
    where: Sql | None = None
    """SQL that chooses the rows to use, such as `year >= 2019`. The other rows are counted as
    excluded."""

    @field_validator("derived")
    @classmethod
    def _distinct(cls, derived: dict[str, str]) -> dict[str, str]:
        names: dict[str, str] = {}
        for name in derived:
            if (first := names.setdefault(" ".join(name.lower().split()), name)) != name:
                raise ValueError(f'"{first}" and "{name}" are one name. Rename one.')
        return derived

    time_zone: str | None = None
    """The time zone, such as `Europe/London`, in which a timestamp without a zone of its own
    becomes a date. By default it is UTC or, for a table or a DataFrame, the zone of Spark's
    session."""

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, zone: str | None) -> str | None:
        if zone is not None and zone != "UTC" and zone not in (known := available_timezones()):
            raise ValueError(f'"{zone}" is no time zone. {suggest(zone, sorted(known))}')
        return zone

    @property
    def columns(self) -> list[tuple[str, str, Reading]]:
        """The columns that this section names: each with its key, and how it is read."""
        return []

    @property
    def named_columns(self) -> list[str]:
        return [name for name, _, _ in self.columns]


class Period(Section):
    """The columns with the first and last day of each row's cover, or with its calendar year."""

    start: str | None = None
    """The column with the first day of the row's cover."""
    end: str | None = None
    """The column with the last day of the row's cover. A row without an end date has an open
    period."""
    year: str | None = None
    """In place of the two dates, a column with the calendar year for which the row runs."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        dates = [self.start, self.end]
        if any(dates) if self.year else not all(dates):
            raise ValueError("give both dates as in {start: Begin, end: End}, or {year: Year}.")
        return self


class ClaimType(Section):
    """The columns with each policy row's number and amount of claims of one type."""

    count: str | None = None
    """The column with the number of claims of this type."""
    amount: str | None = None
    """The column with their total amount."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.count or self.amount):
            raise ValueError("name its columns, as in {count: glass_n, amount: glass_paid}.")
        return self


class Exposure(Section):
    """Each row's exposure: a column in some unit, or the time between two columns of dates."""

    column: str | None = None
    """The column with the time for which the row was insured."""
    unit: Literal["years", "months", "days"] = "years"
    """The unit of that column. Results are always per year."""
    start: str | None = None
    """In place of `column`, the column with the first day of cover."""
    end: str | None = None
    """The column with the last day of cover. If the two dates are more than 50 years apart, as with
    an end of 9999-12-31, the exposure counts as missing."""
    end_included: bool = True
    """Set it to `false` if the end date is the first day without cover."""
    days_per_year: float = Field(365.25, ge=360, le=366)
    """The length of a year, for exposure from dates or in days."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        dates = [self.start, self.end]
        if any(dates) if self.column else not all(dates):
            raise ValueError("give a column, or both dates as in {start: Begin, end: End}.")
        if "unit" in self.model_fields_set and not self.column:
            raise ValueError("unit is that of a column, and dates need none. Remove unit.")
        return self

    @property
    def units_per_year(self) -> float:
        """Of the column; or of the days between the dates."""
        unit = self.unit if self.column else "days"
        return {"years": 1.0, "months": 12.0, "days": self.days_per_year}[unit]


class Policies(Input):
    """The table of policies, and its columns of ids, exposure and claims."""

    id: Names = []
    """The column or columns that identify a policy. The id repeats if a policy has several periods.
    A row without an id is a policy of its own, and its fold then depends on its place in the
    input."""
    exposure: Annotated[Exposure | None, short_for("column")] = None
    """The time for which each row was insured. Give a column, as in `exposure: years`, or two
    columns of dates, as in `{start: Begin, end: End}`. By default each row is one year."""
    period: Period | None = None
    """The dates that decide which of a policy's rows a claim belongs to. By default they are the
    dates of the exposure."""
    claim_count: str | None = None
    """The column with each row's number of claims. Leave it out if there is a `claims` section, or
    if each row is one claim and only the severity is modelled."""
    claim_amount: str | None = None
    """The column with the total amount of each row's claims. Leave it out if there is a `claims`
    section."""
    claim_types: dict[str, ClaimType] = {}
    """In place of `claim_count` and `claim_amount`, the columns of each type of claim, as in
    `{glass: {count: glass_n, amount: glass_paid}}`. Each type gets its own models."""
    duplicates: Literal["keep", "first", "fail"] = "keep"
    """What happens to rows with the same id and period. `keep` uses all of them, `first` rejects
    all but the first, and `fail` stops the run."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.duplicates != "keep" and not self.id:
            raise ValueError("duplicates needs id, to say which rows are of one policy. Add id.")
        if self.claim_types and (self.claim_count or self.claim_amount):
            raise ValueError(
                "claim_types takes the place of claim_count and claim_amount. Keep one."
            )
        lacking = [name for name, own in self.claim_types.items() if not own.amount]
        if lacking and self.has_amounts:
            raise ValueError(f"claim_types.{lacking[0]} needs an amount, as the others have.")
        owners: dict[str, str] = {}
        for name, own in self.claim_types.items():
            for column in filter(None, [own.count, own.amount]):
                if (owner := owners.setdefault(column, name)) != name:
                    raise ValueError(
                        f'claim_types {owner} and {name} both name the column "{column}", so its '
                        "claims would count twice. Give each type its own."
                    )
        return self

    @property
    def has_counts(self) -> bool:
        counts = [own.count for own in self.claim_types.values()]
        return all(counts or [self.claim_count])

    @property
    def has_amounts(self) -> bool:
        return bool(self.claim_amount or any(own.amount for own in self.claim_types.values()))

    @property
    def columns(self) -> list[tuple[str, str, Reading]]:
        exposure, period = self.exposure, self.period
        named: list[tuple[str | None, str, Reading]] = [(name, "id", "text") for name in self.id]
        if exposure:
            named += [(exposure.column, "exposure", "number")]
            named += [(exposure.start, "exposure", "date"), (exposure.end, "exposure", "date")]
        if period:
            named += [(period.start, "period", "date"), (period.end, "period", "date")]
            named += [(period.year, "period", "year")]
        for kind, own in self.claim_types.items():
            named += [(name, f"claim_types.{kind}.{key}", "number") for key, name in own]
        named += [(getattr(self, key), key, "number") for key in ("claim_count", "claim_amount")]
        return [(name, key, reading) for name, key, reading in named if name is not None]

    @property
    def row_period(self) -> Period | None:
        """The dates that decide which row a claim belongs to."""
        if self.period is None and self.exposure and self.exposure.start and self.exposure.end:
            return Period(start=self.exposure.start, end=self.exposure.end)
        return self.period


class ClaimsSpec(Input):
    """A table with a row for each claim, and the columns that match a claim to its policy."""

    policy: Names = []
    """The columns that say whose claim it is. They are matched with the policies' columns of the
    same names, or else with `policies.id` in order. By default they are the columns of
    `policies.id`."""
    amount: str | None = None
    """The column with the amount of the claim."""
    date: str | None = None
    """The column with the date of the claim. The claim goes to the period that holds this date. On
    the day of a renewal, it goes to the new period."""
    type: str | None = None
    """The column with the type of the claim, such as glass or injury. A type that a candidate or
    the premium names gets its own models."""

    @property
    def columns(self) -> list[tuple[str, str, Reading]]:
        named: list[tuple[str | None, str, Reading]] = [(n, "policy", "text") for n in self.policy]
        named += [(self.amount, "amount", "number"), (self.date, "date", "date")]
        named += [(self.type, "type", "text")]
        return [(name, key, reading) for name, key, reading in named if name is not None]


class Rejects(Section):
    """Which claims to reject, and the share of rejected rows at which a run fails."""

    max_share: Share = Field(0.05, ge=0, le=1)
    """A run stops and publishes nothing if more than this share of the rows, or of the claims, is
    rejected."""
    nil_claims: Literal["keep", "reject"] = "keep"
    """`keep` counts claims with an amount of 0 in the frequency. `reject` leaves them out and keeps
    the policy's exposure. Such rejects count towards neither limit."""
    negative_claims: Literal["keep", "reject"] = "keep"
    """The same choice for claims with a negative amount, which are recoveries."""
    max_amount_share: Annotated[float, Field(ge=0, le=1), OrPercent] | None = None
    """A fit stops if more than this share of the cost of claims is rejected. Without the key, it
    warns above 1%."""
    missing_amounts: Literal["nil", "modelled"] | None = None
    """`nil` counts a claim without an amount as costing nothing. `modelled` gives it the size that
    the models expect. Without the key, it counts as nil, with a warning."""
    rounded_ids: Literal["keep", "fail"] | None = None
    """Whether to `keep` going or to `fail` if ids have lost digits, as long numbers do in a
    spreadsheet. Without the key, the run goes on with a warning."""
