"""Prices that a tariff can work out but that nobody should trust: far out of range, or zero."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from sparkrate.errors import counted
from sparkrate.portfolio.levels import Factor
from sparkrate.price_warnings import PriceWarning
from sparkrate.sources.arrays import Flags
from sparkrate.stats.block import Floats, add

if TYPE_CHECKING:
    from sparkrate.tariff.tariff import Tariff

ZERO_PRICE = "price of zero"
# The figure that stands for a tariff's price, in order of choice, and below what it is zero.
_ZERO_BELOW = {"premium": 0.005, "frequency": 1e-6, "severity": 0.005}


def far_reason(factor: str) -> str:
    return f"{factor} far outside the fitted range"


def far_outside(factor: Factor, numbers: Floats) -> Flags:
    """Beyond the fitted range by more than half its width, on the scale of the model."""
    assert factor.span is not None
    low, high = np.log(factor.span) if factor.log else factor.span
    limits = np.array([low - (high - low) / 2, high + (high - low) / 2])
    low, high = np.exp(limits) if factor.log else limits
    return (numbers < low) | (numbers > high)


def price_name(scores: Mapping[str, Any]) -> str:
    return next(name for name in _ZERO_BELOW if name in scores)


def has_zero_price(scores: Mapping[str, Any]) -> Flags:
    name = price_name(scores)
    is_zero: Flags = scores[name] < _ZERO_BELOW[name]
    return is_zero


def zero_premium_warning(free: float, exposure: float, premiums: float) -> str:
    """For a fit in which `free` of the `exposure` pays nothing, and the rest pays `premiums`."""
    rest = exposure - free
    against = (
        f", against a mean of {premiums / rest:,.2f} for the rest" if premiums and rest else ""
    )
    return PriceWarning(
        f"{free / exposure:.1%} of the exposure has a {ZERO_PRICE}{against}. Set premium.minimum, "
        "or set scoring.zero_prices to reject or accept.",
        free / exposure,
    )


@dataclass(frozen=True)
class FarRows:
    """The scored rows that are far outside one factor's range."""

    rows: int
    lowest: float
    highest: float
    price: float  # their total as scored
    price_at_edge: float

    def __add__(self, other: FarRows) -> FarRows:
        return FarRows(
            self.rows + other.rows,
            min(self.lowest, other.lowest),
            max(self.highest, other.highest),
            self.price + other.price,
            self.price_at_edge + other.price_at_edge,
        )


@dataclass(frozen=True)
class DoubtfulPrices:
    """Totals of the scored rows that the tariff has no instruction for."""

    rows: int = 0
    price: float = 0.0  # the total of all rows
    zero_rows: int = 0
    far: dict[str, FarRows] = field(default_factory=dict)  # by factor
    # By what is said of them, the rows with a doubtful deductible or discount.
    terms: dict[str, int] = field(default_factory=dict)

    def __add__(self, other: DoubtfulPrices) -> DoubtfulPrices:
        return DoubtfulPrices(
            self.rows + other.rows,
            self.price + other.price,
            self.zero_rows + other.zero_rows,
            add(self.far, other.far),
            add(self.terms, other.terms),
        )

    def warnings(self, tariff: Tariff) -> Iterator[str]:
        name = "premium" if tariff.pricing else price_name(dict.fromkeys(_figures(tariff)))
        form = ".4g" if name == "frequency" else ",.2f"
        for factor in tariff.factors:
            if (far := self.far.get(factor.name)) is None or factor.span is None:
                continue
            low, high = factor.span
            example = far.highest if far.highest > high else far.lowest
            yield PriceWarning(
                f"{counted(far.rows, 'row')} with {far_reason(factor.name)} of {low:,.10g} to "
                f"{high:,.10g}, such as {example:,.10g}: the mean {name} is "
                f"{_shown(far.price / far.rows, form)}, against "
                f"{_shown(far.price_at_edge / far.rows, form)} at the edge of the range. Correct "
                "the data, or set scoring.out_of_range to reject, hold or accept.",
                (far.price - far.price_at_edge) / (self.price or 1.0),
            )
        for remark, rows in self.terms.items():
            if rows:
                yield PriceWarning(f"{counted(rows, 'row')} with {remark}")
        if self.zero_rows:
            others = self.rows - self.zero_rows
            against = f", against {_shown(self.price / others, form)} for others" if others else ""
            minimum = "fit with premium.minimum, or " if tariff.pricing else ""
            yield PriceWarning(
                f"{counted(self.zero_rows, 'row')} with a {ZERO_PRICE}: the {name} is 0{against}. "
                f"To settle this, {minimum}set scoring.zero_prices to reject or accept.",
                0.0 if self.far else self.zero_rows / self.rows,  # a likely cause comes first
            )


def _figures(tariff: Tariff) -> list[str]:
    return [component.target.section for component in tariff.components]


def _shown(price: float, form: str) -> str:
    return format(price, form if price < 1e12 else ".3g")
