"""The elements of a report's section, besides tables and sentences."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from sparkrate.markup import Grid
from sparkrate.report.canvas import HALF, WIDE
from sparkrate.report.charts import chart
from sparkrate.report.report_data import NothingToDraw, ReportData
from sparkrate.report.shaded import Tiles
from sparkrate.tariff.premium import Component


@dataclass(frozen=True)
class Heading:
    """A heading within a section."""

    text: str
    is_minor: bool = False


@dataclass(frozen=True)
class Picture:
    """A chart as SVG, with its caption."""

    svg: str
    caption: str  # how to read it
    is_wide: bool


@dataclass(frozen=True)
class Folded:
    """A table or text that stays closed until it is clicked or printed."""

    title: str
    content: Grid | Tiles | str


@dataclass(frozen=True)
class Warnings:
    """Warnings in a box."""

    title: str
    texts: Sequence[str]


Element = Heading | Picture | Folded | Grid | Tiles | Warnings | str


def picture(
    report_data: ReportData, name: str, caption: str, *, wide: bool = False, **options: Any
) -> Iterator[Picture]:
    """Yields the chart, or nothing if the run lacks what the chart needs."""
    try:
        drawn = chart(report_data, name, WIDE if wide else HALF, **options)
    except NothingToDraw:
        return
    yield Picture(drawn.svg(), caption, wide)


def model_heading(component: Component) -> Heading:
    section, kind = component.target
    target = section.replace("_", " ").capitalize() + (f" of {kind}" if kind else "")
    return Heading(f"{target}: {component.model}")


def under(heading: Heading, elements: Sequence[Element]) -> list[Element]:
    return [heading, *elements] if elements else []


def records(rows: Any) -> list[dict[str, Any]]:
    return list(rows.to_dict("records"))
