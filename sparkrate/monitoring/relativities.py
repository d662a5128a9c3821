"""Two tariffs' relativities side by side, also where their bands, groups or bases differ.

Each column is varied alone, with all other factors at their base. All factors on that column vary
together, and each figure is over that of one common base.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from sparkrate.monitoring.names import COUNT
from sparkrate.portfolio.derived import needs_of
from sparkrate.portfolio.levels import MISSING, NUMBER, Factor, band_labels, spell
from sparkrate.portfolio.numeric import codes_of
from sparkrate.sources.source import name_key
from sparkrate.stats.block import Block, Floats, code_type, number_key
from sparkrate.stats.families.base import NUMPY
from sparkrate.tabular import WHOLE, numbers, texts
from sparkrate.tariff.coding import CodedRows, LevelIndex
from sparkrate.tariff.premium import modelled_costs
from sparkrate.tariff.tariff import Tariff

RELATIVITIES = {
    **texts("measure", "factor", "level"),
    "position": WHOLE,
    **numbers("relativity", "against_relativity", "change"),
}
_CURVE_POINTS = 20


class _Value(NamedTuple):
    """One value of a column."""

    label: str
    number: float = np.nan


def relativity_rows(
    tariff: Tariff, against: Tariff, measures: Sequence[str]
) -> Iterator[dict[str, Any]]:
    by_column: dict[str, list[Factor]] = {}
    for factor in (*tariff.factors, *against.factors):
        by_column.setdefault(name_key(factor.column), []).append(factor)
    for column, factors in by_column.items():
        ways = {_way_to(own, column) for own in (tariff, against) if _rates_by(own, column)}
        if len(ways) > 1:  # such as two surfaces: a value of one means nothing in the other
            continue
        name, values = factors[0].made_of or factors[0].name, _values_of(factors)
        codes = [_codes(factor, values) for factor in factors]
        # The first factor's base if both tariffs know it, or else any value that both know.
        is_common = np.all([own >= 0 for own in codes], axis=0)
        base = int(np.argmax(2 * is_common + (codes[0] == factors[0].base)))
        for measure in measures:
            own, other = (_rates(each, measure, column, values) for each in (tariff, against))
            with np.errstate(all="ignore"):
                own, other = own / own[base], other / other[base]
                figures = np.array([own, other, own / other - 1])
            figures[~np.isfinite(figures)] = np.nan
            for place, (value, row) in enumerate(zip(values, figures.T.tolist(), strict=True)):
                cells = (measure, name, value.label, place, *row)
                yield dict(zip(RELATIVITIES, cells, strict=True))


def _rates_by(tariff: Tariff, column: str) -> bool:
    return any(name_key(factor.column) == column for factor in tariff.factors)


def _way_to(tariff: Tariff, column: str) -> tuple[str, ...]:
    """How the tariff works a column out, if it does."""
    return tuple(str(own.tree.as_json()) for own in needs_of(tariff.derived, [column])[0])


def _values_of(factors: Sequence[Factor]) -> list[_Value]:
    """The finest split of a column that any of its factors makes."""
    missing = [_Value(MISSING)] if any(MISSING in own.levels for own in factors) else []
    if plain := [own for own in factors if own.cuts is None]:
        groups = [{own.levels[code] for code in (own.members or {}).values()} for own in plain]
        is_alike = all(
            (own.members, own.levels) == (plain[0].members, plain[0].levels) for own in factors
        )
        labels: dict[str, str] = {}
        for own, grouped in zip(plain, groups, strict=True):
            for label in own.levels:
                if is_alike or label not in grouped:
                    labels.setdefault(label.lower(), label)
        for own in [] if is_alike else plain:
            labels = {key: key for key in own.members or {}} | labels
        in_order = [label for label in labels.values() if label != MISSING]
        return [_Value(label, _number_in(label)) for label in in_order] + missing
    cuts = sorted({cut for own in factors if own.values is None for cut in own.cuts or ()})
    if curve := next((own for own in factors if own.values is not None), None):
        known = [value for value in curve.values or () if value is not None]
        points = {*known[:: -(-len(known) // _CURVE_POINTS)], known[-1], *cuts}
        points.add((curve.values or known)[curve.base] or known[0])
        return [_Value(spell(float(f"{x:.6g}")), x) for x in sorted(points)] + missing
    return [*map(_Value, band_labels(cuts), [cuts[0] - 1, *cuts]), *missing]


def _number_in(label: str) -> float:
    return float(label) if re.match(NUMBER, label) else np.nan


def _codes(factor: Factor, values: Sequence[_Value]) -> Any:
    """-1 for a value that the factor has no level for."""
    index = LevelIndex(factor, ())
    if factor.cuts is None:
        codes = np.array([index.code_of(value.label) for value in values])
    else:
        codes = codes_of(np.array([value.number for value in values]), factor.cuts).astype(int)
        codes = codes if factor.values is not None else index.band_codes.take(codes).astype(int)
    return np.where(codes < len(factor), codes, -1)


def _rates(tariff: Tariff, measure: str, column: str, values: Sequence[_Value]) -> Floats:
    """The frequency or the risk premium at each value, before deductibles."""
    codes, figures = {}, {"exposure": np.ones(len(values))}
    is_known = np.ones(len(values), bool)
    for factor in tariff.factors:
        own = np.full(len(values), factor.base)
        numbers = np.full(len(values), factor.values[factor.base] if factor.values else 0, float)
        if name_key(factor.column) == column:
            is_known &= (found := _codes(factor, values)) >= 0
            own = np.where(found >= 0, found, own)
            numbers = np.where(found >= 0, [value.number for value in values], numbers)
        codes[factor.name] = own.astype(code_type(len(factor)))
        if factor.values is not None:
            figures[number_key(factor.name)] = numbers
    mean_of = cache(CodedRows(Block(codes, figures), {}, {}, {}).mean)
    if measure == COUNT or tariff.pricing is None:
        rates = np.sum([mean_of(model) for model in tariff.models_of("frequency")], axis=0)
    else:
        rates = tariff.pricing.risk_premium(dict(modelled_costs(tariff.scored, mean_of, {}, NUMPY)))
    return np.where(is_known, rates, np.nan)
