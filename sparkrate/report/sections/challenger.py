"""The section on how much of the boosted trees' gain the tariff has, and where it falls short."""

from __future__ import annotations

from collections.abc import Iterator

from sparkrate.markup import Grid
from sparkrate.report.challenger import segments_grid, sentences_of, subject_of
from sparkrate.report.report_data import ReportData
from sparkrate.report.sections.elements import Element, Heading

_PURPOSE = (
    "Boosted trees can follow any pattern in their factors, so they show how much there is to "
    "find. They set no prices. Each row is predicted by a tariff and by trees that were both "
    "fitted without its fold."
)
_SEGMENTS = (
    "The tariff misses these segments by more than chance explains, and the trees come closer. "
    "Above 1, a model expects too little. Segments may overlap."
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
        yield Grid("", {"model": "", "deviance out of fold": ",.6f"}, rows)
        if challenge["segments"]:
            stored = report_data.table("challenger_segments", model=challenge["model"])
            yield _SEGMENTS
            yield segments_grid(challenge, stored.to_dict("records"))
