"""Finds the segments that the tariff misprices, and in which a challenger comes closer.

A segment is a level of a factor or a range of an ordered one, or a pair of those.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement, product
from typing import Any

import numpy as np
from scipy import special

from sparkrate.models.trees.features import has_order
from sparkrate.portfolio.levels import MISSING, Factor
from sparkrate.portfolio.origins import origin_of
from sparkrate.stats.block import Block, Floats, Integers
from sparkrate.tabular import numbers, texts

SEGMENT = texts("factor", "level", "other_factor", "other_level") | numbers(
    "exposure", "actual", "tariff_expected", "challenger_expected", "z_score"
)
MOST_SEGMENTS = 20
# The chance that noise alone gives any segment, among all that are tried.
FALSE_FIND_CHANCE = 0.01
_MOST_IN_A_TABLE = 4
# Of an unordered factor, the levels with the most exposure are tried alone, and fewer in pairs.
_MOST_LEVELS, _MOST_PAIRED_LEVELS = 500, 24
# Ranges end at these shares of the exposure. They are short at the ends, where risk is steepest.
_RANGE_ENDS = (0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98)
# What a table holds for each group of rows. The last two are estimates of the actual's variance.
WEIGHT, ACTUAL, TARIFF, CHALLENGER, MODELLED_VARIANCE, SQUARED_MISSES = range(6)


@dataclass(frozen=True, eq=False)
class Axis:
    """A factor's levels in groups, and its segments, each of which is one or more groups."""

    factor: str
    origin: str  # its key in the spec
    group_of_code: Integers
    members: Floats  # 1 or 0, of shape (segments, groups)
    labels: list[str]  # by segment

    @staticmethod
    def of(factor: Factor, exposure: Floats, most_levels: int) -> Axis:
        if has_order(factor):
            return Axis._of_ranges(factor, exposure)
        largest = np.argsort(-np.round(exposure, 6), kind="stable")[:most_levels]
        groups = np.full(len(factor), len(largest))
        groups[largest] = np.arange(len(largest))
        labels = [factor.levels[code] for code in largest]
        return Axis(
            factor.name, origin_of(factor), groups, np.eye(len(largest), len(largest) + 1), labels
        )

    @staticmethod
    def _of_ranges(factor: Factor, exposure: Floats) -> Axis:
        known = len(factor) - (MISSING in factor.levels)
        starts = np.arange(known)
        if known > len(_RANGE_ENDS) + 1:
            below = np.cumsum(exposure[:known])
            ends = np.searchsorted(below, below[-1] * (np.array(_RANGE_ENDS) - 1e-9))
            starts = np.unique([0, *np.minimum(ends + 1, known - 1)])
        edges = [*starts.tolist(), known]
        groups = np.searchsorted(edges, np.arange(len(factor)), side="right") - 1
        spans = list(combinations_with_replacement(range(len(starts)), 2))
        if known == len(factor):
            spans.remove((0, len(starts) - 1))  # which is the whole portfolio
        labels = [_range_label(factor, edges[first], edges[last + 1] - 1) for first, last in spans]
        if known < len(factor):
            spans, labels = [*spans, (len(starts), len(starts))], [*labels, MISSING]
        places = np.arange(len(edges))
        members = np.array([(first <= places) & (places <= last) for first, last in spans], float)
        return Axis(factor.name, origin_of(factor), groups, members, labels)

    @property
    def groups(self) -> int:
        return self.members.shape[1]


@dataclass(frozen=True)
class Segments:
    """All the segments to try, as one table for each factor and one for each pair."""

    tables: Sequence[tuple[Axis, ...]]

    @staticmethod
    def of(factors: Sequence[Factor], exposure: Mapping[str, Floats]) -> Segments:
        """Factors on one column would repeat each other, so only the finest of them is tried."""
        finest = {own.column: own.name for own in sorted(factors, key=len) if len(own) > 1}
        tried = [own for own in factors if finest.get(own.column) == own.name]
        alone, paired = (
            [Axis.of(own, exposure[own.name], most) for own in tried]
            for most in (_MOST_LEVELS, _MOST_PAIRED_LEVELS)
        )
        return Segments([*combinations(alone, 1), *combinations(paired, 2)])

    def tabulate(self, rows: Block, columns: Floats) -> list[Floats]:
        """Sums columns of shape (6, rows) into tables of shape (6, groups[, groups])."""
        axes = {axis for table in self.tables for axis in table}
        groups = {axis: axis.group_of_code.take(rows.codes[axis.factor]) for axis in axes}
        # Most rows have no claim, and add nothing to two of the sums.
        claimed = np.flatnonzero(columns[ACTUAL])
        sparse = {place: columns[place, claimed] for place in (ACTUAL, SQUARED_MISSES)}
        sums = []
        for table in self.tables:
            shape = [axis.groups for axis in table]
            index = groups[table[0]]
            if len(table) == 2:
                index = index * shape[1] + groups[table[1]]
            size, of_claimed = int(np.prod(shape)), index[claimed]
            totals = [
                np.bincount(of_claimed, sparse[place], size)
                if place in sparse
                else np.bincount(index, column, size)
                for place, column in enumerate(columns)
            ]
            sums.append(np.array(totals, float).reshape(-1, *shape))
        return sums

    def better_known(self, sums: Sequence[Floats], dispersion: float) -> list[dict[str, Any]]:
        """The clearest first. `dispersion` scales the modelled variance."""
        tried = sum(np.prod([len(axis.labels) for axis in table]) for table in self.tables)
        threshold = special.ndtri(FALSE_FIND_CHANCE / 2 / max(tried, 1)) ** 2
        found = [
            segment
            for table, totals in zip(self.tables, sums, strict=True)
            for segment in _found_in(table, totals, dispersion, threshold)
        ]
        found.sort(key=lambda pair: -pair[0])
        return [row for _, row in found[:MOST_SEGMENTS]]


def _found_in(
    axes: Sequence[Axis], by_group: Floats, dispersion: float, threshold: float
) -> Iterator[tuple[float, dict[str, Any]]]:
    """Segments that do not overlap, each with the challenger's gain in squared standard errors."""
    totals = _by_segment(by_group, [axis.members for axis in axes])
    variance, miss = _variance(totals, dispersion), totals[ACTUAL] - totals[TARIFF]
    gain = (miss**2 - (totals[ACTUAL] - totals[CHALLENGER]) ** 2) / variance
    if len(axes) == 2 and gain.max() > threshold:
        gain[np.sign(miss) * _interaction(axes, by_group, dispersion) <= threshold**0.5] = 0
    gain = np.round(gain, 6)  # so that the order of summing decides no tie
    for _ in range(_MOST_IN_A_TABLE):
        best = np.unravel_index(np.argmax(gain), gain.shape)
        if gain[best] <= threshold:
            return
        names: list[Any] = [None] * 4
        for number, (axis, place) in enumerate(zip(axes, best, strict=True)):
            names[2 * number : 2 * number + 2] = axis.origin, axis.labels[place]
        figures = [*(total[best] for total in totals[:4]), miss[best] / np.sqrt(variance[best])]
        yield gain[best], dict(zip(SEGMENT, [*names, *map(float, figures)], strict=True))
        shared = (axis.members @ axis.members[at] > 0 for axis, at in zip(axes, best, strict=True))
        gain[np.ix_(*shared)] = 0


def _interaction(axes: Sequence[Axis], by_group: Floats, dispersion: float) -> Floats:
    """In standard errors, how far each pair's miss goes beyond those of its two parts elsewhere.

    Without this test, one mispriced level would be found again beside every other factor.
    """
    both, *others = (
        _by_segment(by_group, members)
        for members in product(*((axis.members, 1 - axis.members) for axis in axes))
    )
    with np.errstate(all="ignore"):  # a pair has no test where one of the others has no claim
        first_only, second_only, neither = (own[ACTUAL] / own[TARIFF] for own in others)
        expected = both[TARIFF] * first_only * second_only / neither
        relative = sum(_variance(own, dispersion) / own[ACTUAL] ** 2 for own in others)
        variance = _variance(both, dispersion) + expected**2 * relative
        return np.nan_to_num((both[ACTUAL] - expected) / np.sqrt(variance))


def _by_segment(by_group: Floats, members: Sequence[Floats]) -> Floats:
    for own in members:
        by_group = np.tensordot(by_group, own, (1, 1))
    return by_group


def _variance(totals: Floats, dispersion: float) -> Floats:
    """The larger estimate, so that neither a few large claims nor a lack of them makes a find."""
    variance = np.maximum(dispersion * totals[MODELLED_VARIANCE], totals[SQUARED_MISSES])
    return np.where(variance > 0, variance, np.inf)


def _range_label(factor: Factor, first: int, last: int) -> str:
    """Of the levels from the code `first` to the code `last`."""
    low, high = factor.levels[first], factor.levels[last]
    if first == last:
        return low
    if factor.cuts is None or not low.startswith(("<", "[")):
        return f"{low} to {high}"
    start, end = low.strip("[").partition(",")[0], high.strip(")").partition(", ")[2]
    if low.startswith("<"):
        return f"< {end}" if end else f"not {MISSING}"
    return f"[{start}, {end})" if end else f">= {start}"
