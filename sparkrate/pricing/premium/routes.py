"""Compares the ways to a risk premium, out of fold and on the same policies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from sparkrate.diagnostics.lift import Ordering, out_of_fold
from sparkrate.models.model import FittedModel
from sparkrate.models.selection import ModelComparison
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.portfolio.responses import Costing
from sparkrate.pricing.premium.loadings import Balance
from sparkrate.spec.candidates import COST_POWER
from sparkrate.spec.model import Spec
from sparkrate.stats.block import Block, Floats
from sparkrate.stats.families.dispersion import unit_deviance
from sparkrate.stats.linear_model import LinearModel
from sparkrate.tabular import FLAG, numbers, texts
from sparkrate.tariff.premium import Component
from sparkrate.tariff.tariff import Tariff

ROUTES = {
    **texts("route", "models"),
    "selected": FLAG,
    **numbers("cv_deviance", "cv_mse", "gini", "predicted", "observed"),
}


@dataclass(frozen=True)
class Route:
    """One way to the risk premium: frequency times severity, or a burning cost."""

    name: str
    models: list[FittedModel]  # those that give the cost, and the frequency in any case
    is_eligible: bool  # whether its models were all selected, so that it may set the price

    @property
    def costing_models(self) -> list[FittedModel]:
        own = [model for model in self.models if model.candidate.section == "burning_cost"]
        return own or self.models


def routes_of(comparison: ModelComparison) -> list[Route]:
    """Each burning-cost candidate is a route, unless they go by claim type."""
    winners: dict[str, list[FittedModel]] = {"frequency": [], "severity": [], "burning_cost": []}
    for target, model in comparison.winners.items():
        winners[target.section].append(model)
    frequency, routes = winners["frequency"], []
    if frequency and winners["severity"]:
        routes.append(Route("frequency_severity", frequency + winners["severity"], True))
    if winners["burning_cost"]:
        routes.append(Route("burning_cost", frequency + winners["burning_cost"], True))
    return routes + [
        Route("burning_cost", [*frequency, loser], False)
        for loser in comparison.models.values()
        if loser.candidate.target == ("burning_cost", None)
        and loser.converged
        and loser.sets_prices
        and not comparison.is_selected(loser)
    ]


def components_by_fold(models: Sequence[FittedModel]) -> dict[int, list[Component]]:
    """For each fold, the models as they were fitted without it."""
    numbers = sorted({number for model in models for number in model.fold_models})
    return {
        number: [Component(m.name, m.candidate.target, m.rates_without(number)) for m in models]
        for number in numbers
    }


def measure(
    route: Route, spec: Spec, portfolio: Portfolio, tariff: Tariff, balances: Sequence[Balance]
) -> dict[str, Any]:
    """A row of `routes`: errors in the capped cost per unit of exposure."""
    row = {"route": route.name, "models": " + ".join(model.name for model in route.costing_models)}
    if not (by_fold := components_by_fold(route.costing_models)):
        return row
    overall = sum(balance.capped for balance in balances) / portfolio.sums["exposure"]
    factors = {balance.claim_type: balance.balance for balance in balances}
    costings = [Costing.of(spec, kind) for kind in factors]
    errors, ordering = portfolio.blocks.sum(
        partial(
            _errors,
            tariff=tariff,
            by_fold=by_fold,
            costings=costings,
            factors=factors,
            overall=overall,
        )
    )
    exposure, predicted, observed = ordering.table.sum(axis=1)
    figures = (*errors / exposure, ordering.gini(), predicted / exposure, observed / exposure)
    return row | dict(zip(list(ROUTES)[3:], figures, strict=True))


def _errors(
    block: Block,
    tariff: Tariff,
    by_fold: Mapping[int, list[Component]],
    costings: Sequence[Costing],
    factors: Mapping[str | None, float],
    overall: float,
) -> list:
    by_costing, found = [costing.costs(block) for costing in costings], []
    amount = np.sum([own.values["amount"] for own in by_costing], axis=0)
    costs = Block(by_costing[0].codes, by_costing[0].values | {"amount": amount})
    if factors.keys() <= tariff.covers.keys():  # a row without any cover has no cost to predict
        holds_any = np.any([costs.codes[cover] for cover in tariff.covers.values()], axis=0)
        costs = costs.take(np.flatnonzero(holds_any))
    for rows, components in out_of_fold(costs, by_fold, []):
        mean_of = cache(partial(LinearModel.predict, block=rows))
        by_type = tariff.costs(components, mean_of, tariff.deductibles(rows))[0]
        predicted = np.sum([cost * factors[kind] for kind, cost in by_type.items()], axis=0)
        found.append([rows.values["exposure"], predicted, rows.values["amount"]])
    exposure, predicted, observed = np.hstack(found)
    # A row without a modelled cost has its own warning. Here, one claim on it would decide all.
    predicted = np.where(predicted == 0, overall, predicted)
    with np.errstate(all="ignore"):
        deviance: Floats = unit_deviance(observed, predicted, COST_POWER)
    errors = np.array(
        [exposure @ np.nan_to_num(deviance, nan=np.inf), exposure @ (observed - predicted) ** 2]
    )
    return [
        errors,
        Ordering.of(predicted / overall, exposure, exposure * predicted, exposure * observed),
    ]
