"""Balances the modelled cost with what the portfolio's claims really cost."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from sparkrate.errors import InputError, counted
from sparkrate.portfolio.development import BlockDevelopment
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.portfolio.responses import Costing
from sparkrate.pricing.premium.trends import Growth
from sparkrate.spec.model import Spec
from sparkrate.spec.premium import COHORT
from sparkrate.stats.block import Block, Floats
from sparkrate.tabular import TEXT, numbers
from sparkrate.tariff.tariff import Tariff

LOADINGS = {
    "claim_type": TEXT,
    **numbers("modelled_cost", "capped_cost", "excess_cost", "recoveries", "claims_cost"),
    **numbers("balance", "large_loss_loading", "recoveries_loading", "trend_and_controls"),
}
# A larger gap between model and data is worth a warning.
_NOTABLE_IMBALANCE = 0.05


@dataclass(frozen=True)
class Balance:
    """One claim type's modelled and actual cost over the rows used, which give its loading."""

    claim_type: str | None
    modelled: float  # at each row's own year and controls
    projected: float  # at the held ones
    capped: float
    positive: float
    paid: float
    paid_claims: float
    claims: float
    free_rows: float  # whose deductible is above their modelled claim size
    trended: float  # what `projected` would be at the trend of the cost
    is_quantile: bool  # if so, its margin over the mean is wanted, and is not balanced away

    @property
    def balance(self) -> float:
        return 1.0 if self.is_quantile else self.capped / self.modelled

    @property
    def loading(self) -> float:
        return self.balance * self.paid / self.capped

    @property
    def trend_loading(self) -> float:
        return self.trended / self.projected if self.projected else 1.0

    def as_row(self) -> dict[str, Any]:
        figures = (
            *(
                self.modelled,
                self.capped,
                self.positive - self.capped,
                self.paid - self.positive,
                self.paid,
            ),
            *(self.balance, self.positive / self.capped, self.paid / self.positive),
            self.trended / self.modelled,
        )
        return dict(zip(LOADINGS, (self.claim_type, *figures), strict=True))

    def warnings(self, route: str) -> list[str]:
        subject, found = f"premium{f' of {self.claim_type}' if self.claim_type else ''}", []
        # The frequency counts nil claims and recoveries, and the severity does not.
        explained = self.paid_claims / self.claims if route == "frequency_severity" else 1.0
        if not self.is_quantile and abs(self.balance / explained - 1) > _NOTABLE_IMBALANCE:
            found.append(
                f"{subject}: the models miss the claims cost, and are scaled by "
                f"{self.balance / explained:.3f} to meet it. See one_way for where they miss."
            )
        if self.is_quantile:
            found.append(
                f"{subject}: it is a quantile and no expected cost, and comes to "
                f"{self.modelled / self.capped:.0%} of the claims."
            )
        if not 0.5 < self.trended / self.modelled < 2:
            found.append(
                f"{subject}: the trend and the controls take it to "
                f"{self.trended / self.modelled:.3g} times the past level. Check them."
            )
        if self.free_rows:
            found.append(
                f"{subject}: on {counted(self.free_rows, 'row')} the modelled cost is 0, as where "
                "the deductible exceeds the claim size. Set premium.minimum."
            )
        return found


def balances_of(
    spec: Spec, portfolio: Portfolio, tariff: Tariff, trends: Mapping[str | None, float]
) -> list[Balance]:
    """`trends` are the yearly rates of the claim types whose cost must follow one.

    `portfolio` is developed, as the models saw it. The totals are ultimate, on the whole exposure.
    """
    costings = {
        component.target.claim_type: Costing.of(spec, component.target.claim_type)
        for component in tariff.components
    }
    period, growth = spec.premium.rating_period, {}
    if period is not None:
        years = portfolio.factors[COHORT].values
        growth = {kind: Growth(1 + rate, period.cohort, years) for kind, rate in trends.items()}
    development = BlockDevelopment.of(spec, portfolio)
    totals = portfolio.blocks.sum(
        partial(_totals, tariff=tariff, costings=costings, growth=growth, development=development)
    )
    quantiles = {
        component.target.claim_type
        for component in tariff.components
        if not component.rates.family.predicts_mean
    }
    found = [Balance(kind, *own.tolist(), kind in quantiles) for kind, own in totals.items()]  # type: ignore[call-arg]
    for balance in found:
        subject = f"the claims{f' of type {balance.claim_type}' if balance.claim_type else ''}"
        if balance.paid <= 0:
            raise InputError(
                f"premium: net of recoveries, {subject} cost {balance.paid:,.0f}, so they give no "
                "price. Set rejects.negative_claims to reject."
            )
        if not 0 < balance.modelled < np.inf:
            raise InputError(
                f"premium: the models give {subject} a cost of {balance.modelled:,.0f}. Check "
                "premium.deductible, and use the log link."
            )
    return found


def _totals(
    block: Block,
    tariff: Tariff,
    costings: Mapping[str | None, Costing],
    growth: Mapping[str | None, Growth],
    development: BlockDevelopment | None,
) -> dict[str | None, Floats]:
    exposure, deductibles = block.values["exposure"], tariff.deductibles(block)
    to_ultimate = development.count(block) if development else None
    if to_ultimate is not None:
        exposure = exposure * to_ultimate

    def costs_at(places: Mapping[str, float]) -> dict[str | None, Floats]:
        models = [replace(own, rates=own.rates.holding(places)) for own in tariff.components]
        return tariff.costs(models, cache(lambda rates: rates.mean(block)), deductibles)[0]

    own = costs_at({})
    held = costs_at(tariff.held) if tariff.held else own
    controls = {name: place for name, place in tariff.held.items() if name != COHORT}
    untrended = costs_at(controls) if growth and controls else own
    totals = {}
    for kind, cost in own.items():
        claims = costings[kind].claims(block)
        times = 1.0 if to_ultimate is None else to_ultimate[claims.row]
        count, paid = claims.count * times, claims.paid * times
        trended = untrended[kind] * growth[kind].of(block) if kind in growth else held[kind]
        totals[kind] = np.array(
            [
                exposure @ cost,
                exposure @ held[kind],
                (claims.modelled * times).sum(),
                np.maximum(paid, 0).sum(),
                paid.sum(),
                count @ (paid > 0),
                count.sum(),
                np.count_nonzero((held[kind] == 0) & _holds(block, tariff.covers.get(kind))),
                exposure @ trended,
            ]
        )
    return totals


def _holds(block: Block, cover: str | None) -> Any:
    return cover is None or block.codes[cover] > 0
