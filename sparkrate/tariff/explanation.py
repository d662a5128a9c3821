"""How a quote came about: its levels, the relativities of the rating tables, and each step."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sparkrate.portfolio.levels import MISSING, Factor
from sparkrate.stats.block import number_key
from sparkrate.tariff.coding import CodedRows
from sparkrate.tariff.export.products import Product
from sparkrate.tariff.export.recipe import Recipe
from sparkrate.tariff.one_coded_row import OneCodedRow
from sparkrate.tariff.premium import PAYABLE, UNCAPPED, Pricing
from sparkrate.tariff.scorer import charged_column

if TYPE_CHECKING:
    from sparkrate.tariff.tariff import Tariff


class Explainer:
    """Explains the quotes of one tariff, under the names that its export uses."""

    def __init__(self, tariff: Tariff) -> None:
        self._tariff, self._products = tariff, Recipe.of(tariff).products
        # A factor may be a random effect in one model and a fixed term in another.
        self._random_terms = {
            id(terms[name][0])
            for model in tariff.linear_models
            for terms in model.terms.values()
            for name in model.random
            if name in terms
        }

    def explain(self, coded: CodedRows, quote: Mapping[str, Any]) -> dict[str, Any]:
        assert isinstance(coded, OneCodedRow)
        pricing = self._tariff.pricing
        return {
            "levels": {factor.name: self._level(factor, coded) for factor in self._tariff.factors},
            "base_rates": {own.name: own.base for own in self._products},
            "relativities": {own.name: self._relativities(own, coded) for own in self._products},
            "steps": _steps(pricing, quote) if pricing else {},
        }

    def _level(self, factor: Factor, coded: CodedRows) -> str | float | None:
        if factor.name in coded.unseen and factor.name in self._tariff.random_factors:
            return None
        if factor.values is None:
            return str(factor.levels[coded.block.codes[factor.name].item()])
        number: float = coded.block.values[number_key(factor.name)].item()
        return MISSING if number != number else number

    def _relativities(self, product: Product, coded: OneCodedRow) -> dict[str, float]:
        effects: dict[str, float] = {}
        for term, coefficients in product.terms:
            is_new = id(term) in self._random_terms and term.factors[0] in coded.unseen
            name = ":".join(own.name for own in self._tariff.factors if own.name in term.factors)
            effect = 0.0 if is_new else coded.effect(term, coefficients)
            effects[name] = effects.get(name, 0.0) + effect
        return effects if product.is_sum else {n: float(np.exp(x)) for n, x in effects.items()}


def _steps(pricing: Pricing, quote: Mapping[str, Any]) -> dict[str, float | None]:
    """The premium after each step that the tariff has."""
    steps = {name: quote[name] for name in ("risk_premium", "gross_premium")}
    cost, loaded = quote["gross_premium"], quote["loaded_premium"]
    if pricing.experience != "none":
        steps["with_experience"] = cost = cost * quote[charged_column(pricing)]
    if pricing.per_policy or pricing.per_claim:
        steps["with_fixed_expenses"] = cost + quote["fixed_expenses"]
    steps["loaded_premium"] = loaded
    if pricing.rebalancing != 1:
        steps["rebalanced"] = float(replace(pricing, minimum=0, round_to=None).finished(loaded))
    if pricing.minimum:
        steps["with_minimum"] = float(replace(pricing, round_to=None).finished(loaded))
    last = ["premium", UNCAPPED, PAYABLE] if pricing.no_claims_discount else [UNCAPPED, "premium"]
    return steps | {name: quote[name] for name in last if name in quote}
