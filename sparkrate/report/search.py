"""Words and tables for what a search has kept and dropped, from an entry of a run's summary."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from sparkrate.errors import counted
from sparkrate.markup import Grid

Search = Mapping[str, Any]

GAIN = (
    "The gain of a factor or a pair is how far it lowers the model's error (the deviance), beyond "
    "what chance would give. The larger the gain, the more it matters."
)
_LEVELS = {"bands": "band", "groups": "group"}


def subject_of(search: Search) -> str:
    return f"{search['target'].replace('burning_cost', 'burning cost', 1)}: {search['model']}"


def dropped_factors(search: Search) -> list[str]:
    """Those that are in none of the model's terms."""
    alone = (row["factor"] for row in search["factors"] if not row["kept"])
    return [name for name in alone if name not in _only_in_pairs(search)]


def kept_grid(search: Search) -> Grid:
    """The factors and then the pairs."""
    rows = [(row["factor"], _form(row), row["gain"]) for row in search["factors"] if row["kept"]]
    rows += [
        (pair_name(row), counted(row["cells"], "cell"), row["gain"]) for row in search["pairs"]
    ]
    return Grid("", {"kept": "", "as": "", "gain": "z,.1f"}, rows, most=len(rows))


def sentences_of(search: Search) -> list[str]:
    sentences, dropped = [], dropped_factors(search)
    if factors := len(search["factors"]):
        kept = f"The search kept {factors - len(dropped)} of {counted(factors, 'automatic factor')}"
        sentences.append(kept + (f", and dropped {', '.join(dropped)}." if dropped else "."))
    if paired := _only_in_pairs(search):
        sentences.append(f"It uses {', '.join(paired)} only in a pair with another factor.")
    if screened := search["screened_pairs"]:
        pairs = len(search["pairs"]) or "none"
        tried = f"{'It' if sentences else 'The search'} tried {counted(screened, 'pair')}"
        sentences.append(f"{tried} of factors for an interaction, and kept {pairs}.")
    return sentences


def validation_sentence(summary: Mapping[str, Any]) -> str:
    searched = {search["model"] for search in summary["search"]}
    if any(own["folds"] for own in summary["candidates"] if own["model"] in searched):
        return (
            "Cross-validation tested the search too: it was repeated with each part of the data "
            "left out in turn, and its error was measured on that part."
        )
    return "There was no cross-validation, so nothing that the search found was tried on new rows."


def pair_name(row: Mapping[str, Any]) -> str:
    return f"{row['first']} by {row['second']}"


def _only_in_pairs(search: Search) -> list[str]:
    paired = {row[key] for row in search["pairs"] for key in ("first", "second")}
    rows = search["factors"]
    return [row["factor"] for row in rows if not row["kept"] and row["factor"] in paired]


def _form(row: Mapping[str, Any]) -> str:
    if row["kind"] == "surface":
        return counted(row["levels"], "zone") if row.get("zoned") else "a map"
    return counted(row["levels"], _LEVELS[row["kind"]])
