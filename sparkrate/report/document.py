"""The pricing report: one HTML file that needs no network."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from sparkrate.errors import InputError
from sparkrate.price_warnings import parted
from sparkrate.report.contents import APPENDIX, MAIN, OF_A_SCORE, Section
from sparkrate.report.monitoring.document import monitoring_page
from sparkrate.report.opening import opening
from sparkrate.report.rendering import arranged, render
from sparkrate.report.report_data import Fit, ReportData
from sparkrate.report.sections import data
from sparkrate.report.sections.elements import Element
from sparkrate.saving import local_path, save


def write_report(fit: Fit, record: Mapping[str, Any], to: str | os.PathLike[str]) -> Path:
    path = local_path(to)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is one HTML file, so name it like report.html, not {path}.")
    write = monitoring_page if record["kind"] == "monitor" else page
    return save(path, write(ReportData(fit), record).encode())


def page(report_data: ReportData, record: Mapping[str, Any]) -> str:
    is_fit = record["kind"] == "fit"
    price_warnings, other_warnings = parted(record["warnings"], report_data.summary)

    def filled(sections: Mapping[str, Section]) -> dict[str, Iterable[Element]]:
        return {title: section(report_data) for title, section in sections.items()}

    found = arranged(
        {
            **filled(MAIN if is_fit else {}),
            "Warnings": data.warnings(price_warnings, other_warnings),
            **filled(APPENDIX if is_fit else OF_A_SCORE),
            "About this run": data.provenance(record),
        }
    )
    numbers = [str(n + 1) for n in range(len(found.keys() & MAIN.keys()))]
    numbers += [f"A{n + 1}" for n in range(len(found) - len(numbers))]
    return render(
        "report.html",
        record=record,
        opening=opening(report_data, record),
        price_warnings=price_warnings,
        knows_price_warnings="price_warnings" in report_data.summary,  # older runs do not
        sections=list(zip(numbers, found, found.values(), strict=True)),
    )
