"""What experience rating does to the portfolio's total, and the one factor that keeps a total."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sparkrate.errors import InputError
from sparkrate.price_warnings import PriceWarning
from sparkrate.pricing.premium.capped_total import capped_factor
from sparkrate.pricing.premium.charging import ChargedPortfolio, ChargedRows
from sparkrate.stats.block import Floats
from sparkrate.tariff.premium import PAYABLE, Pricing

# Premiums within 0.002% of each other are summed as one, at their mean.
_STEPS_PER_LOG = 50_000
_NOTABLE_OFF_BALANCE = 0.02
_NOTABLE_MISS = 0.001
EXPERIENCE_STEPS = {"scale": "bonus-malus scale", "credibility": "experience rating"}


def rebalanced(pricing: Pricing, portfolio: ChargedPortfolio) -> tuple[Pricing, list[str]]:
    """With the factor that keeps the total of the current premiums, and warnings.

    Without current premiums, it keeps the total that claims, expenses and profit need.
    """
    kept = "the current premiums" if portfolio.has_current else "the premiums that the tariff needs"
    if pricing.caps is None:
        factor, miss = _uncapped_factor(pricing, portfolio, kept)
    else:
        factor, miss = capped_factor(pricing, portfolio)
    warnings = []
    if abs(miss) > _NOTABLE_MISS:
        warnings.append(
            f"premium.rebalance: with premiums rounded to {pricing.round_to:g}, the nearest total "
            f"is {miss:+.1%} off {kept}. Choose a smaller premium.round_to."
        )
    return replace(pricing, rebalancing=factor), warnings


def _uncapped_factor(
    pricing: Pricing, portfolio: ChargedPortfolio, kept: str
) -> tuple[float, float]:
    """The factor, and the share by which it misses the total."""
    has_current = portfolio.has_current
    target, premiums = portfolio.sum(partial(_to_keep, pricing=pricing, has_current=has_current))
    if not target > 0 or not premiums.total.sum() > 0:
        raise InputError(
            "premium.rebalance: no row with exposure has both a current and a new premium above 0."
        )
    exposure = premiums.exposure.sum()
    if (least := premiums.charged(pricing, 0.0)) >= target:
        raise InputError(
            f"premium.rebalance: no factor can keep the total. The minimum alone comes to "
            f"{least / exposure:,.2f} a year, and {kept} average {target / exposure:,.2f}. Lower "
            "premium.minimum, or remove rebalance."
        )
    factor = _factor(premiums, pricing, target)
    return factor, premiums.charged(pricing, factor) / target - 1


def mean_premiums(pricing: Pricing, portfolio: ChargedPortfolio) -> dict[str, float]:
    """Per year: `a_priori`, `with_experience`, `rebalanced`, `capped`, and then `payable`."""
    exposure, *totals = portfolio.sum(partial(_totals, pricing=pricing))
    names = ("a_priori", "with_experience", "rebalanced", "capped", "payable")
    return {name: float(total / exposure) for name, total in zip(names, totals, strict=True)}


def off_balance_warnings(pricing: Pricing, means: dict[str, float]) -> list[str]:
    change = means["with_experience"] / means["a_priori"] - 1
    if pricing.rebalancing != 1 or abs(change) <= _NOTABLE_OFF_BALANCE:
        return []
    warning = (
        f"premium: on the portfolio as it stands, the {EXPERIENCE_STEPS[pricing.experience]} takes "
        f"the mean premium from {means['a_priori']:,.2f} to {means['with_experience']:,.2f} "
        f"({change:+.1%}). To keep the total, set premium.rebalance: true."
    )
    return [PriceWarning(warning, change)]


@dataclass(frozen=True)
class _Premiums:
    """Payable premiums before the minimum and rounding, summed by their size."""

    step: Any
    exposure: Floats
    total: Floats  # earned

    @staticmethod
    def of(step: Any, exposure: Floats, total: Floats) -> _Premiums:
        steps, place = np.unique(step, return_inverse=True)
        sums = (np.bincount(place, own, len(steps)).astype(float) for own in (exposure, total))
        return _Premiums(steps, *sums)

    def __add__(self, other: _Premiums) -> _Premiums:
        names = ("step", "exposure", "total")
        return _Premiums.of(*(np.append(getattr(self, n), getattr(other, n)) for n in names))

    def charged(self, pricing: Pricing, factor: float) -> float:
        finished = replace(pricing, rebalancing=factor).finished(self.total / self.exposure)
        return float(self.exposure @ finished)


def _to_keep(rows: ChargedRows, pricing: Pricing, has_current: bool) -> list[Any]:
    plain, exposure = replace(pricing, minimum=0.0, round_to=None), rows["exposure"]
    new = rows.premiums(plain)[PAYABLE]
    old = rows.current if has_current else rows.premiums(plain, a_priori=True)[PAYABLE]
    counts = (exposure > 0) & np.isfinite(old + new)
    own = np.flatnonzero(counts & (old > 0) if has_current else counts)
    exposure, new = exposure[own], new[own]
    step = np.rint(np.log(np.fmax(new, 1e-300)) * _STEPS_PER_LOG).astype(np.int32)
    return [float(exposure @ old[own]), _Premiums.of(step, exposure, exposure * new)]


def _factor(premiums: _Premiums, pricing: Pricing, target: float) -> float:
    unrounded = replace(pricing, minimum=pricing.least, round_to=None)
    low, high = 0.0, target / float(premiums.total.sum())  # a minimum only adds to the total
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if premiums.charged(unrounded, middle) < target else (low, middle)
        )
    if not pricing.round_to:
        return high
    # Rounding makes the total jump. A search for the jump would end on it, where a spreadsheet
    # might round the other way, so this tries a grid instead. Of equal totals, the first is taken.
    reach = min(pricing.round_to * float(premiums.exposure.sum()) / target, 0.9)
    trials = high * (1 + reach * np.array(sorted(np.linspace(-1, 1, 203), key=abs)))
    misses = [round(abs(premiums.charged(pricing, trial) / target - 1), 12) for trial in trials]
    return float(trials[np.argmin(misses)])


def _totals(rows: ChargedRows, pricing: Pricing) -> Floats:
    uncapped = replace(pricing, caps=None)
    before, after = replace(uncapped, rebalancing=1.0), rows.premiums(pricing)
    figures = [rows.premiums(before, a_priori=own)["premium"] for own in (True, False)]
    figures.append((rows.premiums(uncapped) if pricing.caps else after)["premium"])
    table = np.array([np.ones(len(after[PAYABLE])), *figures, after["premium"], after[PAYABLE]])
    is_rated = np.isfinite(table).all(axis=0)
    return np.asarray(table[:, is_rated] @ rows["exposure"][is_rated])
