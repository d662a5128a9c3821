"""The report's first page, for a pricing committee. Every list is bounded, so it stays one page."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from sparkrate.errors import counted
from sparkrate.markup import shortened
from sparkrate.portfolio.levels import Factor
from sparkrate.pricing.premium.impact import ALL
from sparkrate.report.challenger import verdict_of
from sparkrate.report.figures import band_in_words, figure
from sparkrate.report.importance import RISKIEST, SAFEST, Importance, importances, priced_figure
from sparkrate.report.model_comparison import comparisons_of
from sparkrate.report.report_data import ReportData
from sparkrate.spec.premium import COHORT

MOST_FACTORS = 6
MOST_FINDINGS = 3
MOST_SEGMENTS = 3  # that pay more, and as many that pay less
LEAST_SEGMENT = 0.02  # of the exposure
_LARGE_CHANGE = 0.1
_COST = "Cost of claims"
# The steps of `premium_steps` in a committee's words. Those with one name are added up.
_STEPS = {
    **dict.fromkeys(("modelled cost", "balance and nil claims", "large losses"), _COST),
    "recoveries": _COST,
    **dict.fromkeys(("fixed expenses", "variable expenses"), "Expenses"),
    "discounts and smoothing": "Allowance for discounts",
    "minimum and rounding": "Minimum and rounding",
}
_PRICES = {"premium": "premium", "frequency": "claim frequency", "severity": "cost per claim"}


@dataclass(frozen=True)
class Segment:
    """One level of a factor, with its share of the exposure and the change in its premium."""

    name: str
    share: float
    change: float


@dataclass(frozen=True)
class Opening:
    """What the first page says. A part that the run lacks is empty."""

    figures: list[tuple[str, str]]  # each with its meaning
    scope: str
    build_up: list[tuple[str, float]] = field(default_factory=list)
    build_up_note: str = ""
    change: str = ""
    segments: list[Segment] = field(default_factory=list)
    price: str = ""  # what the factors move
    factors: list[Importance] = field(default_factory=list)
    other_factors: int = 0
    findings: list[str] = field(default_factory=list)


def opening(report_data: ReportData, record: Mapping[str, Any]) -> Opening:
    if record["kind"] != "fit":
        figures = [(f"{record['rows_used']:,}", "rows scored")]
        figures.append((f"{record['rows_rejected']:,}", "rows rejected"))
        scope = (
            f"This run fitted no model. It used the tariff of run {record['tariff_run_id']}, whose "
            "report has the rates and the models."
        )
        return Opening(figures, scope)
    factors = importances(report_data)
    return Opening(
        figures=list(_key_figures(report_data, record)),
        scope=" ".join(_scope(report_data, record)),
        build_up=_build_up(report_data),
        build_up_note=_build_up_note(report_data),
        change=_change(report_data),
        segments=_segments(report_data),
        price=_PRICES[priced_figure(report_data.fit.tariff)],
        factors=factors[:MOST_FACTORS],
        other_factors=len(factors[MOST_FACTORS:]),
        findings=list(_findings(report_data, record)),
    )


def _key_figures(report_data: ReportData, record: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    summary, exposure, claims = report_data.summary, record["exposure_used"], record["claims_used"]
    steps, impact = summary.get("premium_steps"), summary.get("impact")
    if steps:
        yield f"{steps[-1]['premium']:,.2f}", "mean premium per year"
    if impact:
        yield f"{impact['change']:+z.1%}", "change from today's rates"
    if steps and (ratio := _loss_ratio(report_data, exposure)) is not None:
        today = f", against {impact['current_loss_ratio']:.1%} today" if impact else ""
        yield f"{ratio:.1%}", f"expected loss ratio{today}"
    if claims and exposure:
        yield figure(100 * claims / exposure, 3), "claims per 100 years of exposure"
    if claims and record["amount_used"] and not impact:
        yield f"{record['amount_used'] / claims:,.0f}", "mean cost per claim"


def _loss_ratio(report_data: ReportData, exposure: float) -> float | None:
    """The claims, at the level at which the tariff prices, over the premiums payable."""
    summary = report_data.summary
    if impact := summary.get("impact"):
        return impact["new_loss_ratio"]
    loadings = report_data.table("loadings")
    cost = (loadings["claims_cost"] * loadings["trend_and_controls"].fillna(1)).sum()
    payable = summary.get("mean_payable") or summary["premium_steps"][-1]["premium"]
    return float(cost / exposure / payable) if payable else None


def _scope(report_data: ReportData, record: Mapping[str, Any]) -> Iterator[str]:
    summary, tariff = report_data.summary, report_data.fit.tariff
    claims = f" and {counted(record['claims_used'], 'claim')}" if record["claims_used"] else ""
    yield f"The tariff rests on {record['exposure_used']:,.0f} years of exposure{claims}."
    if rejected := record["rows_rejected"]:
        yield f"{counted(rejected, 'row')} of {record['rows_read']:,} could not be used."
    if tariff.pricing is None:
        lacking = "how often claims occur" if tariff.models_of("severity") else "what claims cost"
        if not (tariff.models_of("severity") and tariff.models_of("frequency")):
            yield f"It gives no premium, since it has no model of {lacking}."
    elif not summary.get("impact"):
        yield "Today's rates were not given, so the change from them is not known."


def _build_up(report_data: ReportData) -> list[tuple[str, float]]:
    is_mean = all(own.rates.family.predicts_mean for own in report_data.selected)
    names = dict(_STEPS)
    if set(report_data.fit.tariff.held) == {COHORT}:
        names["trend and controls"] = "Trend in that cost"
    amounts: dict[str, float] = {}
    for step in report_data.summary.get("premium_steps") or []:
        name = names.get(step["step"], step["step"].capitalize())
        if name == _COST and not is_mean:
            name = "Cost of claims, at the chosen quantile"
        amounts[name] = amounts.get(name, 0.0) + step["amount"]
    return [step for step in amounts.items() if abs(step[1]) >= 0.005] or list(amounts.items())


def _build_up_note(report_data: ReportData) -> str:
    summary = report_data.summary
    payable, steps = summary.get("mean_payable"), summary.get("premium_steps")
    if payable is not None and steps and abs(payable - steps[-1]["premium"]) >= 0.005:
        return f"After discounts the mean is {payable:,.2f}. The loss ratio uses that figure."
    if [name for name, _ in _build_up(report_data)] == [_COST]:
        return "This premium allows nothing for expenses or profit."
    return ""


def _change(report_data: ReportData) -> str:
    if not (impact := report_data.summary.get("impact")):
        return ""
    bands = report_data.table("impact_changes")
    more, less = (impact[key] / impact["rows"] for key in ("losers", "winners"))
    far_more = bands["share"][bands["lower"] >= _LARGE_CHANGE].sum()
    far_less = bands["share"][bands["upper"] <= -_LARGE_CHANGE].sum()
    held = sum(cap["rows"] for cap in impact.get("caps", [])) / impact["rows"]
    sentences = [
        f"Of the policy records, {_part(more)} pay more and {_part(less)} pay less.",
        f"The premium rises by {_LARGE_CHANGE:.0%} or more for {_part(far_more)} of them, and "
        f"falls by over {_LARGE_CHANGE:.0%} for {_part(far_less)}.",
    ]
    if held:
        sentences.append(f"Caps hold {_part(held)} back from the full change.")
    return " ".join(sentences)


def _part(share: float) -> str:
    return "none" if not share else "under 1%" if share < 0.01 else f"{share:.0%}"


def _segments(report_data: ReportData) -> list[Segment]:
    """Those furthest above and below the whole portfolio's change, with one a column each way."""
    if not (whole := report_data.summary.get("impact")):
        return []
    rows = report_data.table("impact_segments").dropna(subset="change")
    rows = rows[(rows["factor"] != ALL) & (rows["exposure"] >= LEAST_SEGMENT * whole["exposure"])]
    rows = rows.assign(column=list(map(report_data.column_of, rows["factor"])))
    found = []
    for sign in (1, -1):
        own = rows[sign * (rows["change"] - whole["change"]) >= 0.0005]
        own = own.sort_values("change", ascending=sign < 0).drop_duplicates("column")
        for row in own.head(MOST_SEGMENTS).itertuples():
            level = band_in_words(row.level)
            if (own_name := report_data.made_of(row.factor)) in report_data.surfaces:
                level = _on_the_map(row.position, report_data.factors[own_name])
            name = f"{shortened(report_data.origin(row.factor), 18)}: {shortened(level, 20)}"
            found.append(Segment(name, row.exposure / whole["exposure"], row.change))
    return sorted(found, key=lambda segment: -segment.change)


def _on_the_map(code: int, factor: Factor) -> str:
    """A surface's levels are bands of its own relativity."""
    last = len(factor.cuts or ())
    if code > last:
        return "no coordinates"
    return {0: SAFEST, last: RISKIEST}.get(code, f"zone {code + 1} of {last + 1}")


def _findings(report_data: ReportData, record: Mapping[str, Any]) -> Iterator[str]:
    summary = report_data.summary
    contested = [own for own in comparisons_of(summary, record["model"]) if own.rivals]
    challenges = summary.get("challenger") or []
    shown = contested[: MOST_FINDINGS - bool(challenges)]
    for comparison in shown:
        yield f"{shortened(comparison.title, 36)}: {comparison.in_plain_words}"
    if challenges:
        yield _against_trees(challenges[0])
    if rest := len(contested) - len(shown) + len(challenges[1:]):
        yield f"The appendix has {counted(rest, 'further comparison')}."
    if len({route["route"] for route in summary.get("routes", [])}) > 1:
        (route,) = (route["route"] for route in summary["routes"] if route["selected"])
        ways = ["one model of the cost per year", "claim frequency times cost per claim"]
        taken, other = ways if route == "burning_cost" else ways[::-1]
        yield f"The premium comes from {taken}, and not from {other}."


def _against_trees(challenge: Mapping[str, Any]) -> str:
    target = shortened(challenge["target"].replace("burning_cost", "burning cost", 1), 36)
    trees = "Boosted trees, a machine-learning benchmark,"
    if (share := challenge["share_of_gain"]) is None:
        return f"{trees} do not clearly predict the {target} better than a flat rate does."
    return (
        f"{trees} predict the {target} better than a flat rate does. The tariff achieves "
        f"{share:z.0%} of that improvement. {verdict_of(challenge)}"
    )
