"""A tariff's arithmetic: products of relativities, and the steps from them to the premium."""

from __future__ import annotations

import operator
from dataclasses import dataclass, field
from functools import reduce
from math import exp, prod
from typing import Any

import numpy as np

from sparkrate.portfolio.levels import spell
from sparkrate.spec.candidates import Target
from sparkrate.stats.linear_model import LinearModel
from sparkrate.stats.terms import Term
from sparkrate.tariff.claim_sizes import ClaimSizes
from sparkrate.tariff.export.deductibles import Left, steps_of, table_name
from sparkrate.tariff.export.formulas import SPREADSHEET, Calculation, call
from sparkrate.tariff.export.names import model_names, type_suffixes
from sparkrate.tariff.export.products import Product, centred_terms, product_of
from sparkrate.tariff.premium import (
    NET_FREQUENCY,
    PAYABLE,
    UNCAPPED,
    Caps,
    Component,
    Pricing,
    modelled_costs,
)
from sparkrate.tariff.tariff import Tariff

_MEANS = {
    "frequency": "Expected claims per year",
    "severity": "Expected cost per claim",
    "burning_cost": "Expected cost per year",
}


@dataclass(frozen=True)
class Step:
    """A value, or a formula of the products and of earlier steps."""

    name: str
    meaning: str
    value: float | None = None
    formula: str | None = None
    is_input: bool = False  # then each policy has its own value, and this is a new one's
    column: str | None = None  # of the policies, that an input is read from


@dataclass
class Recipe:
    """How to work out a tariff's premium by hand: its products, then its steps, with notes."""

    products: list[Product] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    look_ups: dict[str, ClaimSizes] = field(default_factory=dict)  # by the name of their table
    covers: dict[str, str] = field(default_factory=dict)  # the name of each one's product

    @staticmethod
    def of(tariff: Tariff, new_policy: float = 1.0) -> Recipe:
        """`new_policy` is the experience factor of a policy with no history."""
        recipe, names = Recipe(), model_names(tariff.scored)
        recipe._add_covers(tariff)
        means = {
            id(component.rates): recipe._within_cover(
                component.rates, recipe._model(component, name, tariff)
            )
            for component, name in zip(tariff.scored, names, strict=True)
        }
        if len(counts := [means[id(rates)] for rates in tariff.models_of("frequency")]) > 1:
            recipe._step("frequency", "Claims of all types per year", reduce(operator.add, counts))
        if tariff.pricing:
            recipe._premium(tariff, tariff.pricing, recipe._gross(tariff, means), new_policy)
        if tariff.own_effects and not tariff.takes_experience:
            recipe.notes.append("The figures are a priori: no policy's own experience is in them.")
        for factor in tariff.all_factors:
            if (place := tariff.held.get(factor.name)) is not None:
                level = factor.levels[int(place)] if factor.values is None else spell(place)
                recipe.notes.append(f"{factor.name} is held at {level}, which is in the figures.")
        return recipe

    def _step(
        self, name: str, meaning: str, value: Any, is_input: bool = False, column: str | None = None
    ) -> Calculation:
        figure, formula = (None, value.text) if isinstance(value, Calculation) else (value, None)
        self.steps.append(Step(name, meaning, figure, formula, is_input, column))
        return Calculation(name)

    def _add_covers(self, tariff: Tariff) -> None:
        suffixes = type_suffixes(tariff.scored)
        for kind, cover in tariff.covers.items():
            self.covers[cover] = name = f"cover{suffixes[kind]}"
            term = (Term({cover: 2}), np.array([-np.inf, 0.0]))
            meaning = f"1 for a policy that holds the cover for {kind}, and otherwise 0"
            self.products.append(Product(name, meaning, 1.0, [term]))

    def _within_cover(self, rates: LinearModel, value: Calculation) -> Calculation:
        return value * Calculation(self.covers[rates.cover]) if rates.cover else value

    def _model(self, component: Component, name: str, tariff: Tariff) -> Calculation:
        rates, (section, kind) = component.rates, component.target
        family, link = rates.family, rates.family.link
        model = f"model {component.model} ({family.name})"
        what = _MEANS[section] if family.predicts_mean else f"The {section} quantile"
        meaning = f"{what}{f' of type {kind}' if kind else ''}, by {model}"
        if rates.is_multiplicative:
            self.products.append(product_of(name, meaning, rates, tariff))
            return Calculation(name)
        parts = []
        for part in family.parts:
            intercept, terms = centred_terms(rates, part, tariff)
            own, about = f"{name}_{part}", f"The {part} part of {model}"
            if part in family.odds_parts:
                about += ", as odds"
            if part == "mean" and not link.is_log:
                unit = link.unit**link.power
                terms = [(term, values * unit) for term, values in terms]
                about += ", on the scale of its link"
                self.products.append(Product(own, about, intercept * unit, terms, is_sum=True))
                parts.append(
                    Calculation(own) if link.power == 1 else Calculation(own) ** (1 / link.power)
                )
            elif terms:
                self.products.append(Product(own, about, exp(intercept), terms))
                parts.append(Calculation(own))
            else:
                parts.append(self._step(own, about, exp(intercept)))
        return self._step(name, meaning, family.mean(parts, SPREADSHEET))

    def _gross(self, tariff: Tariff, means: dict[int, Calculation]) -> Calculation:
        pricing, name = tariff.pricing, "gross_premium"
        assert pricing is not None
        meaning = "The premium per year before expenses and profit"
        if pricing.smoothed:
            return self._smoothed(tariff, pricing.smoothed_parts, means, meaning)
        costing = tariff.models_of("burning_cost") or [
            component.rates for component in tariff.scored
        ]
        is_one = len(pricing.loadings) == 1 and all(rates.is_multiplicative for rates in costing)
        if is_one and not tariff.covers and not any(tariff.deductible_by_type.values()):
            names = [means[id(rates)].text for rates in costing]
            own = [product for product in self.products if product.name in names]
            (loading,) = map(pricing.loading, pricing.loadings)
            meaning += f": {' times '.join(names)}, times a loading of {loading:.15g} for balance, "
            meaning += "large losses and recoveries"
            base = prod(product.base for product in own) * loading
            terms = [term for product in own for term in product.terms]
            self.products.insert(0, Product(name, meaning, base, terms))
            return Calculation(name)
        self.notes.append(
            "This premium is not one product of relativities, so each model has its own columns. "
            "To make it one, fit with premium.smooth: true."
        )
        deductibles = self._deductibles(tariff)
        left = self._left(tariff, means, deductibles)
        deductibles |= {kind: own.modelled for kind, own in left.items()}
        costs = modelled_costs(
            tariff.scored, lambda rates: means[id(rates)], deductibles, SPREADSHEET
        )
        loaded = []
        for number, (kind, cost) in enumerate(costs, 1):
            about = f"For balance, large losses and recoveries{f', on {kind}' if kind else ''}"
            label, loading = f"loading_{number}" if kind else "loading", pricing.loading(kind)
            if kind in left:
                cost, loading = (
                    cost * left[kind].cost,
                    loading * tariff.claim_sizes[kind].cost_loading,
                )
            loaded.append(cost * self._step(label, about, loading))
        meaning += ": each modelled cost, net of any deductible, times its loading"
        return self._step(name, meaning, reduce(operator.add, loaded))

    def _smoothed(
        self, tariff: Tariff, parts: list[LinearModel], means: dict[int, Calculation], meaning: str
    ) -> Calculation:
        is_gross = not (tariff.claim_sizes or tariff.covers)
        stem = "gross_premium" if is_gross else "smoothed_rate"
        meaning += ", and before any no-claims discount"
        about = f"{meaning} or higher deductible" if tariff.claim_sizes else meaning
        self.notes.append(
            f"The tariff is smoothed, so {stem} is not the product of the models' own columns."
        )
        deductibles, left, suffixes = {}, {}, type_suffixes(tariff.scored)
        if tariff.claim_sizes:
            deductibles = self._deductibles(tariff)
            left = self._left(tariff, means, deductibles)
        kinds, rates = {cover: kind for kind, cover in tariff.covers.items()}, []
        for place, part in enumerate(parts):
            suffix = suffixes[kinds[part.cover]] if part.cover else ""
            own = f"{about}, for {kinds[part.cover]}" if part.cover else about
            self.products.insert(place, product_of(stem + suffix, own, part, tariff))
            rate = self._within_cover(part, Calculation(stem + suffix))
            if tariff.claim_sizes_of(part.cover):
                relativity = self._smoothed_deductible(tariff, part.cover, deductibles, left)
                leaves = "What the policy's deductible leaves of the premium"
                rate *= self._step(f"deductible_relativity{suffix}", leaves, relativity)
            rates.append(rate)
        total = reduce(operator.add, rates)
        return total if is_gross else self._step("gross_premium", meaning, total)

    def _smoothed_deductible(
        self,
        tariff: Tariff,
        cover: str | None,
        deductibles: dict[str | None, Calculation],
        left: dict[str | None, Left],
    ) -> Calculation:
        relativity, suffixes = Calculation.of(1), type_suffixes(tariff.scored)
        models = {own.target: own.rates for own in tariff.scored}
        for kind, sizes in tariff.claim_sizes_of(cover).items():
            own, model = left[kind], models.get(Target("severity", kind), sizes.size)
            smoothed = sizes.smoothed_size
            if smoothed and model and smoothed.factors != model.factors:  # it lacks a fixed factor
                ending = f"_smoothed{suffixes[kind]}"
                size = self._size(smoothed, kind, ending, tariff)
                own = steps_of(sizes, deductibles[kind], size, suffixes[kind], ending, self._step)
            relativity -= sizes.share * (1 - own.cost)
        return call("MAX", relativity, 0)

    def _left(
        self,
        tariff: Tariff,
        means: dict[int, Calculation],
        deductibles: dict[str | None, Calculation],
    ) -> dict[str | None, Left]:
        """The steps to what each deductible leaves, and to the claims that remain of all types."""
        left, suffixes = {}, type_suffixes(tariff.scored)
        by_target = {own.target: means[id(own.rates)] for own in tariff.scored}
        for kind, sizes in tariff.claim_sizes.items():
            suffix = suffixes[kind]
            size = by_target.get(Target("severity", kind))
            size = size or self._size(sizes.size, kind, suffix, tariff)
            left[kind] = steps_of(sizes, deductibles[kind], size, suffix, suffix, self._step)
            self.look_ups[table_name(suffix)] = sizes
        counts = []
        for (section, kind), count in by_target.items():
            key = kind if kind in left else None
            if section == "frequency" and key in left:
                counts.append(count * left[key].claims * tariff.claim_sizes[key].claims_loading)
            elif section == "frequency":
                counts.append(count)
        if left and counts:
            about = "Claims per year that exceed the deductible"
            self._step(NET_FREQUENCY, about, reduce(operator.add, counts))
        for name, (lowest, highest) in tariff.deductible_factors.items():
            if lowest > float("-inf"):
                self.notes.append(f"In the tables, take {spell(lowest)} for any {name} below that.")
            self.notes.append(f"In the tables, take {spell(highest)} for any {name} above that.")
        return left

    def _size(
        self, model: LinearModel | None, kind: str | None, ending: str, tariff: Tariff
    ) -> Calculation | None:
        if model is None:
            return None
        component = Component("for the deductible", Target("severity", kind), model)
        return self._model(component, f"claim_size{ending}", tariff)

    def _deductibles(self, tariff: Tariff) -> dict[str | None, Calculation]:
        """A step for each deductible. Claim types share it unless it is given by type."""
        steps: dict[str, Calculation] = {}
        found, suffixes = {}, type_suffixes(tariff.scored)
        for kind, given in tariff.deductible_by_type.items():
            is_own = isinstance(tariff.deductible, dict)
            name = "deductible" + (suffixes[kind] if is_own else "")
            if not given:
                continue
            if name not in steps and isinstance(given, str):
                lowest = tariff.claim_sizes[kind].lowest if kind in tariff.claim_sizes else 0.0
                about = f"The policy's {given}"
                if lowest:
                    about += (
                        f". Below {spell(lowest)}, the price lacks claims that were never reported"
                    )
                steps[name] = self._step(name, about, lowest, is_input=True, column=given)
            elif name not in steps:
                about = f"Taken off each claim{f' of type {kind}' if is_own else ''}"
                steps[name] = self._step(name, about, given)
            found[kind] = steps[name]
        return found

    def _premium(
        self, tariff: Tariff, pricing: Pricing, cost: Calculation, new_policy: float
    ) -> None:
        """As `Pricing.steps`, with a name for each figure, and without those that do nothing."""
        claims, step = Calculation(NET_FREQUENCY if tariff.claim_sizes else "frequency"), self._step
        if tariff.takes_experience:
            about = (
                "The relativity of the policy's level, from the table bonus_malus"
                if pricing.experience == "scale"
                else "The policy's bonus_malus_factor: the product of its effects in the run's "
                "table random_effects, or 1 if it is new"
            )
            factor = step("experience", about, new_policy, is_input=True)
            cost, claims = cost * factor, claims * factor
        fixed = []
        if pricing.per_policy:
            fixed.append(step("per_policy", "Expenses per policy and year", pricing.per_policy))
        if pricing.per_claim:
            fixed.append(step("per_claim", "Expenses per claim", pricing.per_claim) * claims)
        costs = {"premium": cost}
        if pricing.no_claims_discount:
            about = f"The policy's {pricing.no_claims_discount}, as a share such as 0.4"
            column = pricing.no_claims_discount
            discount = step("no_claims_discount", about, 0.0, is_input=True, column=column)
            costs[PAYABLE] = cost * (1 - discount)
        if fixed:
            expenses = step(
                "fixed_expenses", "Those expenses per year", reduce(operator.add, fixed)
            )
            costs = {name: own + expenses for name, own in costs.items()}
        shares = [
            step(name, f"{what}, as a share of the premium", share)
            for name, what, share in (
                ("expense_share", "Expenses", pricing.expense_share),
                ("profit", "Profit", pricing.profit),
            )
            if share
        ]
        if shares:
            kept = reduce(operator.sub, shares, Calculation.of(1))
            costs = {name: own / kept for name, own in costs.items()}
        costs["premium"] = step("loaded_premium", "With expenses and profit", costs["premium"])
        costs, about = self._finished(pricing, costs)
        if pricing.caps:
            paid = PAYABLE if PAYABLE in costs else "premium"
            costs[paid] = self._capped(pricing, pricing.caps, costs[paid])
            about += ", within the caps" if paid == "premium" else ""
        premium = step("premium", f"The premium per year{about}", costs["premium"])
        if pricing.has_payable:
            about = "What the policy pays per year, after any no-claims discount"
            step(PAYABLE, about, costs.get(PAYABLE, premium))

    def _capped(self, pricing: Pricing, caps: Caps, payable: Calculation) -> Calculation:
        limits = {"rise": caps.up, "fall": caps.down}
        moves = [f"{verb} by {100 * x:.10g}%" for verb, x in limits.items() if x is not None]
        about = (
            f"The policy's {caps.column}, or 0 for new business. A renewal may {' or '.join(moves)}"
        )
        current = self._step("current_premium", about, 0.0, is_input=True, column=caps.column)
        uncapped = self._step(UNCAPPED, "What the policy would pay without caps", payable)
        return Calculation.of(pricing.capped(uncapped, current, SPREADSHEET))

    def _finished(
        self, pricing: Pricing, premiums: dict[str, Calculation]
    ) -> tuple[dict[str, Calculation], str]:
        """As `Pricing.finished`, for each of the premiums. It also says in words what was done."""
        about = ""
        if pricing.rebalancing != 1:
            factor = self._step("rebalancing", "Keeps the portfolio's total", pricing.rebalancing)
            premiums = {name: own * factor for name, own in premiums.items()}
        if pricing.minimum:
            about = ", and no less than the minimum"
            minimum = self._step("minimum", "The lowest premium", round(pricing.least, 9))
            premiums = {name: call("MAX", own, minimum) for name, own in premiums.items()}
        if pricing.round_to:
            size = self._step("round_to", "Premiums are multiples of this", pricing.round_to)
            premiums = {n: call("INT", own / size + 0.5) * size for n, own in premiums.items()}
            about = f", rounded half up{about}"
        return premiums, about
