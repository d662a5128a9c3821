"""Bonus-malus scales in the terminal."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from sparkrate.report.figures import figure
from sparkrate.spec.experience import ScaleRules
from sparkrate.terminal.page import Page


def show_scales(page: Page, document: Mapping[str, Any]) -> None:
    """A fit's scale in force, how it settles, and the scales that it is compared with."""
    scales, rules = document.get("scales", []), document["rules"]
    name = scales[0]["name"] if scales else ScaleRules(**rules).label
    key = "sigma" if document.get("heterogeneity") == "lognormal" else "alpha"
    left, whole = (
        "infinite" if document[parameter] is None else figure(document[parameter])
        for parameter in (key, f"{key}_without_rating")
    )
    page.heading(
        f"Bonus-malus scale {name}", f"  {key} {left} after the tariff, {whole} without it"
    )
    kind = rules.get("relativities", "optimal")
    title = "relativity" if kind == "optimal" else f"{kind} relativity"
    keys = ("level", "share", "relativity", "relativity_without_rating")
    page.table(
        {"level": "d", "share": ".1%", title: ".3f", "without rating": ".3f"},
        [[level[column] for column in keys] for level in document["levels"]],
    )
    if scales and scales[0]["by_year"]:
        means = ", ".join(
            f"{year['mean_relativity']:.3f} after {year['years']}" for year in scales[0]["by_year"]
        )
        page.line(f"  Mean relativity by years from level {rules['start']}: {means}.")
    if len(scales) > 1:
        show_comparison(page, scales)
    elif scales and scales[0]["efficiency"] is not None:
        page.line(
            f"  Loimaranta efficiency {scales[0]['efficiency']:z.3f} at the mean frequency, "
            f"{figure(document['frequency'])}."
        )


def show_rows(page: Page, rows: Sequence[Mapping[str, Any]]) -> None:
    """What `sparkrate.bonus_malus` returns."""
    formats = {"scale": "", "years": "d", "level": "d"}
    page.table({key: formats.get(key, ".6f") for key in rows[0]}, [[*r.values()] for r in rows])


def show_comparison(page: Page, scales: Sequence[Mapping[str, Any]]) -> None:
    page.heading("Scales in the long run", "  efficiency is Loimaranta's, at the mean frequency")
    page.table(
        {
            "scale": "",
            "relativities": "",
            "levels": "d",
            "lowest": ".3f",
            "highest": ".3f",
            "in level 0": ".1%",
            "efficiency": "z.3f",
            "variance explained": ".1%",
        },
        [
            [
                *(scale["name"], scale["relativities"], len(scale["levels"])),
                *(min(scale["charged"]), max(scale["charged"]), scale["levels"][0]["share"]),
                *(scale["efficiency"], scale["variance_explained"]),
            ]
            for scale in scales
        ],
        bold=0,
    )
