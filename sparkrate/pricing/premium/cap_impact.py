"""Who is held back by `premium.max_change`, what that costs, and for how many years."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa

from sparkrate.errors import counted
from sparkrate.price_warnings import PriceWarning
from sparkrate.stats.block import Floats
from sparkrate.tabular import TEXT, WHOLE, numbers, table_of
from sparkrate.tariff.premium import Caps

_SUMS = (
    *("rows", "exposure", "current_premium", "new_premium", "uncapped_premium"),
    *("cap_cost", "cost_until_full_rate"),
)
CAPS = {"cap": TEXT, "years_to_full_rate": WHOLE, **numbers(*_SUMS)}
_DIRECTIONS = ("up", "down")
MOST_YEARS = 100  # any more count as never
_SAME = 1e-9


def held_back(new: Floats, uncapped: Floats) -> tuple[Any, Any]:
    """The rows whose rise is capped, and those whose fall is."""
    return new < uncapped * (1 - _SAME), new > uncapped * (1 + _SAME)


def cap_sums(
    caps: Caps, exposure: Floats, current: Floats, new: Floats, uncapped: Floats
) -> list[Any]:
    """Sums of shape (directions, _SUMS, years), and the rows that the minimum lifts past a cap."""
    sums = np.zeros((len(_DIRECTIONS), len(_SUMS), MOST_YEARS + 2))
    growths = (1 + (caps.up or 0.0), 1 - (caps.down or 0.0))
    for table, is_held, growth in zip(sums, held_back(new, uncapped), growths, strict=True):
        weight, paid, full = exposure[is_held], new[is_held], uncapped[is_held]
        with np.errstate(all="ignore"):
            capped_years = np.abs(np.log(full / paid) / np.log(growth))
            capped_years = np.clip(np.ceil(capped_years - _SAME), 1, MOST_YEARS)
            paid_meanwhile = paid * (growth**capped_years - 1) / (growth - 1)
        in_all = np.nan_to_num(capped_years * full - paid_meanwhile)
        earned = (current[is_held], paid, full, full - paid, in_all)
        years = capped_years.astype(np.intp) + 1
        for row, values in zip(table, [None, weight, *(weight * x for x in earned)], strict=True):
            row += np.bincount(years, values, MOST_YEARS + 2)
    lifted = 0 if caps.up is None else np.count_nonzero(new > current * (1 + caps.up + 1e-6))
    return [sums, int(lifted)]


def caps_table(sums: Floats) -> pa.Table:
    rows = []
    for cap, table in zip(_DIRECTIONS, sums, strict=True):
        for years in np.flatnonzero(table[0]).tolist():
            row: dict[str, Any] = dict(zip(_SUMS, table[:, years].tolist(), strict=True))
            row |= {"cap": cap, "years_to_full_rate": years}
            if years > MOST_YEARS:
                row |= {"years_to_full_rate": None, "cost_until_full_rate": None}
            rows.append(row)
    return table_of(rows, CAPS)


def caps_summary(caps: Caps, table: pa.Table) -> list[dict[str, Any]]:
    """An entry for each cap that is given. `years` is None where some row never gets there."""
    found = []
    for cap, limit in zip(_DIRECTIONS, (caps.up, caps.down), strict=True):
        if limit is None:
            continue
        rows = [row for row in table.to_pylist() if row["cap"] == cap]
        years = [row["years_to_full_rate"] for row in rows]
        sums = {name: sum(row[name] for row in rows) for name in ("rows", "cap_cost")}
        most = None if None in years else max(years, default=1)
        found.append({"cap": cap, "limit": limit, **sums, "years": most})
    return found


def lifted_warnings(rows: int) -> list[str]:
    warning = (
        f"premium.max_change: the minimum premium takes {counted(rows, 'renewal')} past the cap. "
        "To keep the cap for all, lower premium.minimum."
    )
    return [PriceWarning(warning)] if rows else []
