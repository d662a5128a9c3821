"""The sections on risk classes and on experience rating."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from sparkrate.markup import Grid, shortened
from sparkrate.portfolio.origins import by_origin
from sparkrate.pricing.classes.ranking import RANKING_COLUMNS
from sparkrate.report.columns import columns_of
from sparkrate.report.figures import figure
from sparkrate.report.grids import (
    class_basis_sentence,
    class_method_sentence,
    classes_grid,
    credibility_grid,
    picked,
)
from sparkrate.report.report_data import ReportData
from sparkrate.report.sections.elements import Element, Heading, picture, under
from sparkrate.stats.block import Block

MOST_GROUPS = 4
_PROFILES = 3


def classes(report_data: ReportData) -> Iterator[Element]:
    if not (found := report_data.summary.get("classes")):
        return
    method = class_method_sentence(report_data.summary["class_method"])
    yield f"{method} Class 1 is the highest risk."
    if basis := class_basis_sentence(report_data.summary):
        yield basis
    caption = "Observed frequency should fall from class to class, and stay close to the line."
    yield from picture(report_data, "risk_classes", caption, wide=True)
    yield classes_grid(found)
    is_small = report_data.fit.count("risk_classes") <= report_data.most_rows("risk_classes")
    yield _ranked_profiles(report_data) if is_small else _searched_profiles(report_data)


def experience(report_data: ReportData) -> Iterator[Element]:
    yield from under(Heading("Random effects"), list(_effects(report_data)))
    if structure := report_data.summary.get("credibility"):
        yield Heading("Credibility")
        yield f"The variance within a group is {figure(structure['within'])}."
        yield credibility_grid(structure)
    if document := report_data.summary.get("bonus_malus"):
        yield Heading("Bonus-malus")
        pricing = report_data.fit.tariff.pricing
        charged = "charges" if pricing and pricing.experience == "scale" else "does not charge"
        start = document["rules"]["start"]
        yield f"A new policy starts in level {start}. The tariff {charged} this scale."
        caption = (
            "Each level's relativity is the mean risk of those who end up in it. The tariff "
            "explains part of that risk already, so the scale after it is usually milder."
        )
        yield from picture(report_data, "bonus_malus", caption, wide=True)
        columns = {"level": "d", "share": ".1%", "relativity": ".3f"}
        columns["relativity_without_rating"] = "with no tariff|.3f"
        yield picked("", document["levels"], columns, most=100)
        if len(scales := document.get("scales", [])) > 1:
            columns = {"name": "scale|", "relativities": "", "mean_level": ".2f"}
            columns |= {"efficiency": "Loimaranta efficiency|z.3f", "variance_explained": ".1%"}
            yield picked("The scales compared", scales, columns, chosen=0)


def _effects(report_data: ReportData) -> Iterator[Element]:
    if (rows := report_data.table("random_effects")).empty:
        return
    used = {component.model for component in report_data.selected} | {"credibility"}
    groups = rows[["model", "group"]].drop_duplicates().to_numpy().tolist()
    for model, group in sorted(groups, key=lambda pair: pair[0] not in used)[:MOST_GROUPS]:
        caption = "An effect multiplies the model's mean. With little data it stays close to 1."
        caption += "" if model in used else " This model is not in the tariff."
        yield from picture(
            report_data, "random_effects", caption, wide=True, factor=group, model=model
        )
    if len(groups) > MOST_GROUPS:
        yield f"These are {MOST_GROUPS} of {len(groups)} groupings. The rest are in random_effects."
    if (whole := report_data.fit.count("random_effects")) > len(rows):
        yield f"The charts rest on the first {len(rows):,} of {whole:,} effects."


def _ranked_profiles(report_data: ReportData) -> Grid:
    table = report_data.fit.rows("risk_classes")
    held = table.filter(pc.field("exposure") > 0)
    count = min(_PROFILES, max(len(held) // 2, 1))
    ends = [
        row
        for order, step in (("descending", 1), ("ascending", -1))
        for row in held.take(pc.select_k_unstable(held, count, [("rank", order)]))
        .sort_by([("rank", order)])
        .to_pylist()[::step]
    ]
    names = [name for name in table.column_names if name not in RANKING_COLUMNS]
    names = [name for name in names if report_data.made_of(report_data.origin(name)) == name]
    forms = {"frequency": ".4f", "risk_class": "d", "exposure": ",.1f"}
    rows = [
        [report_data.origin(name), *(shortened(row[name], 30) for row in ends)] for name in names
    ]
    rows += [[n.replace("_", " "), *(format(r[n], f) for r in ends)] for n, f in forms.items()]
    places = ["", "2nd ", "3rd "][:count]
    titles = [*(f"{p}highest" for p in places), *(f"{p}lowest" for p in reversed(places))]
    caption = f"The highest and lowest risks, of {len(held):,} profiles with exposure"
    return Grid(caption, dict.fromkeys(["", *titles], ""), rows, len(names), most=100)


def _searched_profiles(report_data: ReportData) -> Grid:
    """The extreme risks where the ranking is too long to read.

    It changes one column at a time until no change helps. Factors of one column change together.
    """
    tariff, found = report_data.fit.tariff, []
    used = {name for rates in tariff.models_of("frequency") for name in rates.factors}
    factors = [factor for factor in tariff.factors if factor.name in used]
    columns, shown = columns_of(factors, report_data), by_origin(factors)
    for sign in (1, -1):
        codes, best, before = {factor.name: factor.base for factor in factors}, 0.0, None
        while best != before:
            before = best
            for column in columns:
                count = len(column.shares)
                trial = {name: np.full(count, code) for name, code in codes.items()}
                block = Block({**trial, **column.codes}, {"exposure": np.ones(count)})
                rates = tariff.frequency(block)
                place = int(np.nanargmax(sign * rates))
                codes |= {name: int(own[place]) for name, own in column.codes.items()}
                best = round(float(rates[place]), 12)
        levels = [shortened(factor.levels[codes[factor.name]], 30) for factor in shown.values()]
        found.append([*levels, f"{best:.4f}"])
    rows = list(zip([*shown, "frequency"], *found, strict=True))
    caption = "A very high and a very low risk, which need not occur in the portfolio"
    return Grid(caption, dict.fromkeys(["", "highest", "lowest"], ""), rows, len(shown), most=100)
