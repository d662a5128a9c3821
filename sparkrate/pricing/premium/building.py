"""Chooses the route to the premium, and works out its loadings, tariff and cohorts."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from sparkrate.models.selection import ModelComparison
from sparkrate.models.validation import loss_of
from sparkrate.portfolio.development import Development
from sparkrate.portfolio.inputs import Inputs
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.pricing.assembly import tariff_of
from sparkrate.pricing.premium.deductibles import with_claim_sizes
from sparkrate.pricing.premium.loadings import LOADINGS, balances_of
from sparkrate.pricing.premium.routes import ROUTES, measure, routes_of
from sparkrate.pricing.premium.smoothing import smoothed_tariff
from sparkrate.pricing.premium.trends import cost_trends
from sparkrate.spec.model import Spec
from sparkrate.spec.premium import COHORT
from sparkrate.stats.block import Block
from sparkrate.tabular import TEXT, WHOLE, numbers, ratio, table_of
from sparkrate.tariff.doubtful_prices import ZERO_PRICE, has_zero_price, zero_premium_warning
from sparkrate.tariff.premium import PAYABLE, STEPS, Caps, Pricing
from sparkrate.tariff.tariff import Tariff

PREMIUM_STEPS = {"position": WHOLE, "step": TEXT, **numbers("amount", "premium")}
_A_PRIORI_STEPS = 10
COHORTS = numbers("cohort", "exposure", "claim_count", "claim_amount", "frequency", "severity")


@dataclass(frozen=True)
class Priced:
    """The selected models with their steps to the premium, and the tables that explain those."""

    tariff: Tariff
    tables: dict[str, pa.Table] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    mean_payable: float | None = None  # a priori


def price(
    comparison: ModelComparison, portfolio: Portfolio, reported: Portfolio, inputs: Inputs
) -> Priced:
    """`reported` is the portfolio as the models saw it, with immature years developed."""
    spec, premium = inputs.spec, inputs.spec.premium
    tables = (
        {"cohorts": _cohorts(portfolio, Development.of(spec))}
        if COHORT in portfolio.factors
        else {}
    )
    if not (routes := routes_of(comparison)):
        return Priced(tariff_of(list(comparison.winners.values()), portfolio, inputs), tables)
    tariffs, balances, remarks = [], [], []
    for route in routes:
        tariff = tariff_of(route.models, portfolio, inputs)
        tariff, of_deductibles = with_claim_sizes(tariff, comparison, reported, inputs)
        trends, of_trends = cost_trends(spec, route.name, comparison, portfolio)
        tariffs.append(tariff)
        balances.append(balances_of(spec, reported, tariff, trends))
        remarks.append(of_trends + of_deductibles)
    rows = [
        measure(route, spec, reported, tariff, own)
        for route, tariff, own in zip(routes, tariffs, balances, strict=True)
    ]
    metric = (
        "cv_mse" if spec.validation and spec.validation.metric in ("mse", "rmse") else "cv_deviance"
    )
    allowed = [
        i
        for i, route in enumerate(routes)
        if route.is_eligible and premium.route in ("auto", route.name)
    ]
    best = min(allowed, key=lambda i: loss_of(rows[i].get(metric), metric))
    tariff, own = tariffs[best], balances[best]

    discount = premium.columns.get("no_claims_discount")
    pricing = Pricing(
        routes[best].name,
        {balance.claim_type or "": balance.loading for balance in own},
        per_policy=premium.expenses.per_policy,
        per_claim=premium.expenses.per_claim,
        expense_share=premium.expenses.share,
        profit=premium.profit,
        minimum=premium.minimum,
        round_to=premium.round_to,
        experience=_experience(spec, tariff),
        trend_loadings={
            balance.claim_type or "": balance.trend_loading
            for balance in own
            if abs(balance.trend_loading - 1) > 1e-12
        },
        has_payable=True,
        no_claims_discount=discount and inputs.source.column(discount, "").name,
        caps=_caps(inputs),
    )
    tariff = replace(tariff, pricing=pricing)
    if premium.smooths:
        costs = {balance.claim_type: balance.trended * balance.loading for balance in own}
        tariff = smoothed_tariff(portfolio, tariff, premium, costs)
    loadings = [balance.as_row() for balance in own]
    totals = portfolio.blocks.sum(partial(_totals, tariff=tariff))
    tables |= {
        "routes": table_of((row | {"selected": i == best} for i, row in enumerate(rows)), ROUTES),
        "loadings": table_of(loadings, LOADINGS),
        "premium_steps": table_of(_steps(portfolio, pricing, totals, loadings), PREMIUM_STEPS),
    }
    is_settled = premium.minimum or spec.scoring.zero_prices
    own = [replace(balance, free_rows=0) if is_settled else balance for balance in own]
    warnings = [warning for balance in own for warning in balance.warnings(pricing.route)]
    if totals[ZERO_PRICE] and not spec.scoring.zero_prices:
        exposure = portfolio.sums["exposure"]
        warnings.append(zero_premium_warning(totals[ZERO_PRICE], exposure, totals["premium"]))
    return Priced(
        tariff, tables, remarks[best] + warnings, totals[PAYABLE] / portfolio.sums["exposure"]
    )


def _caps(inputs: Inputs) -> Caps | None:
    premium = inputs.spec.premium
    if premium.max_change is None or premium.current is None:
        return None
    column = inputs.source.column(premium.current, "premium.current").name
    return Caps(column, premium.max_change.up, premium.max_change.down)


def _experience(spec: Spec, tariff: Tariff) -> str:
    """Which experience rating the premium charges.

    A scale is charged only if the spec asks for that, since one may be fitted just to be studied.
    """
    has_factor = bool(tariff.own_effects or spec.credibility)
    wanted = spec.premium.experience or (
        "none" if spec.premium.no_claims_discount else "credibility"
    )
    return "none" if wanted == "credibility" and not has_factor else wanted


def with_steps(steps: pa.Table, amounts: Mapping[str, float]) -> pa.Table:
    """`premium_steps`, followed by those of these steps that change the premium."""
    rows = steps.to_pylist()
    for position, (step, amount) in enumerate(amounts.items(), _A_PRIORI_STEPS):
        level = rows[-1]["premium"] + amount
        if abs(amount) > 1e-9 * level:
            rows.append({"position": position, "step": step, "amount": amount, "premium": level})
    return table_of(rows, PREMIUM_STEPS)


def _totals(block: Block, tariff: Tariff) -> dict[str, float]:
    figures = tariff.figures_of(block)
    figures[ZERO_PRICE] = has_zero_price(figures).astype(float)
    names = (*STEPS, PAYABLE, ZERO_PRICE)
    return {name: float(figures[name] @ block.values["exposure"]) for name in names}


def _steps(
    portfolio: Portfolio,
    pricing: Pricing,
    found: Mapping[str, float],
    loadings: list[dict[str, Any]],
) -> Iterator[dict[str, Any]]:
    """The portfolio's mean premium per year, after each step that changes it."""
    balanced = [row["modelled_cost"] * row["balance"] for row in loadings]
    with_excess = [x * row["large_loss_loading"] for x, row in zip(balanced, loadings, strict=True)]
    levels = {
        "modelled cost": sum(row["modelled_cost"] for row in loadings),
        "balance and nil claims": sum(balanced),
        "large losses": sum(with_excess),
        "recoveries": sum(
            x * row["recoveries_loading"] for x, row in zip(with_excess, loadings, strict=True)
        ),
        "trend and controls": found["risk_premium"],
        "discounts and smoothing": found["gross_premium"],
        "fixed expenses": found["gross_premium"] + found["fixed_expenses"],
        "variable expenses": found["loaded_premium"] * (1 - pricing.profit),
        "profit": found["loaded_premium"],
        "minimum and rounding": found["premium"],
    }
    before = 0.0
    for position, (step, total) in enumerate(levels.items()):
        level = total / portfolio.sums["exposure"]
        if abs(level - before) > 1e-9 * level:
            yield {"position": position, "step": step, "amount": level - before, "premium": level}
            before = level


def _cohorts(portfolio: Portfolio, development: Development | None) -> pa.Table:
    years = portfolio.factors[COHORT].values or ()
    measures = ("exposure", "claim_count", "claim_amount")
    totals = portfolio.blocks.sum(
        lambda b: np.array([b.tally(m, b.codes[COHORT], len(years)) for m in measures])
    )
    rows = (
        dict(zip(COHORTS, (year, e, n, cost, ratio(n, e), ratio(cost, n)), strict=True))
        for year, e, n, cost in zip(years, *totals, strict=True)
    )
    table = table_of(rows, COHORTS)
    if development is None:
        return table
    counts = development.count(np.array(years, float))
    amounts = counts * development.size(np.array(years, float))
    table = table.append_column("ultimate_claim_count", pa.array(totals[1] * counts))
    return table.append_column("ultimate_claim_amount", pa.array(totals[2] * amounts))
