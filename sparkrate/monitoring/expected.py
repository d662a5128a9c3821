"""What a tariff expects of rows in their own years, at their own controls and exposures."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, cast

import numpy as np

from sparkrate.monitoring.fitted import Fitted
from sparkrate.monitoring.names import AMOUNT, CAPPED, COUNT
from sparkrate.portfolio.rows import Rows
from sparkrate.portfolio.scan import Reader
from sparkrate.sources.arrays import Flags
from sparkrate.sources.batch import Wanted
from sparkrate.spec.premium import COHORT
from sparkrate.stats.block import Block, Floats, Integers, number_key
from sparkrate.stats.families import Counts
from sparkrate.stats.linear_model import LinearModel
from sparkrate.tariff.coding import CodedRows, FactorColumns
from sparkrate.tariff.scorer import RatedRows, Scorer
from sparkrate.tariff.tariff import Tariff

ByType = dict[str | None, Floats]  # None stands for all claims


@dataclass(frozen=True)
class Pieces:
    """The rows of a batch that are used. With accident years, a row has a piece in each year."""

    rows: Integers | None  # each piece's row, or None if the pieces are just the batch's rows
    exposure: Floats
    years: Floats | None

    def of(self, values: Any) -> Any:
        """A figure of the batch's rows, for each piece."""
        return values if self.rows is None or np.ndim(values) == 0 else values[self.rows]

    def count_rows(self, chosen: Flags) -> int:
        """How many rows these pieces are of."""
        return int(chosen.sum() if self.rows is None else len(np.unique(self.rows[chosen])))


@dataclass(frozen=True)
class Expecter:
    """A tariff, bound to the columns of the monitored policies."""

    scorer: Scorer
    controls: FactorColumns
    fitted: Fitted

    @staticmethod
    def of(tariff: Tariff, fitted: Fitted, reader: Reader, unseen_levels: str) -> Expecter:
        # A control is often the year, whose later levels are rated at the level that is held.
        controls = [
            own if own.values is not None else replace(own, base=int(tariff.held[own.name]))
            for own in tariff.all_factors
            if own.name in tariff.held and own.name != COHORT
        ]
        columns = FactorColumns.of(controls, reader.deriving(tariff.derived))
        return Expecter(Scorer.of(tariff, reader, unseen_levels), columns, fitted)

    @property
    def tariff(self) -> Tariff:
        return self.scorer.tariff

    @property
    def wanted(self) -> Wanted:
        return self.scorer.wanted | self.controls.wanted

    @property
    def needs_years(self) -> bool:
        pricing = self.tariff.pricing
        return COHORT in self.tariff.held or bool(pricing and pricing.trend_loadings)

    @property
    def has_quantile(self) -> bool:
        return not all(own.rates.family.predicts_mean for own in self.tariff.components)

    @cached_property
    def measures(self) -> list[str]:
        tariff = self.tariff
        measures = [COUNT] if tariff.models_of("frequency") else []
        if self.has_quantile or not (tariff.pricing or tariff.models_of("severity")):
            return measures
        has_cap = tariff.large_loss_cap and self.fitted.balances
        return [*measures, AMOUNT, *([CAPPED] if has_cap else [])]

    def rate(self, rows: Rows) -> RatedRows:
        """As `score` rates them, and with the controls among their codes."""
        rated = self.scorer.rate(rows)
        if not self.controls.finders:
            return rated
        own, controls = rated.coded, self.controls.code(rows)
        block = Block(
            own.block.codes | controls.block.codes, own.block.values | controls.block.values
        )
        return replace(
            rated, coded=replace(own, block=block, unseen={**own.unseen, **controls.unseen})
        )

    def rates(self, rated: RatedRows, pieces: Pieces) -> dict[str, ByType]:
        """By measure and claim type, per year of exposure. A severity alone is per claim."""
        tariff = self.tariff
        coded = cache(lambda: _coded_pieces(rated.coded, pieces))
        components = tariff.components if tariff.held else tariff.scored
        mean_of: Callable[[LinearModel], Floats] = cache(
            lambda model: coded().mean(model) if tariff.held else pieces.of(rated.mean_of(model))
        )
        deductibles = {kind: pieces.of(own) for kind, own in rated.terms.deductibles.items()}
        counts, sizes = dict[str | None, Floats](), dict[str | None, Floats]()
        for own in components:
            kind, model = own.target.claim_type, own.rates
            if own.target.section == "severity" and tariff.pricing is None:
                sizes[kind] = np.maximum(mean_of(model) - deductibles.get(kind, 0.0), 0.0)
            elif own.target.section == "frequency" and model.depends_on_exposure:
                counts[kind] = _at_own_exposure(model, coded(), pieces.exposure)
            elif own.target.section == "frequency":
                counts[kind] = mean_of(model)
        if (pricing := tariff.pricing) is None:
            return {COUNT: counts, AMOUNT: sizes}

        costs, claims_left = tariff.costs(components, mean_of, deductibles)
        for kind in counts:
            owner = kind if kind in claims_left else None
            # A frequency that was fitted over mixed deductibles is net of them already.
            if owner in claims_left and abs(tariff.claim_sizes[owner].claims_loading - 1) < 1e-9:
                counts[kind] = counts[kind] * claims_left[owner]
        for kind in costs:
            if loading := pricing.trend_loadings.get(kind or ""):
                costs[kind] = costs[kind] * loading ** self._way_to_rating_period(pieces.years)
        rates = {COUNT: counts}
        rates[AMOUNT] = {kind: own * pricing.loadings[kind or ""] for kind, own in costs.items()}
        if CAPPED in self.measures:
            rates[CAPPED] = {kind: own * self.fitted.balances[kind] for kind, own in costs.items()}
        return rates

    def _way_to_rating_period(self, years: Any) -> Any:
        """0 in the fit's mean year and 1 in the rating period, where a trend loading is whole."""
        start, period = self.fitted.moments(COHORT, None)[0], self.fitted.premium.rating_period
        if period is None or abs(period.cohort - start) < 0.25:
            return 1.0
        return (years - start) / (period.cohort - start)


def _coded_pieces(coded: CodedRows, pieces: Pieces) -> CodedRows:
    block = coded.block if pieces.rows is None else coded.block.take(pieces.rows)
    years = {} if pieces.years is None else {number_key(COHORT): pieces.years}
    unseen = {name: pieces.of(own) for name, own in coded.unseen.items()}
    return CodedRows(Block(block.codes, block.values | years), unseen, {}, {})


def _at_own_exposure(model: LinearModel, coded: CodedRows, exposure: Floats) -> Floats:
    """In a hurdle model, for one, half a year does not have half of a year's claims."""
    exposure = np.where(exposure > 0, exposure, 1.0)
    frequency = cast(Counts, model.family).frequency(coded.parts(model), exposure)
    return model.within_cover(coded.block, frequency * np.ones(len(exposure)))
