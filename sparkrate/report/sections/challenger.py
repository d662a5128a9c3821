"""The section on how much of the boosted trees' gain the tariff has, and where it falls short."""

from __future__ import annotations

from collections.abc import Iterator

from sparkrate.markup import Grid
from sparkrate.report.challenger import segments_grid, sentences_of, subject_of
from sparkrate.report.report_data import ReportData
from sparkrate.report.sections.elements import Element, Heading

_PURPOSE = (
    "Boosted trees can follow any pattern in their factors, so they show how much there is to "
    "find. They set no prices. The trees and the tariff are both tested by cross-validation, on "
    "rows that they were not fitted to. The error is the deviance, and lower is better."
)
_SEGMENTS = (
    "The tariff misses these segments by more than chance explains, and the trees come closer. "
    "A ratio above 1 means that a model expects too little. The last column measures the tariff's "
    "miss. Segments may overlap."
)


def against_trees(report_data: ReportData) -> Iterator[Element]:
    if challenges := report_data.summary.get("challenger", []):
        yield _PURPOSE
    for challenge in challenges:
        subject = subject_of(challenge)
        yield Heading(subject[0].upper() + subject[1:])
        yield " ".join(sentences_of(challenge))
        names = {"flat rate": "flat", "tariff": "tariff", "trees": "challenger"}
        rows = [(name, challenge[f"{key}_deviance"]) for name, key in names.items()]
        yield Grid("", {"model": "", "CV deviance": ",.6f"}, rows)
        if challenge["segments"]:
            stored = report_data.table("challenger_segments", model=challenge["model"])
            yield _SEGMENTS
            yield segments_grid(challenge, stored.to_dict("records"))
