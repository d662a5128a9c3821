"""What a new tariff does to the premiums that are charged now, and whether claims bear it out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from sparkrate.diagnostics.lift import Ordering
from sparkrate.errors import InputError, counted
from sparkrate.portfolio.levels import Factor
from sparkrate.portfolio.origins import origin_of
from sparkrate.pricing.premium.cap_impact import cap_sums, caps_table, held_back, lifted_warnings
from sparkrate.pricing.premium.charging import ChargedPortfolio, ChargedRows, codes_of
from sparkrate.stats.block import Floats, Integers
from sparkrate.tabular import WHOLE, numbers, ratio, table_of, texts
from sparkrate.tariff.premium import PAYABLE, UNCAPPED, Pricing

ALL = "(all)"
_SUMS = ("rows", "exposure", "claim_amount", "current_premium", "new_premium", "winners", "losers")
# `cost` has the sizes given to claims without an amount. The other two are what the tariff expects
# of the rows at the level at which it prices, and at their own.
_TALLIED = (*_SUMS, "cost", "risk_premium", "past_risk_premium")
_OF_CAPS = (UNCAPPED, "cap_cost", "capped_up", "capped_down")  # these follow, if there are caps
PROJECTED = "projected_claim_amount"
SEGMENTS = {
    **texts("factor", "level"),
    "position": WHOLE,
    **numbers(*_SUMS, "change", "current_loss_ratio", "new_loss_ratio", PROJECTED),
}
CHANGES = numbers("lower", "upper", *_SUMS[:5], "share", PROJECTED)
DOUBLE_LIFT = {
    "bin": WHOLE,
    **numbers("exposure", "change", "current_premium", "new_premium", "observed"),
}
CHANGE_CUTS = (-0.5, -0.3, -0.2, -0.15, -0.1, -0.05, 0.0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 1.0)
# A premium that moves by less than this has neither won nor lost.
UNCHANGED = 0.005
DOUBLE_LIFT_BINS = 10
_STEPS_PER_UNIT = 2000  # of the change, as rows are grouped
_LOWEST_STEP, _HIGHEST_STEP = -_STEPS_PER_UNIT, 10 * _STEPS_PER_UNIT


def impact_tables(
    pricing: Pricing, portfolio: ChargedPortfolio, factors: Sequence[Factor], is_of_tariff: bool
) -> tuple[dict[str, pa.Table], list[str]]:
    """The premiums payable against the current ones, which are a column's or an earlier tariff's.

    Sums are earned: times the exposure. Claims are brought to the level of the new premiums.
    """
    found = portfolio.sum(partial(_sums, pricing=pricing, factors=factors))
    left_out, of_caps, by_step, *by_level = found
    steps = [{"step": place + _LOWEST_STEP, **sums} for place, sums in _filled(by_step)]
    if not sum(row["exposure"] for row in steps):
        raise InputError("premium.current: no row with exposure has a current premium above 0.")
    columns = SEGMENTS | numbers(*_OF_CAPS) if pricing.caps else SEGMENTS
    tables = {
        "impact_segments": table_of(_segments(by_level, steps, factors), columns),
        "impact_changes": table_of(_changes(steps), CHANGES),
        "double_lift": table_of(_double_lift(steps), DOUBLE_LIFT),
    }
    if pricing.caps:
        tables["impact_caps"] = caps_table(of_caps[0])
    warnings = lifted_warnings(of_caps[1]) if pricing.caps else []
    if not left_out:
        return tables, warnings
    why = (
        "that the earlier tariff cannot rate, or prices at zero"
        if is_of_tariff
        else "without a current premium above 0"
    )
    warning = f"premium: the impact tables leave out {counted(left_out, 'row')} {why}."
    if pricing.caps:
        warning += " As new business, such a row is not capped."
    return tables, [*warnings, warning]


def _sums(rows: ChargedRows, pricing: Pricing, factors: Sequence[Factor]) -> list[Any]:
    """The rows that are left out, the caps' sums, and _TALLIED by the change and by each factor."""
    premiums = rows.premiums(pricing)
    new, current = premiums[PAYABLE], rows.current
    own = np.flatnonzero((current > 0) & np.isfinite(current + new))
    left_out, exposure = len(new) - len(own), rows["exposure"][own]
    new, current = new[own], current[own]
    change = new / current - 1
    figures: list[Any] = [None, exposure, rows["claim_amount"][own]]
    figures += [exposure * current, exposure * new, change < -UNCHANGED, change > UNCHANGED]
    figures.append(rows["cost"][own])
    figures += [exposure * rows[name][own] for name in ("risk_premium", "past_risk_premium")]
    of_caps = None
    if pricing.caps:
        uncapped = premiums[UNCAPPED][own]
        figures += [exposure * uncapped, exposure * (uncapped - new), *held_back(new, uncapped)]
        of_caps = cap_sums(pricing.caps, exposure, current, new, uncapped)

    def by(index: Integers, size: int) -> Floats:
        index = index.astype(np.intp, copy=False)
        return np.array([np.bincount(index, values, size) for values in figures], float)

    # Rounded first, so that a change of exactly 5% is not just below it.
    steps = np.floor(np.round(change * _STEPS_PER_UNIT, 6))
    steps = np.clip(steps, _LOWEST_STEP, _HIGHEST_STEP).astype(np.intp) - _LOWEST_STEP
    return [
        left_out,
        of_caps,
        by(steps, _HIGHEST_STEP - _LOWEST_STEP + 1),
        *(by(rows[codes_of(factor)][own], len(factor)) for factor in factors),
    ]


def _filled(sums: Floats) -> Iterator[tuple[int, dict[str, float]]]:
    for place in np.flatnonzero(sums[0]).tolist():
        named = zip((*_TALLIED, *_OF_CAPS), sums[:, place].tolist(), strict=False)
        yield place, _with_projected(dict(named))


def _total(rows: Sequence[dict[str, Any]]) -> dict[str, float]:
    names = (*_TALLIED, *_OF_CAPS)
    return _with_projected({name: sum(row.get(name, 0.0) for row in rows) for name in names})


def _with_projected(sums: dict[str, float]) -> dict[str, float]:
    now, then = sums["risk_premium"], sums["past_risk_premium"]
    return sums | {PROJECTED: sums["cost"] * (now / then if then > 0 else 1.0)}


def _segments(
    by_level: Sequence[Floats], steps: Sequence[dict[str, Any]], factors: Sequence[Factor]
) -> Iterator[dict[str, Any]]:
    rows: list[dict[str, Any]] = [{"factor": ALL, "level": ALL, "position": 0, **_total(steps)}]
    rows += [
        {"factor": origin_of(factor), "level": factor.levels[code], "position": code, **sums}
        for factor, own in zip(factors, by_level, strict=True)
        for code, sums in _filled(own)
    ]
    for row in rows:
        current, new, cost = row["current_premium"], row["new_premium"], row[PROJECTED]
        yield row | {
            "change": ratio(new - current, current),
            "current_loss_ratio": ratio(cost, current),
            "new_loss_ratio": ratio(cost, new),
        }


def _changes(steps: Sequence[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    whole = _total(steps)["rows"]
    for lower, upper in pairwise([-1.0, *CHANGE_CUTS, np.inf]):
        own = _total(
            [row for row in steps if lower <= (row["step"] + 0.5) / _STEPS_PER_UNIT < upper]
        )
        yield {
            "lower": lower,
            "upper": None if np.isinf(upper) else upper,
            **own,
            "share": own["rows"] / whole,
        }


def _double_lift(steps: Sequence[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """In bins of equal exposure by the change, each figure per year and over its own average."""
    names = ("exposure", "current_premium", "new_premium", PROJECTED)
    totals = Ordering(np.array([[row[name] for row in steps] for name in names])).in_equal_bins(
        DOUBLE_LIFT_BINS
    )
    shares = totals / np.where(totals.sum(axis=1), totals.sum(axis=1), np.nan)[:, None]
    for number, (own, share) in enumerate(zip(totals.T, shares.T, strict=True), 1):
        yield dict(
            zip(
                DOUBLE_LIFT,
                (number, own[0], own[2] / own[1] - 1, *share[1:] / share[0]),
                strict=True,
            )
        )
