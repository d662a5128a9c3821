"""One pass that sets a model's claims against its predictions, by year and by each level.

The predictions leave out what the model has estimated of the years themselves. The totals are those
of a quasi-likelihood whose variance is the mean to `power`: a row with observation y, weight w and
prediction m has the *actual* w y m^(1 - power), and the *expected* w m^(2 - power). For counts,
these are simply its claims and its expected claims.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np

from sparkrate.diagnostics.observed import weights_and_totals
from sparkrate.models.model import FittedModel
from sparkrate.models.selection import COST_POWER
from sparkrate.portfolio.levels import Factor
from sparkrate.portfolio.origins import by_origin
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.portfolio.row_years import UNKNOWN, whole_years
from sparkrate.spec.premium import COHORT
from sparkrate.stats.block import Block, Floats, Integers, joint_code
from sparkrate.stats.design import pack
from sparkrate.stats.linear_model import LinearModel

POWERS = {"frequency": 1.0, "severity": 2.0, "burning_cost": COST_POWER}
# A column with more is something else, such as the year in which a vehicle was built.
MOST_YEARS = 30
_BOOK = "\0book"  # a factor with one level
_BUNDLE_LEVELS = 512


class Cells(NamedTuple):
    """Sums over rows, each of shape (levels, years)."""

    actual: Floats
    expected: Floats
    claims: Floats  # for a burning cost, the rows that have a cost
    actual_squared: Floats
    product: Floats
    expected_squared: Floats

    @property
    def ratio(self) -> Floats:
        return np.divide(
            self.actual, self.expected, np.zeros(self.actual.shape), where=self.expected > 0
        )

    def spread(self, fitted: Floats, power: float) -> tuple[Floats, Floats]:
        """The rows' squared residuals around each cell's own ratio, and their mean at dispersion 1.

        Neither has anything in it of the differences between cells. Summing before dividing keeps
        a claim on a very short cover from deciding the dispersion, as it does in Pearson's.
        """
        ratio, expected = self.ratio, np.where(self.expected > 0, self.expected, 1.0)
        squares = self.actual_squared - 2 * ratio * self.product + ratio**2 * self.expected_squared
        size = np.maximum(self.expected - self.expected_squared / expected, 0)
        return np.maximum(squares, 0), size * fitted**power


@dataclass(frozen=True)
class YearTotals:
    model: FittedModel
    rates: LinearModel  # without the estimated effects of the years
    factors: Mapping[str, Factor]
    years: list[int]
    book: Cells
    by_factor: dict[str, Cells]
    unfitted_share: float  # of the rows' degrees of freedom

    @property
    def power(self) -> float:
        return POWERS[self.model.candidate.section]


def year_totals(
    model: FittedModel, portfolio: Portfolio, of_year: Collection[str], *, by_factor: bool
) -> YearTotals | None:
    """`of_year` are the factors that stand for the year. None without two years to compare."""
    factors = portfolio.factors
    of_year = {name for name, own in factors.items() if name in of_year or own.made_of in of_year}
    held = [name for name in model.rates.factors if name in of_year]
    rates = model.rates.holding(
        {name: _base(factors[name]) for name in held if name not in model.candidate.fixed}
    )
    once = by_origin((factors[name] for name in rates.factors), rates.terms["mean"])
    tested = [own.name for own in once.values() if by_factor and own.name not in of_year]
    tally = _Tally(
        rates,
        pack({_BOOK: 1} | {name: len(factors[name]) for name in tested}, _BUNDLE_LEVELS),
        factors[COHORT].values if COHORT in factors else None,
        model.candidate.section,
        portfolio.mean_claim,
    )
    found = portfolio.blocks.sum(tally.of_block)
    is_crowded = None in found or len(found) > MOST_YEARS + 1
    years = sorted(year for year in found if year is not None and year != UNKNOWN)
    years = [] if is_crowded else [year for year in years if found[year][_BOOK][1].sum() > 0]
    if len(years) < 2:
        return None
    cells = {
        name: Cells(*np.stack([found[year][name] for year in years], axis=-1))
        for name in (_BOOK, *tested)
    }
    fitted = (model.statistics.get("edf") or model.free_parameters) / portfolio.sums["rows"]
    return YearTotals(model, rates, factors, years, cells.pop(_BOOK), cells, max(1 - fitted, 0.1))


def _base(factor: Factor) -> float:
    value = factor.base if factor.values is None else factor.values[factor.base]
    return np.nan if value is None else value


@dataclass(frozen=True)
class _Tally:
    rates: LinearModel
    bundles: Sequence[Mapping[str, int]]  # small factors share a table
    cohorts: Sequence[float | None] | None
    section: str
    mean_claim: float | None

    def of_block(self, block: Block) -> dict[int | None, dict[str, Floats]]:
        """By year and factor, the fields of `Cells` by level. None stands for too many years."""
        if not len(block) or (years := whole_years(block, self.cohorts)) is None:
            return {}
        is_present = np.bincount(years - UNKNOWN) > 0
        if len(present := np.flatnonzero(is_present) + UNKNOWN) > MOST_YEARS + 1:
            return {None: {}}
        places = (np.cumsum(is_present) - 1).astype(np.uint8).take(years - UNKNOWN)
        codes = block.codes | {_BOOK: np.zeros(len(block), np.uint8)}
        tabulate, tables = partial(_tabulate, *self._terms(block)), {}
        for bundle in self.bundles:
            shape = (len(present), *bundle.values())
            index = joint_code([places, *(codes[name] for name in bundle)], shape)
            table = tabulate(index, prod(shape)).reshape(-1, *shape)
            axes = set(range(2, table.ndim))
            for axis, name in enumerate(bundle, 2):
                tables[name] = table.sum(tuple(axes - {axis}))
        return {
            year: {name: table[:, place] for name, table in tables.items()}
            for place, year in enumerate(present.tolist())
        }

    def _terms(self, block: Block) -> tuple[Floats, Integers, Floats, Floats]:
        """Each row's expected; then the rows with claims, and their actual and claims."""
        power, mean = POWERS[self.section], self.rates.predict(block)
        weight, total = weights_and_totals(block, self.mean_claim)
        is_usable = (mean > 0) & (mean < np.inf)
        if not is_usable.all():
            mean, weight = np.where(is_usable, mean, 1.0), weight * is_usable
        own = np.flatnonzero((total > 0) & is_usable)
        actual = total[own] * mean[own] ** (1 - power)
        claims = {"frequency": actual, "severity": weight[own]}.get(self.section, np.ones(len(own)))
        return weight * mean ** (2 - power), own, actual, claims


def _tabulate(
    expected: Floats, own: Integers, actual: Floats, claims: Floats, index: Integers, size: int
) -> Floats:
    of_claims: Callable[..., Any] = partial(np.bincount, index[own])
    of_all: Callable[..., Any] = partial(np.bincount, index)
    sums = Cells(
        actual=of_claims(actual, size),
        expected=of_all(expected, size),
        claims=of_claims(claims, size),
        actual_squared=of_claims(actual**2, size),
        product=of_claims(actual * expected[own], size),
        expected_squared=of_all(expected**2, size),
    )
    return np.array(sums, float)
