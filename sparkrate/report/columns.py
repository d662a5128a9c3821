"""The columns that factors read. Several factors may band or group one column in different ways."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sparkrate.portfolio.levels import NUMBER, Factor, band_of, level_key
from sparkrate.report.figures import band_in_words, factor_values
from sparkrate.report.report_data import ReportData
from sparkrate.stats.block import Floats, Integers, code_type

_PLACES = 200


@dataclass(frozen=True)
class Column:
    """A column's values, as the code in each of its factors. Arrays have the shape (values,)."""

    name: str  # the spec's for its factor, or the column's own if the spec has several
    finest: Factor
    codes: Mapping[str, Integers]
    shares: Floats
    is_map: bool  # then its values are places, which have no names

    def drawn(self, count: int) -> Integers:
        """The places of so many values, spread evenly over the exposure."""
        return _spread(self.shares, count)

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
        by_column[report_data.column_of(factor.name)].append(factor)
    return [_column(name, own, report_data) for name, own in by_column.items()]


def _column(name: str, factors: Sequence[Factor], report_data: ReportData) -> Column:
    shares = {factor.name: report_data.shares(factor.name) for factor in factors}
    named = [own for own in factors if own.cuts is None and own.values is None]
    finest, is_map = max(named or factors, key=len), factors[0].name in report_data.surfaces
    if is_map:
        codes, weights = _places(shares)
    elif named:
        codes, weights = _named_values(factors, finest, shares[finest.name])
    else:
        codes, weights = _overlaps(shares)
    typed = {own.name: codes[own.name].astype(code_type(len(own))) for own in factors}
    origins = {report_data.origin(factor.name) for factor in factors}
    title = origins.pop() if len(origins) == 1 else name
    return Column(title, finest, typed, weights / weights.sum(), is_map)


def _overlaps(shares: Mapping[str, Floats]) -> tuple[dict[str, Integers], Floats]:
    """Bands are in the column's order, so the cumulative exposure says which of them overlap."""
    ends = {name: own.cumsum().round(9) for name, own in shares.items()}
    edges = np.unique(np.concatenate([[0.0], *ends.values()]))
    middles = (edges[1:] + edges[:-1]) / 2
    codes = {n: np.searchsorted(own, middles).clip(max=len(own) - 1) for n, own in ends.items()}
    return codes, np.diff(edges)


def _places(shares: Mapping[str, Floats]) -> tuple[dict[str, Integers], Floats]:
    """Each model has its own surface. How they overlap is not stored, so each is drawn alone."""
    random = np.random.default_rng(0)
    codes = {name: random.permutation(_spread(own, _PLACES)) for name, own in shares.items()}
    return codes, np.ones(_PLACES)


def _named_values(
    factors: Sequence[Factor], finest: Factor, shares: Floats
) -> tuple[dict[str, Integers], Floats]:
    """The values in one level of `finest` get equal parts of its exposure."""
    if len(factors) == 1:
        return {finest.name: np.arange(len(finest))}, shares
    members = finest.members or {}
    grouped = set(members.values())
    values = {
        level_key(own): n for n, own in enumerate(finest.levels) if n not in grouped
    } | members
    codes = {factor.name: _codes_in(factor, values) for factor in factors}
    own = codes[finest.name] = np.array(list(values.values()))
    return codes, shares[own] / np.bincount(own)[own]


def _codes_in(factor: Factor, values: Iterable[str]) -> Integers:
    known = {level_key(level): code for code, level in enumerate(factor.levels)}
    known |= factor.members or {}
    return np.array([known[own] if own in known else _unlisted(factor, own) for own in values])


def _unlisted(factor: Factor, value: str) -> int:
    if factor.cuts and re.match(NUMBER, value):
        label = band_of(float(value), factor.cuts)
        return factor.levels.index(label) if label in factor.levels else factor.base
    return factor.base if factor.others is None else factor.others


def _spread(shares: Floats, count: int) -> Integers:
    places = np.searchsorted(shares.cumsum(), (np.arange(count) + 0.5) / count)
    return np.minimum(places, len(shares) - 1)
