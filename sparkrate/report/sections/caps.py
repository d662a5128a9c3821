"""The section on the renewals that caps hold."""

from __future__ import annotations

from collections.abc import Iterator

from sparkrate.pricing.premium.impact import ALL
from sparkrate.report.grids import picked
from sparkrate.report.report_data import ReportData
from sparkrate.report.sections.elements import Element, picture, records

MOST_SEGMENTS = 10


def caps(report_data: ReportData) -> Iterator[Element]:
    if (rows := report_data.table("impact_caps")).empty:
        return
    whole = report_data.summary["impact"]
    yield (
        f"Renewals pay {whole['new_premium']:,.0f}, against {whole['uncapped_premium']:,.0f} "
        "without caps. New business pays the full rate. The years below assume that each premium "
        "moves as far as it may at every renewal, and that the tariff and the risk stay the same."
    )
    sums = rows.groupby("cap")[["rows", "cap_cost", "cost_until_full_rate"]].sum()
    by_cap = [
        {
            "cap": f"{'rises' if own['cap'] == 'up' else 'falls'} of {100 * own['limit']:.10g}%",
            "rows": own["rows"],
            "share": own["rows"] / whole["rows"],
            "cap_cost": own["cap_cost"],
            "in_all": sums["cost_until_full_rate"][own["cap"]] if own["years"] else None,
            "years": str(own["years"] or "never"),
        }
        for own in whole["caps"]
        if own["rows"]
    ]
    columns = {"cap": "", "rows": "renewals held|,.0f", "share": ".1%"}
    columns |= {"cap_cost": "cost now|+z,.0f", "in_all": "cost until the full rate|+z,.0f"}
    caption = "What the caps cost. A cap on falls brings money in, so its cost is negative"
    yield picked(caption, by_cap, columns | {"years": "full rate for all in year|"})
    caption = "The other renewals pay the full rate at once."
    yield from picture(report_data, "caps", caption, wide=True)

    segments = report_data.table("impact_segments")
    is_sizeable = segments["exposure"] >= 0.01 * whole["exposure"]
    segments = segments[is_sizeable & (segments["factor"] != ALL)]
    segments = segments.assign(
        up=segments["capped_up"] / segments["rows"],
        down=segments["capped_down"] / segments["rows"],
        off=segments["new_premium"] / segments["uncapped_premium"] - 1,
    )
    if len(most := segments.loc[segments["off"].abs().nlargest(MOST_SEGMENTS).index]):
        columns = {"factor": "", "level": "", "up": "rise capped|.0%", "down": "fall capped|.0%"}
        columns |= {"off": "against the full rate|+z.1%", "cap_cost": "cost|+z,.0f"}
        caption = "Furthest from the full rate, among segments with 1% of the exposure or more"
        yield picked(caption, records(most.sort_values("off")), columns)
