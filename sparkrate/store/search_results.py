"""The tables that say what the searches tried, and what they kept."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from math import prod
from typing import Any

import pyarrow as pa

from sparkrate.models.search.candidates import Searches
from sparkrate.models.search.plain_spec import plain_keys
from sparkrate.models.search.structure import Structure
from sparkrate.models.selection import ModelComparison
from sparkrate.spec.model import Spec
from sparkrate.tabular import FLAG, NUMBER, TEXT, WHOLE, numbers, table_of, texts

SEARCHED_FACTORS = texts("model", "factor", "kind") | {
    "kept": FLAG,
    "gain": NUMBER,
    "levels": WHOLE,
}
INTERACTIONS = {
    **texts("model", "first", "second"),
    "kept": FLAG,
    **numbers("gain", "validated_gain"),
    "term": TEXT,
    "cells": WHOLE,
}


def search_tables(spec: Spec, searches: Searches) -> dict[str, pa.Table]:
    """None of them, where nothing was searched."""
    if not searches.found:
        return {}
    factors, pairs = [], []
    for model, (_, structure) in searches.found.items():
        terms = searches.resolution.candidates[model].terms
        terms = terms[len(terms) - len(structure.pairs) :]  # the pairs come last
        factors += [{"model": model, **row} for row in _factor_rows(spec, structure)]
        pairs += [{"model": model, **row} for row in _pair_rows(structure, terms)]
    keys = json.dumps(plain_keys(spec, searches), ensure_ascii=False)
    return {
        "searched_factors": table_of(factors, SEARCHED_FACTORS),
        "interactions": table_of(pairs, INTERACTIONS),
        "plain_specs": table_of([{"keys": keys}], {"keys": TEXT}),
    }


def search_summary(comparison: ModelComparison, tables: Mapping[str, Any]) -> list[dict[str, Any]]:
    """For each selected model that was searched: its factors, and the pairs that it kept."""
    summary = []
    for target, model in comparison.winners.items():
        if model.name not in comparison.searches.found:
            continue
        factors, pairs = (
            [row for row in tables[name].to_pylist() if row.pop("model") == model.name]
            for name in ("searched_factors", "interactions")
        )
        maps = comparison.searches.found[model.name][1].maps
        for row in (row for row in factors if row["factor"] in maps):
            row["zoned"] = maps[row["factor"]].is_zoned
        summary.append(
            {
                "model": model.name,
                "target": str(target),
                "factors": factors,
                "pairs": [row for row in pairs if row["kept"]],
                "screened_pairs": len(pairs),
            }
        )
    return summary


def _factor_rows(spec: Spec, structure: Structure) -> Iterator[dict[str, Any]]:
    for name, gain in sorted(structure.gains.items(), key=lambda entry: -entry[1]):
        given, levels = spec.factors[name], None
        if table := structure.tables.get(name):
            levels = table.axes[0].size
        elif found := structure.maps.get(name):
            levels = len(found.means) if found.is_zoned else found.surface.coefficients.size
        kind = "surface" if given.coordinates else "bands" if given.bands else "groups"
        yield {"factor": name, "kind": kind, "kept": bool(levels), "gain": gain, "levels": levels}


def _pair_rows(structure: Structure, terms: list[str]) -> Iterator[dict[str, Any]]:
    """`terms` has the name of each kept pair in the model."""
    kept = dict(zip(structure.pairs, terms, strict=True))
    for names, trial in sorted(structure.trials.items(), key=lambda entry: -entry[1].gain):
        table = structure.pairs.get(names)
        yield {
            "first": names[0],
            "second": names[1],
            "kept": names in kept,
            "gain": trial.gain,
            "validated_gain": trial.validated_gain,
            "term": kept.get(names),
            "cells": table and prod(axis.size for axis in table.axes),
        }
