"""Two tariffs on the same policies: their deviances, their Gini indices and the double lift."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sparkrate.diagnostics.lift import Ordering
from sparkrate.models.selection import COST_POWER
from sparkrate.monitoring.actual import Actual
from sparkrate.monitoring.expected import Expecter, Pieces
from sparkrate.monitoring.names import AMOUNT, COUNT
from sparkrate.portfolio.rows import Rows
from sparkrate.stats.block import Floats, Integers
from sparkrate.stats.families.dispersion import unit_deviance
from sparkrate.tabular import TEXT, WHOLE, numbers, ratio

COMPARISON = {
    **{"measure": TEXT, "against_run_id": TEXT},
    **numbers("exposure", "actual", "expected", "against_expected", "gini", "against_gini"),
    **numbers("deviance", "against_deviance", "gap_std_error"),
}
DOUBLE_LIFT = {
    **{"measure": TEXT, "bin": WHOLE},
    **numbers("exposure", "expected", "against_expected", "actual"),
}
DOUBLE_LIFT_BINS = 10
# Of the fit's mean. One claim on a row that is priced at 0 would otherwise decide the deviance.
_LEAST_RATE = 1e-3


def comparable_measures(expecter: Expecter) -> list[str]:
    """Those that go by exposure. Capped amounts do not count, since caps may differ."""
    wanted = (COUNT, AMOUNT) if expecter.tariff.pricing else (COUNT,)
    return [measure for measure in expecter.measures if measure in wanted]


def compared(
    against: Expecter,
    rows: Rows,
    pieces: Pieces,
    claims: Actual,
    expected: Mapping[str, Floats],
    groups: Integers,
    group_count: int,
) -> dict[str, Any]:
    """The sums by measure, over the rows that both tariffs can rate; and how many are left out."""
    rated, is_rated = against.rate(rows), np.ones(len(rows), bool)
    is_rated[rated.reasons.rows] = False
    is_rated = pieces.of(is_rated)
    if against.needs_years and pieces.years is not None:
        is_rated = is_rated & np.isfinite(pieces.years)
    rates, kept = against.rates(rated, pieces), is_rated & (pieces.exposure > 0)
    exposure, sums = pieces.exposure[kept], {}
    for measure in [own for own in comparable_measures(against) if own in expected]:
        typical = against.fitted.frequency * (1 if measure == COUNT else against.fitted.mean_claim)
        actual = np.bincount(claims.row, claims.values[measure], len(kept))[kept]
        both = (expected[measure][kept], np.sum([*rates[measure].values()], 0)[kept] * exposure)
        floored = [np.maximum(own / exposure, _LEAST_RATE * typical) for own in both]
        deviances = [exposure * _deviance(measure, actual / exposure, own) for own in floored]
        sums[measure] = {
            "deviances": np.array([own.sum() for own in deviances]),
            "gaps": np.bincount(groups[kept], deviances[0] - deviances[1], group_count),
            "exposures": np.bincount(groups[kept], exposure, group_count),
            "orderings": [Ordering.of(own / typical, exposure, actual) for own in floored],
            "double_lift": Ordering.of(floored[0] / floored[1], exposure, *both, actual),
        }
    return {"left_out": pieces.count_rows(~is_rated), "measures": sums}


def _deviance(measure: str, actual: Floats, expected: Floats) -> Floats:
    return unit_deviance(np.maximum(actual, 0), expected, 1 if measure == COUNT else COST_POWER)


def comparison_rows(sums: Mapping[str, Any], against_run_id: str) -> Iterator[dict[str, Any]]:
    """Deviances are per year of exposure."""
    for measure, own in sums.items():
        exposure, expected, against, actual = own["double_lift"].table.sum(axis=1).tolist()
        gaps = own["gaps"] - own["gaps"].sum() * own["exposures"] / (exposure or 1.0)
        figures = (
            *(measure, against_run_id, exposure, actual, expected, against),
            *(ordering.gini() for ordering in own["orderings"]),
            *(ratio(total, exposure) for total in (*own["deviances"], np.sqrt(gaps @ gaps))),
        )
        yield dict(zip(COMPARISON, figures, strict=True))


def double_lift_rows(sums: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """In bins of equal exposure, by this tariff's expected claims over the other's."""
    for measure, own in sums.items():
        totals = own["double_lift"].in_equal_bins(DOUBLE_LIFT_BINS)
        for number, row in enumerate(totals.T.tolist(), 1):
            yield dict(zip(DOUBLE_LIFT, (measure, number, *row), strict=True))
