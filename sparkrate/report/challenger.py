"""Words and a table for how the tariff fares against a challenger, from a run's summary."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from sparkrate.markup import Grid
from sparkrate.report.figures import band_in_words
from sparkrate.tabular import ratio

_STANDARD_ERRORS = 1.96


def subject_of(challenge: Mapping[str, Any]) -> str:
    target = challenge["target"].replace("burning_cost", "burning cost", 1)
    return f"{target}: {challenge['tariff_model']} against {challenge['model']}"


def sentences_of(challenge: Mapping[str, Any]) -> list[str]:
    sentences = ["The trees are not clearly better than a flat rate, so they are no benchmark."]
    if (share := challenge["share_of_gain"]) is not None:
        margin = _STANDARD_ERRORS * challenge["share_std_error"]
        sentences = [
            f"The tariff achieves {share:z.0%} of the trees' improvement over a flat rate "
            f"(95% interval {share - margin:z.0%} to {share + margin:z.0%})."
        ]
        sentences.append(verdict_of(challenge))
        if not challenge["segments"]:
            sentences.append("No segment was found in which the trees clearly predict better.")
    if challenge["sampled_rows"] < challenge["rows"]:
        sentences.append(
            f"The trees learned from a sample of {challenge['sampled_rows']:,} of the "
            f"{challenge['rows']:,} rows, and may do better with a higher max_rows. "
            "Both models were tested on all rows."
        )
    return sentences


def verdict_of(challenge: Mapping[str, Any]) -> str:
    """For trees that are clearly better than a flat rate."""
    share, margin = challenge["share_of_gain"], _STANDARD_ERRORS * challenge["share_std_error"]
    if share + margin < 1:
        return "The trees predict better."
    if share - margin > 1:
        return "The tariff predicts better."
    return "Neither clearly predicts better."


def segments_grid(challenge: Mapping[str, Any], segments: Sequence[Mapping[str, Any]]) -> Grid:
    """A ratio above 1 means that the model expects too little of the segment."""
    weight = "claims" if challenge["section"] == "severity" else "exposure"
    columns = {"where the trees predict better": "", weight: ",.0f"}
    columns |= {"actual / tariff": ".2f", "actual / trees": ".2f", "standard errors": "+.1f"}
    rows = [
        (
            _name_of(segment),
            segment["exposure"],
            ratio(segment["actual"], segment["tariff_expected"]),
            ratio(segment["actual"], segment["challenger_expected"]),
            segment["z_score"],
        )
        for segment in segments
    ]
    return Grid("", columns, rows, most=len(rows))


def _name_of(segment: Mapping[str, Any]) -> str:
    name = f"{segment['factor']}: {band_in_words(segment['level'])}"
    if not isinstance(segment["other_factor"], str):
        return name
    return f"{name}; {segment['other_factor']}: {band_in_words(segment['other_level'])}"
