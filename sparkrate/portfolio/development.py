"""Takes the claims of immature years to ultimate, by the factors in `premium.development`.

Counts stay whole numbers, so that every count likelihood stays valid. Instead, a year whose count
develops by 1.25 is given 80% of its exposure: the *reported* exposure, whose claims are known.
`amount` develops the year's total amount, so each known claim's size develops by amount / count.
Claims and cost over reported exposure are then at ultimate.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparkrate.portfolio.checks import CheckedRows
from sparkrate.portfolio.claims import STAND_IN, RowClaims
from sparkrate.portfolio.cohorts import years_of_rows
from sparkrate.portfolio.date_text import new_years_day, years_of
from sparkrate.portfolio.policies import Year
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.portfolio.scan import Reader
from sparkrate.sources.batch import Wanted
from sparkrate.spec.model import Spec
from sparkrate.spec.premium import COHORT
from sparkrate.stats.block import Block, Floats


@dataclass(frozen=True)
class Development:
    """The factors to ultimate, by year. A year that is not listed is fully developed."""

    counts: Mapping[int, float]
    sizes: Mapping[int, float]  # of one claim

    @staticmethod
    def of(spec: Spec) -> Development | None:
        if not (given := spec.premium.development):
            return None
        return Development(
            {year: own.count for year, own in given.items()},
            {year: own.size for year, own in given.items()},
        )

    def count(self, years: Floats) -> Floats:
        return _by_year(self.counts, years)

    def size(self, years: Floats) -> Floats:
        return _by_year(self.sizes, years)

    def inverse(self) -> Development:
        tables = (self.counts, self.sizes)
        return Development(*({year: 1 / x for year, x in own.items()} for own in tables))


def _by_year(factors: Mapping[int, float], years: Floats) -> Floats:
    found, whole = np.ones(len(years)), np.floor(years)
    for year, factor in factors.items():
        found[whole == year] = factor
    return found


@dataclass(frozen=True)
class BlockDevelopment:
    """For the blocks of a portfolio, in which each row is of one year."""

    factors: Development
    years: Sequence[float | None] | None  # by code

    @staticmethod
    def of(spec: Spec, portfolio: Portfolio) -> BlockDevelopment | None:
        factors = Development.of(spec)
        return BlockDevelopment(factors, portfolio.factors[COHORT].values) if factors else None

    def count(self, block: Block) -> Floats:
        return self.factors.count(years_of_rows(block, self.years))

    def reported(self, block: Block) -> Block:
        size = self.factors.size(years_of_rows(block, self.years))
        values = _with_sizes(block.values, size)
        values["exposure"] = values["exposure"] / self.count(block)
        claims = block.claims and _with_sizes(block.claims, size[block.claims["row"]])
        return Block(block.codes, values, claims)


def _with_sizes(columns: Mapping[str, Any], size: Floats) -> dict[str, Any]:
    amounts = ("claim_amount", "amount", STAND_IN)
    return {name: own * size if name in amounts else own for name, own in columns.items()}


def developed(spec: Spec, portfolio: Portfolio) -> Portfolio:
    """What the models learn from: reported exposure, and claims at their ultimate size."""
    if (development := BlockDevelopment.of(spec, portfolio)) is None:
        return portfolio
    return portfolio.with_blocks(portfolio.blocks.map(development.reported))


def undeveloped(spec: Spec, portfolio: Portfolio) -> Portfolio:
    """The way back from `developed`, to the exposure that earns premium and the amounts as paid."""
    if (development := BlockDevelopment.of(spec, portfolio)) is None:
        return portfolio
    inverse = replace(development, factors=development.factors.inverse())
    return portfolio.with_blocks(portfolio.blocks.map(inverse.reported))


@dataclass(frozen=True)
class RowDevelopment:
    """For the rows of a scan. With accident years, a row may run through several."""

    factors: Development
    year: Year
    by_accident_year: bool

    @staticmethod
    def of(spec: Spec, reader: Reader) -> RowDevelopment | None:
        if (factors := Development.of(spec)) is None:
            return None
        year = Year.of(reader, spec.policies, spec.premium.year)
        assert year is not None
        return RowDevelopment(factors, year, spec.premium.cohort == "accident")

    @property
    def wanted(self) -> Wanted:
        return self.year.wanted

    def reported(self, checked: CheckedRows) -> CheckedRows:
        """With the reported exposure, and with each claim at its ultimate size."""
        exposure = checked.exposure * self.reported_share(checked)
        return replace(checked, exposure=exposure, claims=self._claims(checked, of_counts=False))

    def ultimate(self, checked: CheckedRows) -> RowClaims:
        """The counts and amounts to set against the whole exposure. Counts may be fractions."""
        return self._claims(checked, of_counts=True)

    def reported_share(self, checked: CheckedRows) -> Floats:
        """Of each row's ultimate number of claims."""
        if not self.by_accident_year:
            return 1 / self.factors.count(self.year.numbers(checked.rows))
        (start, end), share = self._days(checked), np.ones(len(checked.exposure))
        for year, factor in self.factors.counts.items():
            first, after = new_years_day(np.array([year, year + 1.0]))
            days = np.maximum(np.minimum(end, after) - np.maximum(start, first), 0)
            share -= np.nan_to_num(days / (end - start)) * (1 - 1 / factor)
        return share

    def _days(self, checked: CheckedRows) -> tuple[Floats, Floats]:
        assert self.year.period is not None
        start, end = self.year.period.days(checked.rows)
        return start, np.maximum(end, start + 1)

    def _claims(self, checked: CheckedRows, of_counts: bool) -> RowClaims:
        claims, single = checked.claims, checked.claims.single

        def factors_of(years: Floats) -> tuple[Floats, Floats]:
            count = self.factors.count(years) if of_counts else np.ones(len(years))
            return count, count * self.factors.size(years)

        if not self.by_accident_year:
            count, amount = factors_of(self.year.numbers(checked.rows))
            if single is not None:
                single = _scaled(single, count[single["row"]], amount[single["row"]])
            paid = None if claims.amount is None else claims.amount * amount
            return RowClaims(claims.count * count, paid, single)
        assert single is not None
        (start, end), row = self._days(checked), single["row"]
        years = years_of(np.clip(single["day"], start[row], end[row] - 1))
        single = _scaled(single, *factors_of(years))
        count, amount = (
            np.bincount(row, single[name], len(start)).astype(float) for name in ("count", "amount")
        )
        return RowClaims(count, None if claims.amount is None else amount, single)


def _scaled(single: Mapping[str, Any], count: Floats, amount: Floats) -> dict[str, Any]:
    return _with_sizes(single, amount) | {"count": single.get("count", 1.0) * count}
