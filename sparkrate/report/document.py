"""The pricing report: one HTML file that needs no network."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from sparkrate.errors import InputError
from sparkrate.price_warnings import parted
from sparkrate.report.contents import APPENDIX, MAIN, OF_A_SCORE
from sparkrate.report.rendering import arranged, render
from sparkrate.report.report_data import Fit, ReportData
from sparkrate.report.sections import data
from sparkrate.saving import local_path, save


def write_report(fit: Fit, record: Mapping[str, Any], to: str | os.PathLike[str]) -> Path:
    path = local_path(to)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is one HTML file, so name it like report.html, not {path}.")
    return save(path, page(ReportData(fit), record).encode())


def page(report_data: ReportData, record: Mapping[str, Any]) -> str:
    parts = MAIN | APPENDIX if record["kind"] == "fit" else OF_A_SCORE
    found = arranged(
        {title: section(report_data) for title, section in parts.items()}
        | {"About this run": data.provenance(record)}
    )
    main = [title for title in found if title in MAIN]
    numbers = [str(n + 1) for n in range(len(main))]
    numbers += [f"A{n + 1}" for n in range(len(found) - len(main))]
    price_warnings, other_warnings = parted(record["warnings"], report_data.summary)
    return render(
        "report.html",
        record=record,
        figures=list(_key_figures(report_data.summary, record)),
        price_warnings=price_warnings,
        other_warnings=other_warnings,
        sections=list(zip(numbers, found, found.values(), strict=True)),
    )


def _key_figures(
    summary: Mapping[str, Any], record: Mapping[str, Any]
) -> Iterator[tuple[str, str]]:
    exposure, claims = record["exposure_used"], record["claims_used"]
    yield f"{exposure:,.0f}", "years of exposure"
    if claims and exposure:
        yield f"{claims:,.0f}", "claims"
        yield f"{claims / exposure:#.3g}", "claims per year"
    if steps := summary.get("premium_steps"):
        yield f"{steps[-1]['premium']:,.2f}", "mean premium"
    if impact := summary.get("impact"):
        yield f"{impact['change']:+z.1%}", "on the current premium"
