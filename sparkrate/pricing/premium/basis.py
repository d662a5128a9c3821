"""Brings past claims to the level at which a tariff prices: its rating period and its controls.

A group's claims are multiplied by what the tariff expects of its rows at that level, over what it
expects of them in their own years and at their own controls.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sparkrate.portfolio.cohorts import mean_accident_year
from sparkrate.portfolio.development import BlockDevelopment
from sparkrate.portfolio.inputs import Inputs
from sparkrate.portfolio.policies import Year
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.portfolio.rows import Rows
from sparkrate.sources.batch import Wanted
from sparkrate.spec.model import Spec
from sparkrate.spec.premium import COHORT
from sparkrate.stats.block import Block, Floats
from sparkrate.tariff.scorer import Scorer, class_of
from sparkrate.tariff.tariff import Tariff


def basis_of(spec: Spec, tariff: Tariff, *, of_frequency: bool = False) -> str | None:
    """That level in words. None where it is the level of the data."""
    held = set(tariff.held)
    if of_frequency:
        counts = [own.rates for own in tariff.components if own.target.section == "frequency"]
        held &= {name for model in counts for name in model.factors}
    elif tariff.pricing and tariff.pricing.trend_loadings:
        held.add(COHORT)
    parts = ["ultimate"] if spec.premium.development else []
    if COHORT in held and (period := spec.premium.rating_period):
        parts.append(f"the rating period, {period}")
    parts += [f"{name} {spec.factors[name].control}" for name in sorted(held - {COHORT})]
    return " and ".join(parts) or None


def restated_classes(
    classes: list[dict[str, float]], spec: Spec, tariff: Tariff, portfolio: Portfolio
) -> list[dict[str, float]]:
    """With each class's observed frequency at the level of its predicted one."""
    development = BlockDevelopment.of(spec, portfolio)
    now, then = portfolio.cells.sum(
        partial(_expected_claims, tariff=tariff, classes=len(classes), development=development)
    )
    ratios = np.divide(now, then, out=np.ones(len(classes)), where=then > 0)
    return [
        row | {"observed": row["observed"] * float(ratio)}
        for row, ratio in zip(classes, ratios, strict=True)
    ]


def _expected_claims(
    block: Block, tariff: Tariff, classes: int, development: BlockDevelopment | None
) -> Floats:
    if not len(block):
        return np.zeros((2, classes))
    exposure = block.values["exposure"]
    # Cells are classed by their levels, without the exact values of numeric factors.
    now = tariff.frequency(Block(block.codes, {"exposure": exposure}))
    counts = [own.rates for own in tariff.components if own.target.section == "frequency"]
    then = np.sum([model.mean(block) for model in counts], axis=0)
    if development is not None:
        then = then / development.count(block)
    number = class_of(now, tariff.class_cuts or []) - 1
    return np.array([np.bincount(number, exposure * own, classes) for own in (now, then)])


@dataclass(frozen=True)
class PastCosts:
    """Rates rows in their own years and at their own controls."""

    scorer: Scorer
    year: Year | None
    by_accident_year: bool

    @staticmethod
    def of(tariff: Tariff, inputs: Inputs) -> PastCosts | None:
        """None where the tariff prices at the level of the data."""
        spec, pricing, year = inputs.spec, tariff.pricing, None
        if pricing is None or not (tariff.held or pricing.trend_loadings):
            return None
        past = replace(
            tariff,
            held={},
            all_factors=[factor for factor in tariff.all_factors if factor.name != COHORT],
            pricing=replace(pricing, smoothed=None, trend_loadings={}),
        )
        if COHORT in tariff.held:
            year = Year.of(inputs.reader, spec.policies, spec.premium.year)
        scorer = Scorer.of(past, inputs.reader, "base")
        return PastCosts(scorer, year, spec.premium.cohort == "accident")

    @property
    def wanted(self) -> Wanted:
        return self.scorer.wanted | self.year.wanted if self.year else self.scorer.wanted

    def risk_premiums(self, rows: Rows) -> Floats:
        def in_years(years: Floats | None) -> Any:
            return self.scorer.rate(rows, years).scores["risk_premium"]

        if self.year is None or self.year.period is None or not self.by_accident_year:
            return in_years(self.year.numbers(rows) if self.year else None)
        first, later_share = np.divmod(mean_accident_year(*self.year.period.days(rows)), 1)
        return (1 - later_share) * in_years(first) + later_share * in_years(first + 1)
