"""The rebalancing factor of a tariff that caps its renewals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sparkrate.errors import InputError
from sparkrate.pricing.premium.charging import ChargedPortfolio, ChargedRows
from sparkrate.stats.block import Floats, Integers
from sparkrate.tariff.premium import PAYABLE, Pricing

# Rows that reach a limit at factors within 0.002% of each other are summed as one.
_STEPS_PER_LOG = 50_000
_SAME = 1e-12  # totals that differ by less are equal
_NEAR_ENOUGH = 1e-6
_TRIALS = 41


def capped_factor(pricing: Pricing, portfolio: ChargedPortfolio) -> tuple[float, float]:
    """The factor that keeps the total of the current premiums, and the share by which it misses."""
    exposure, target, total = portfolio.sum(partial(_renewals, pricing=pricing))
    if not target > 0:
        raise InputError("premium.current: no row with exposure has a current premium above 0.")
    factor = 1.0
    if abs(total.at(1.0) / target - 1) > _SAME:
        _refuse_out_of_reach(pricing, total, target, exposure)
        factor = _nearest_to_one(total, target)
    if not pricing.round_to:
        return factor, 0.0

    def misses(trials: Floats) -> Floats:
        return portfolio.sum(partial(_charged, pricing=pricing, trials=trials)) / target - 1

    if abs(miss := float(misses(np.array([factor]))[0])) < _NEAR_ENOUGH:
        return factor, miss
    # Rounding makes the total jump, so this tries a grid. Of equal totals, the first is taken.
    reach = min(pricing.round_to * exposure / target, 0.9)
    trials = factor * (1 + reach * np.array(sorted(np.linspace(-1, 1, _TRIALS), key=abs)))
    found = misses(trials)
    best = np.argmin(np.abs(found).round(12))
    return float(trials[best]), float(found[best])


@dataclass(frozen=True)
class _Total:
    """The renewals' earned premium before rounding, as a function of the factor f.

    A row pays its lowest premium until f times its rate passes that, and stops at its highest. So
    the total is a broken line, whose slope changes by `slope` at the factor `height / slope`.
    """

    least: float
    step: Integers  # of that factor's log
    slope: Floats
    height: Floats

    @staticmethod
    def of(least: float, step: Integers, slope: Floats, height: Floats) -> _Total:
        steps, place = np.unique(step, return_inverse=True)
        sums = (np.bincount(place, own, len(steps)).astype(float) for own in (slope, height))
        return _Total(least, steps, *sums)

    def __add__(self, other: _Total) -> _Total:
        names = ("step", "slope", "height")
        columns = (np.append(getattr(self, name), getattr(other, name)) for name in names)
        return _Total.of(self.least + other.least, *columns)

    def at(self, factor: float) -> float:
        lines = factor * self.slope - self.height
        return self.least + float(lines[lines * self.slope > 0].sum())


def _counted(rows: ChargedRows, pricing: Pricing) -> tuple[Integers, Floats]:
    """The renewals that have exposure, and their rates before the factor and all limits."""
    plain = replace(pricing, minimum=0.0, round_to=None, caps=None, rebalancing=1.0)
    rate, current = rows.premiums(plain)[PAYABLE], rows.current
    own = np.flatnonzero((rows["exposure"] > 0) & (current > 0) & np.isfinite(current + rate))
    return own, rate[own]


def _renewals(rows: ChargedRows, pricing: Pricing) -> list[Any]:
    own, rate = _counted(rows, pricing)
    exposure, current = rows["exposure"][own], rows.current[own]
    lowest, highest = (
        pricing.capped(np.full(len(own), premium), current) for premium in (pricing.least, np.inf)
    )
    moves = (rate > 0) & (highest > lowest)
    stops = moves & np.isfinite(highest)
    limits, rates = np.append(lowest[moves], highest[stops]), np.append(rate[moves], rate[stops])
    weights = np.append(exposure[moves], -exposure[stops])
    steps = np.rint(np.log(np.fmax(limits / rates, 1e-300)) * _STEPS_PER_LOG).astype(np.int64)
    # Rows that start to rise and rows that stop are kept apart, or their slopes might cancel.
    steps = 2 * steps + (weights < 0)
    total = _Total.of(float(exposure @ lowest), steps, weights * rates, weights * limits)
    return [float(exposure.sum()), float(exposure @ current), total]


def _charged(rows: ChargedRows, pricing: Pricing, trials: Floats) -> Floats:
    own, rate = _counted(rows, pricing)
    exposure, current = rows["exposure"][own], rows.current[own]
    premiums = (replace(pricing, rebalancing=trial).finished(rate) for trial in trials)
    return np.array([exposure @ pricing.capped(premium, current) for premium in premiums])


def _refuse_out_of_reach(pricing: Pricing, total: _Total, target: float, exposure: float) -> None:
    if total.least >= target * (1 - _SAME):
        way, reached, remedy = "down", total.least, "Raise premium.max_change.down"
        remedy += ", lower premium.minimum" if pricing.minimum else ""
    elif (most := _most(total)) <= target * (1 + 1e3 * _SAME):
        way, reached, remedy = "up", most, "Raise premium.max_change.up"
    else:
        return
    raise InputError(
        f"premium.rebalance: no factor can keep the total and let premiums change. With every "
        f"renewal as far {way} as it may go, they average {reached / exposure:,.2f} a year, and "
        f"the current premiums {target / exposure:,.2f}. {remedy}, or remove rebalance."
    )


def _most(total: _Total) -> float:
    rises_for_ever = total.slope.sum() > 1e-9 * np.abs(total.slope).sum()
    return np.inf if rises_for_ever else total.least - float(total.height.sum())


def _nearest_to_one(total: _Total, target: float) -> float:
    """Where every renewal is at a limit, a range of factors gives the same total."""
    is_short = total.at(1.0) < target

    def has_arrived(factor: float) -> bool:
        gap = total.at(factor) / target - 1
        return gap >= -_SAME if is_short else gap <= _SAME

    near, far = 1.0, 1.0
    while not has_arrived(far):
        near, far = far, far * 2 if is_short else far / 2
    for _ in range(52):
        middle = (near + far) / 2
        near, far = (near, middle) if has_arrived(middle) else (middle, far)
    return far
