"""Reads a fit's tables for charts and the report, up to limits that hold for any portfolio."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa

from sparkrate.errors import InputError, suggest
from sparkrate.portfolio.levels import Factor
from sparkrate.portfolio.origins import by_origin
from sparkrate.report.model_comparison import TargetComparison, comparisons_of
from sparkrate.stats.block import Floats
from sparkrate.stats.surface import Surface
from sparkrate.tariff.premium import Component
from sparkrate.tariff.tariff import Tariff

# Of any one table, at most this many values are read.
MOST_VALUES = 12_000_000
_MOST_ROWS = {"rejects": 5, "random_effects": 300_000, "prediction_regions": 40_000}
_REMEDIES = {
    "models": "Open a fit, not a score.",
    "cv_scores": "Fit with cross_validation.",
    "random_effects": "Fit with a random effect or credibility.",
    **dict.fromkeys(
        ("impact_changes", "impact_segments", "double_lift"), "Set premium.current or current_run."
    ),
    "impact_caps": "Set premium.max_change, with caps that hold some renewal.",
    "relativities_by_year": "It needs adequacy on, a selected model, and claims in several years.",
    "maps": "It needs a factor with latitude and longitude that a selected model has kept.",
    "prediction_intervals": "Add prediction to the spec.",
    "prediction_regions": "Add prediction to the spec, with the method power_normal.",
}


class Fit(Protocol):
    """What charts need of a fit. A stored run has all this, so this package needs no store."""

    @property
    def summary(self) -> Mapping[str, Any]: ...
    @property
    def columns(self) -> Mapping[str, list[str]]: ...
    @property
    def tariff(self) -> Tariff: ...
    def rows(self, name: str, limit: int | None = None) -> pa.Table: ...
    def count(self, name: str) -> int: ...


class NothingToDraw(InputError):
    """The fit lacks what a chart needs. The report then leaves the chart out."""


class ReportData:
    """A fit's summary and tables, with each table read at most once and kept as a DataFrame."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.summary = fit, fit.summary
        self._tables: dict[str, pd.DataFrame] = {}

    @cached_property
    def selected(self) -> list[Component]:
        return self.fit.tariff.components

    @cached_property
    def factors(self) -> dict[str, Factor]:
        """The factors of the selected models, by name."""
        return {factor.name: factor for factor in self.fit.tariff.all_factors}

    @cached_property
    def surfaces(self) -> dict[str, Surface]:
        """By factor, where its column is a relativity fitted over latitude and longitude."""
        trees = {own.name: own.tree for own in self.fit.tariff.derived if own.tree.op == "surface"}
        return {
            name: Surface.from_json(trees[factor.column].value)
            for name, factor in self.factors.items()
            if factor.column in trees
        }

    def origin(self, name: str) -> str:
        """The spec's name for a factor, of which a search may have made several."""
        return (name in self.factors and self.factors[name].made_of) or name

    def made_of(self, origin: str) -> str:
        """The tariff's factor that stands for one of the spec, in tables that list each once."""
        factor = by_origin(self.fit.tariff.factors).get(origin)
        return origin if factor is None else factor.name

    def in_spec_names(self, term: str) -> str:
        """Such as "age:make" for "age_2:make_3"."""
        return ":".join(map(self.origin, [term] if term in self.factors else term.split(":")))

    def column_of(self, name: str) -> str:
        """The column that a factor reads. A surface, or one not in the tariff, goes by its name."""
        is_plain = name in self.factors and name not in self.surfaces
        return self.factors[name].column if is_plain else self.origin(name)

    def finest(self, names: Collection[str]) -> list[str]:
        """Of these factors, the first with the most levels for each column."""
        kept: dict[str, str] = {}
        for name in sorted(names, key=lambda name: -len(self.factors.get(name, ()))):
            kept.setdefault(self.column_of(name), name)
        return [name for name in names if name in kept.values()]

    def shares(self, name: str) -> Floats:
        """The share of the exposure in each level of a factor, of shape (levels,)."""
        exposure = self.summary.get("mix", {}).get(name)
        if exposure is None:  # a control, a single model, or a run of format 1
            rows = self.table("coefficients", term=name)
            exposure = dict(zip(rows["level"], rows["exposure"], strict=True))
        found = np.array([exposure.get(level, 0.0) for level in self.factors[name].levels])
        return found / found.sum() if found.sum() > 0 else np.full(len(found), 1 / len(found))

    def most_rows(self, name: str) -> int:
        return _MOST_ROWS.get(name, MOST_VALUES // len(self.fit.columns[name]))

    def table(self, name: str, **equal: Any) -> pd.DataFrame:
        """The rows with these values, in the order of any `position`. Empty if there are none."""
        if name not in self.fit.columns:
            return pd.DataFrame()
        if name not in self._tables:
            rows = self.fit.rows(name, self.most_rows(name))
            frame = rows.to_pandas(strings_to_categorical=len(rows) > 20_000)
            is_ordered = "position" in frame and "exposure" in frame and name != "residuals"
            self._tables[name] = frame.sort_values("position") if is_ordered else frame
        frame = self._tables[name]
        for column, value in equal.items():
            frame = frame[frame[column] == value]
        return frame

    def needed(self, name: str, **equal: Any) -> pd.DataFrame:
        if (frame := self.table(name, **equal)).empty:
            which = " and ".join(f'{column} "{value}"' for column, value in equal.items())
            raise NothingToDraw(
                f"This chart needs rows of {name}{f' for {which}' if which else ''}, and the fit "
                f"has none. {_REMEDIES.get(name, 'It needs adequacy on, and a model it suits.')}"
            )
        return frame

    def part(self, key: str, remedy: str) -> Any:
        if not (found := self.summary.get(key)):
            raise NothingToDraw(f"This fit has no {key.replace('_', ' ')}. {remedy}")
        return found

    def model(self, name: str | None, term: str | None = None) -> str:
        """The model of that name, or else the first selected one, preferring one with `term`."""
        known = list(self.needed("models")["model"])
        if name is None:
            having = (c for c in self.selected if any(term in t for t in c.rates.terms.values()))
            return next(having, self.selected[0]).model
        if name not in known:
            raise InputError(f'There is no model "{name}". {suggest(name, known)}')
        return name

    def section(self, model: str) -> str:
        return str(self.needed("models", model=model).iloc[0].get("section", "frequency"))

    def weight(self, model: str) -> str:
        """What the tables' `exposure` counts."""
        return "claims" if self.section(model) == "severity" else "exposure"

    def rivals(self, model: str) -> list[str]:
        """The names of the candidates for this model's target: itself, then the best first."""
        names = [candidate["model"] for candidate in self.comparison(model).candidates]
        return sorted(names, key=lambda name: name != model)

    def comparison(self, model: str) -> TargetComparison:
        comparisons = comparisons_of(self.summary, self.fit.tariff.model)
        return next(
            c for c in comparisons if any(candidate["model"] == model for candidate in c.candidates)
        )
