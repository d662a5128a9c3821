"""The keys of the steps from risk premium to premium."""

from __future__ import annotations

from datetime import date, timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PositiveFloat, field_validator, model_validator

from sparkrate.spec.by_type import of_type, one_or_by_type
from sparkrate.spec.section import Section, Share
from sparkrate.spec.sql import Sql
from sparkrate.spec.trend import Trend

# The numeric factor that holds each row's year. No column or factor is likely to have this name.
COHORT = "(cohort)"
LOWEST_DISCOUNT = -10  # a negative discount is a surcharge


def cover_factor(claim_type: str) -> str:
    """The name of the factor, and of the derived column, that says who holds a type's cover."""
    return f"({claim_type} cover)"


class RatingPeriod(Section):
    """The period for which prices are set. Trends are projected to its middle."""

    start: date
    """The first day of the period."""
    end: date
    """The last day of the period."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.end < self.start:
            raise ValueError(f"it ends on {self.end}, before it starts.")
        return self

    def __str__(self) -> str:
        year = self.start.year
        is_year = (self.start, self.end) == (date(year, 1, 1), date(year, 12, 31))
        return str(year) if is_year else f"{self.start} to {self.end}"

    @property
    def cohort(self) -> float:
        """The middle of the period as a year, on a scale where the middle of 2026 is 2026."""
        days = (self.end - self.start).days
        middle = self.start + timedelta(days // 2)
        first, next_first = date(middle.year, 1, 1), date(middle.year + 1, 1, 1)
        elapsed = (middle - first).days + 0.5 + days % 2 / 2
        return middle.year + elapsed / (next_first - first).days - 0.5


class Expenses(Section):
    """Expenses per policy and year, per claim, and as a share of the premium."""

    per_policy: float = Field(0, ge=0)
    """An amount for each policy and year."""
    per_claim: float = Field(0, ge=0)
    """An amount for each expected claim."""
    share: Share = Field(0, ge=0)
    """A share of the premium, such as commission."""


class MaxChange(Section):
    """How far a renewal's premium may rise and fall, as shares of its current premium."""

    up: Share | None = None
    """The largest rise, as a share of the current premium. It must be below 200%."""
    down: Share | None = None
    """The largest fall, as a share of the current premium. It must be below 100%."""

    @model_validator(mode="before")
    @classmethod
    def _both_ways(cls, given: Any) -> Any:
        return given if isinstance(given, dict | MaxChange) else {"up": given, "down": given}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.up is None and self.down is None:
            raise ValueError("give up, down or both, as in {up: 0.10, down: 0.05}.")
        for key, share, limit in (("up", self.up, 2), ("down", self.down, 1)):
            if share is not None and not 0 <= share < limit:
                raise ValueError(
                    f"{key} is {share:g}. Give a share of 0 or more and below {limit}, such as "
                    "0.05 for 5%."
                )
        return self


class ToUltimate(Section):
    """What one year's number of claims, and their total amount, are still to be multiplied by."""

    count: PositiveFloat = 1.0
    """The factor that takes the year's number of claims to ultimate."""
    amount: PositiveFloat | None = None
    """The factor that takes the year's total amount to ultimate, late claims included. By default
    it equals `count`, so that the sizes of claims stay as they are."""

    @model_validator(mode="before")
    @classmethod
    def _has_a_factor(cls, given: Any) -> Any:
        if not given or not isinstance(given, dict | ToUltimate):
            raise ValueError("give count, amount or both, as in {count: 1.05, amount: 1.3}.")
        return given

    @property
    def size(self) -> float:
        """The factor of one claim's size."""
        return 1.0 if self.amount is None else self.amount / self.count


class Premium(Section):
    """The steps from the models' expected cost to the premium that is charged."""

    route: Literal["auto", "frequency_severity", "burning_cost"] = "auto"
    """Which models give the expected cost. If the spec has both routes, `auto` takes the one with
    the lower validation error."""
    large_loss_cap: Annotated[float | dict[str, float] | None, one_or_by_type(PositiveFloat)] = None
    """The models see each claim only up to this amount, and the cost above it is spread over all
    policies. Give one amount, or one for each claim type, as in `{injury: 100000}`. Where a row has
    only a total, the cap is multiplied by its number of claims."""
    deductible: Annotated[str | dict[str, str] | None, one_or_by_type(str)] = None
    """The deductible that was taken off the claims: an amount, or a column. Give one, or one for
    each claim type. With a column, the tariff can price other deductibles too."""
    cover: dict[str, Sql] = {}
    """For each claim type that not all policies hold, SQL that is true for those that do, as in
    `{glass: "glass_premium > 0"}`. The type is fitted on, and charged to, only those policies."""
    cohort: Literal["underwriting", "accident"] | None = None
    """Takes each row's year from its dates. With `underwriting`, it is the year in which cover
    starts. With `accident`, the exposure is split over calendar years, and each claim goes by its
    date."""
    year: str | None = None
    """In place of `cohort`, a column with each row's year, or with a date in that year."""
    development: dict[int, ToUltimate] = {}
    """For each year whose claims are not all known yet, the factors that take them to ultimate, as
    in `{2025: {count: 1.05, amount: 1.3}}`. A year that is not listed is complete."""
    trend: Trend = Trend()
    """Yearly rates of change, which take the models to `rating_period`. They need `cohort` or
    `year`. A rate alone, as in `trend: 0.05`, is that of the burning cost. A claim type may also
    come first, as in `{injury: {severity: 0.08}}`."""
    rating_period: RatingPeriod | None = None
    """The period for which prices are set: a year such as 2027, or two dates. Trends are projected
    to its middle."""
    no_claims_discount: str | None = None
    """A column with each row's discount, such as 0.4. Rates are raised so that the discounted
    premiums cover the cost, and `payable_premium` is the premium after the discount."""
    smooth: bool | None = None
    """With `true`, the expected costs are replaced by one base rate and one set of relativities.
    `no_claims_discount` and `fixed` turn this on too."""
    fixed: dict[str, dict[str, PositiveFloat]] = {}
    """Relativities that the smoothed tariff must charge, as in `{zone: {3: 1.2}}`. The others are
    fitted around them."""
    expenses: Expenses = Expenses()
    """The expenses that the premium must cover."""
    profit: Share = Field(0, gt=-1)
    """The profit, as a share of the premium. With `expenses.share`, it must add up to less than
    1."""
    minimum: float = Field(0, ge=0)
    """The lowest premium. It applies again after a discount and after `max_change`."""
    round_to: float | None = Field(None, ge=1e-6)
    """Premiums are rounded to a multiple of this, such as 0.01 or 5. Halves round up, and no
    premium is rounded to below the minimum."""
    experience: Literal["credibility", "scale", "none"] | None = None
    """How a policy's own claims change its premium. `credibility` charges its `bonus_malus_factor`,
    and `scale` the relativity of its bonus-malus level. By default it is `credibility` if the
    tariff has such factors and there is no `no_claims_discount`."""
    current: str | None = None
    """A column with the yearly premium that each policy pays now. The impact of the new tariff is
    measured against it."""
    current_run: str | None = None
    """In place of `current`, the id of an earlier fit, or `latest`. The impact is measured against
    that fit's premiums."""
    max_change: MaxChange | None = None
    """How far a renewal's premium may move from `current`. One share, as in `max_change: 10%`,
    holds for both directions."""
    rebalance: bool = False
    """Multiplies all premiums by the one factor that keeps the portfolio's total after experience
    rating, discounts, the minimum, rounding and caps. That total is the current premiums if they
    are given, and otherwise what the tariff needs."""

    @field_validator("rating_period", mode="before")
    @classmethod
    def _whole_year(cls, period: Any) -> Any:
        is_year = str(period).isdigit() and len(str(period)) == 4
        return {"start": f"{period}-01-01", "end": f"{period}-12-31"} if is_year else period

    @field_validator("development", mode="before")
    @classmethod
    def _by_year(cls, given: Any) -> Any:
        for year in given if isinstance(given, dict) else ():
            if not str(year).isdigit():
                raise ValueError(
                    f'"{year}" is no year. Give the factors by year, as in '
                    "{2025: {count: 1.05, amount: 1.3}}."
                )
        return given

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (loadings := self.expenses.share + self.profit) >= 1:
            raise ValueError(
                f"expenses.share and profit take {loadings:.0%} of the premium, which leaves "
                "nothing for claims. Give shares that add up to less than 1, such as 0.25 for 25%."
            )
        for key, given in self.deductibles.items():
            if isinstance(given, float) and not 0 <= given < float("inf"):
                raise ValueError(f"{key} is {given:g}. Give 0 or more, or a column.")
        if self.cohort and self.year:
            raise ValueError("give either cohort, which goes by the policies' dates, or year.")
        if self.has_trend and not (self.cohort or self.year):
            raise ValueError(
                "a trend needs each row's year. Add cohort: accident, or year: COLUMN."
            )
        if self.has_trend != (self.rating_period is not None):
            raise ValueError("trend and rating_period go together: the one projects to the other.")
        if self.smooth is False and self.smooths:
            raise ValueError("no_claims_discount and fixed work through smoothing. Remove smooth.")
        if self.current and self.current_run:
            raise ValueError("give either current or current_run.")
        if self.max_change and not self.current:
            why = (
                ", since a run cannot tell a renewal from new business" if self.current_run else ""
            )
            raise ValueError(
                f"max_change needs a column of current premiums{why}. Name it in current."
            )
        if self.no_claims_discount and self.experience in ("credibility", "scale"):
            raise ValueError("no_claims_discount and experience would both charge for past claims.")
        return self

    @property
    def smooths(self) -> bool:
        return bool(self.smooth or self.no_claims_discount or self.fixed)

    @property
    def has_trend(self) -> bool:
        return any(rate is not None for rate in dict(self.trend).values())

    @property
    def by_type(self) -> dict[str, list[str]]:
        """The keys that are given by claim type, with the types that each names."""
        settings = {"large_loss_cap": self.large_loss_cap, "deductible": self.deductible}
        settings |= {f"trend.{section}": rates for section, rates in self.trend}
        settings["cover"] = self.cover or None
        return {key: list(given) for key, given in settings.items() if isinstance(given, dict)}

    @property
    def deductibles(self) -> dict[str, float | str]:
        """Each amount or column, by its key. The blocks hold a column's values under that key."""
        if isinstance(self.deductible, dict):
            given = {deductible_key(kind): own for kind, own in self.deductible.items()}
        else:
            given = {deductible_key(None): self.deductible} if self.deductible else {}
        return {key: _amount_or_column(text) for key, text in given.items()}

    def deductible_of(self, claim_type: str | None) -> float | str | None:
        given = of_type(self.deductible, claim_type)
        return _amount_or_column(given) if given else None

    @property
    def columns(self) -> dict[str, str]:
        """The columns of numbers that the fit reads, by key."""
        names = {
            **{key: name for key, name in self.deductibles.items() if isinstance(name, str)},
            "no_claims_discount": self.no_claims_discount,
            "year": self.year,
        }
        return {key: name for key, name in names.items() if name}


def deductible_key(claim_type: str | None) -> str:
    return f"deductible.{claim_type.lower()}" if claim_type else "deductible"


def _amount_or_column(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
