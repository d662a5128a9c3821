"""The steps from the models' means to the premium, for arrays and spreadsheet formulas alike."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from math import ceil
from typing import Any

import numpy as np

from sparkrate.spec.candidates import Target
from sparkrate.stats.families.base import NUMPY
from sparkrate.stats.linear_model import LinearModel

# The columns of `scores` that a premium adds, in the order of its steps.
STEPS = ("risk_premium", "gross_premium", "fixed_expenses", "loaded_premium", "premium")
PAYABLE = "payable_premium"
UNCAPPED = "uncapped_premium"
NET_FREQUENCY = "net_frequency"
# It travels with the figures until experience has been charged, and is no column of `scores`.
CURRENT = "current premium"
# In rounding units. In floating point, 200 times 1.15 is just below 230.
_SLACK = 1e-6

Deductible = float | str  # an amount, or a column
Deductibles = Mapping[str | None, Any]  # the rows' amounts, for the claim types that have any


@dataclass(frozen=True)
class Component:
    """A selected model."""

    model: str
    target: Target
    rates: LinearModel

    def as_json(self) -> dict[str, Any]:
        return {"model": self.model, **self.target._asdict(), "rates": self.rates.as_json()}

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> Component:
        target = Target(stored["section"], stored["claim_type"])
        return Component(stored["model"], target, LinearModel.from_json(stored["rates"]))


def modelled_costs(
    components: Sequence[Component],
    mean_of: Callable[[LinearModel], Any],
    deductibles: Deductibles,
    maths: Any,
) -> Iterator[tuple[str | None, Any]]:
    """By claim type, a year's cost: the burning cost if there is one, else frequency times size."""
    by_target = {component.target: component.rates for component in components}
    section = "burning_cost" if any(t.section == "burning_cost" for t in by_target) else "severity"
    for target, rates in by_target.items():
        if target.section == section == "burning_cost":
            yield target.claim_type, mean_of(rates)
        elif target.section == section:
            size = mean_of(rates)
            if target.claim_type in deductibles:
                size = maths.maximum(size - deductibles[target.claim_type], 0.0)
            yield (
                target.claim_type,
                mean_of(by_target[Target("frequency", target.claim_type)]) * size,
            )


def paid_claims(figures: Mapping[str, Any]) -> Any:
    """The claims of a year that cause expenses. None for a tariff without a frequency."""
    return figures.get(NET_FREQUENCY, figures.get("frequency"))


@dataclass(frozen=True)
class Caps:
    """How far a renewal may move from the premium in `column`, as shares of it."""

    column: str
    up: float | None
    down: float | None

    def as_json(self) -> dict[str, Any]:
        return {"column": self.column, "up": self.up, "down": self.down}


@dataclass(frozen=True)
class Pricing:
    route: str
    # By claim type, or "" for all: what turns the modelled cost into the whole cost.
    loadings: dict[str, float]
    smoothed: LinearModel | None = None  # the one multiplicative tariff, if there is one
    per_policy: float = 0.0
    per_claim: float = 0.0
    expense_share: float = 0.0
    profit: float = 0.0
    minimum: float = 0.0
    round_to: float | None = None
    experience: str = "none"  # or credibility, or scale
    # By claim type, what takes the models' own trends to the trend of the cost, where they differ.
    trend_loadings: dict[str, float] = field(default_factory=dict)
    has_payable: bool = False  # tariffs before format 3 do not say what is paid after a discount
    no_claims_discount: str | None = None  # a column
    rebalancing: float = 1.0
    # Covers add up, so each has its own multiplicative tariff. `smoothed` is then the first.
    further_smoothed: Sequence[LinearModel] = ()
    caps: Caps | None = None

    @property
    def smoothed_parts(self) -> list[LinearModel]:
        return [self.smoothed, *self.further_smoothed] if self.smoothed else []

    def loading(self, claim_type: str | None) -> float:
        """From the modelled cost to the whole cost, in the rating period."""
        return self.loadings[claim_type or ""] * self.trend_loadings.get(claim_type or "", 1.0)

    def risk_premium(self, costs: Mapping[str | None, Any]) -> Any:
        first, *others = (cost * self.loading(kind) for kind, cost in costs.items())
        return sum(others, first)

    def steps(
        self, gross: Any, claims: Any, discount: Any = None, current: Any = None
    ) -> dict[str, Any]:
        """From the gross premium on. `claims` are those of a year that exceed the deductible.

        Caps hold what is payable. Without `current` premiums, all rows are new business.
        """
        fixed = self.per_policy + self.per_claim * (claims if self.per_claim else 0 * gross)
        kept = 1 - self.expense_share - self.profit
        loaded = (gross + fixed) / kept
        premium = self.finished(loaded)
        steps = {"fixed_expenses": fixed, "loaded_premium": loaded, "premium": premium}
        if discount is not None:  # which takes nothing off the fixed expenses
            steps[PAYABLE] = self.finished((gross * (1 - discount) + fixed) / kept)
        elif self.has_payable:
            steps[PAYABLE] = premium
        if self.caps is not None:
            steps[UNCAPPED] = steps[PAYABLE]
            if current is not None:
                steps[PAYABLE] = self.capped(steps[UNCAPPED], current)
            if discount is None:
                steps["premium"] = steps[PAYABLE]
        return steps

    def finished(self, loaded: Any) -> Any:
        """Rebalanced, and at least the minimum. Halves round up, and never to below the minimum."""
        premium = loaded if self.rebalancing == 1 else loaded * self.rebalancing
        if self.minimum:
            premium = np.maximum(premium, self.minimum)
        if unit := self.round_to:
            premium = np.maximum(_in_money(np.floor(premium / unit + 0.5), unit), self.least)
        return premium

    @property
    def least(self) -> float:
        """The lowest premium that is charged: the minimum, rounded up."""
        if not (unit := self.round_to):
            return self.minimum
        return float(_in_money(ceil(round(self.minimum / unit, 6)), unit))

    def capped(self, premium: Any, current: Any, maths: Any = NUMPY) -> Any:
        """A finished premium, held near the current one. A row without one above 0 is new.

        The limits are rounded inwards, so that rounding breaks no cap. The minimum overrides them.
        """
        assert self.caps is not None
        held, unit = premium, self.round_to
        if self.caps.down is not None:
            lowest = current * (1 - self.caps.down)
            if unit:
                lowest = _in_money(-maths.floor(_SLACK - lowest / unit), unit)
            held = maths.maximum(held, lowest)
        if self.caps.up is not None:
            highest = current * (1 + self.caps.up)
            if unit:
                highest = _in_money(maths.floor(highest / unit + _SLACK), unit)
            held = maths.minimum(held, highest)
            if self.minimum:
                held = maths.maximum(held, self.least)
        return maths.where(current > 0, held, premium)

    def as_json(self) -> dict[str, Any]:
        """As a stored tariff holds it. These keys must never change."""
        return {
            "route": self.route,
            "loadings": self.loadings,
            "smoothed": self.smoothed and self.smoothed.as_json(),
            "per_policy": self.per_policy,
            "per_claim": self.per_claim,
            "expense_share": self.expense_share,
            "profit": self.profit,
            "minimum": self.minimum,
            "round_to": self.round_to,
            "experience": self.experience,
            "trend_loadings": self.trend_loadings,
            "has_payable": self.has_payable,
            "no_claims_discount": self.no_claims_discount,
            "rebalancing": self.rebalancing,
            "further_smoothed": [part.as_json() for part in self.further_smoothed],
            **({"max_change": self.caps.as_json()} if self.caps else {}),
        }

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> Pricing:
        return Pricing(
            route=stored["route"],
            loadings=stored["loadings"],
            smoothed=stored["smoothed"] and LinearModel.from_json(stored["smoothed"]),
            per_policy=stored["per_policy"],
            per_claim=stored["per_claim"],
            expense_share=stored["expense_share"],
            profit=stored["profit"],
            minimum=stored["minimum"],
            round_to=stored["round_to"],
            experience=stored["experience"],
            # From format 3 on.
            trend_loadings=stored.get("trend_loadings", {}),
            has_payable=stored.get("has_payable", False),
            no_claims_discount=stored.get("no_claims_discount"),
            rebalancing=stored.get("rebalancing", 1.0),
            further_smoothed=list(map(LinearModel.from_json, stored.get("further_smoothed", []))),
            caps=Caps(**stored["max_change"]) if "max_change" in stored else None,
        )


def _in_money(units: Any, unit: float) -> Any:
    """Dividing by 100 gives the nearest number to an amount in cents, and 0.01 times it may not."""
    return units / round(1 / unit) if (1 / unit).is_integer() else units * unit
