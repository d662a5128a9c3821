"""The columns that factors read. Several factors may band or group one column in different ways."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sparkrate.portfolio.levels import Factor, band_of, level_key
from sparkrate.report.figures import band_in_words, factor_values
from sparkrate.report.report_data import ReportData
from sparkrate.stats.block import Floats, Integers, code_type


@dataclass(frozen=True)
class Column:
    """A column's values, as the code in each of its factors. Arrays have the shape (values,)."""

    name: str  # that of its factor, if it has only one
    finest: Factor
    codes: Mapping[str, Integers]
    shares: Floats

    def drawn(self, count: int) -> Integers:
        """The places of so many values, spread evenly over the exposure."""
        places = np.searchsorted(self.shares.cumsum(), (np.arange(count) + 0.5) / count)
        return np.minimum(places, len(self.shares) - 1)

    def label(self, place: int) -> str:
        factor = self.finest
        code = int(self.codes[factor.name][place])
        if factor.values is not None and (value := factor.values[code]) is not None:
            is_mean = factor.cuts is not None and value != round(value) and abs(value) >= 10
            return factor_values([round(value) if is_mean else float(f"{value:.4g}")])[0]
        return band_in_words(factor.levels[code]) if factor.cuts else factor.levels[code]


def columns_of(factors: Iterable[Factor], report_data: ReportData) -> list[Column]:
    by_column = defaultdict(list)
    for factor in factors:
        by_column[factor.column].append(factor)
    return [
        _column(name if len(own) > 1 else own[0].name, own, report_data)
        for name, own in by_column.items()
    ]


def _column(name: str, factors: Sequence[Factor], report_data: ReportData) -> Column:
    finest = max(factors, key=len)
    shares = {factor.name: report_data.shares(factor.name) for factor in factors}
    if all(factor.cuts is not None or factor.values is not None for factor in factors):
        # All are in the column's order, so the cumulative exposure says which bands overlap.
        ends = {n: own.cumsum().round(9) for n, own in shares.items()}
        edges = np.unique(np.concatenate([[0.0], *ends.values()]))
        middles, weights = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        codes = {n: np.searchsorted(own, middles).clip(max=len(own) - 1) for n, own in ends.items()}
    else:
        finest = max((own for own in factors if own.cuts is None and own.values is None), key=len)
        weights = shares[finest.name]
        codes = {factor.name: _codes_in(factor, finest) for factor in factors}
    typed = {own.name: codes[own.name].astype(code_type(len(own))) for own in factors}
    return Column(name, finest, typed, weights / weights.sum())


def _codes_in(factor: Factor, finest: Factor) -> Integers:
    """For each level of `finest`, the code in `factor` of a value that the level holds."""
    if factor is finest:
        return np.arange(len(finest))
    held = {code: value for value, code in (finest.members or {}).items()}
    known = {level_key(level): code for code, level in enumerate(factor.levels)}
    known |= factor.members or {}
    values = (held.get(code, level_key(level)) for code, level in enumerate(finest.levels))
    return np.array([known.get(value, _code_of_number(factor, value)) for value in values])


def _code_of_number(factor: Factor, text: str) -> int:
    try:
        label = band_of(float(text), factor.cuts) if factor.cuts else None
    except ValueError:
        label = None
    return factor.levels.index(label) if label in factor.levels else factor.base
